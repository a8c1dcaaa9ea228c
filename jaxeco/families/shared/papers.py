"""The papers behind the models."""

OCCUPANCY = (
    "MacKenzie, D. I., Nichols, J. D., Lachman, G. B., Droege, S., Royle, J. A. and Langtimm, "
    "C. A. (2002). Estimating site occupancy rates when detection probabilities are less than "
    "one. Ecology 83: 2248-2255."
)
DYNAMIC = (
    "MacKenzie, D. I., Nichols, J. D., Hines, J. E., Knutson, M. G. and Franklin, A. B. (2003). "
    "Estimating site occupancy, colonization, and local extinction when a species is detected "
    "imperfectly. Ecology 84: 2200-2207."
)
FALSE_POSITIVES = (
    "Royle, J. A. and Link, W. A. (2006). Generalized site occupancy models allowing for false "
    "positive and false negative errors. Ecology 87: 835-841."
)
CERTAIN = (
    "Miller, D. A., Nichols, J. D., McClintock, B. T., Grant, E. H. C., Bailey, L. L. and Weir, L."
    " A. (2011). Improving occupancy estimation when two types of observational error occur: "
    "non-detection and species misidentification. Ecology 92: 1422-1428."
)
STATES = (
    "Nichols, J. D., Hines, J. E., MacKenzie, D. I., Seamans, M. E. and Gutiérrez, R. J. (2007). "
    "Occupancy estimation and modeling with multiple states and state uncertainty. Ecology 88: "
    "1395-1400."
)
DYNAMIC_STATES = (
    "MacKenzie, D. I., Nichols, J. D., Seamans, M. E. and Gutiérrez, R. J. (2009). Modeling "
    "species occurrence dynamics with multiple states and imperfect detection. Ecology 90: "
    "823-835."
)
COOCCURRENCE = (
    "Rota, C. T. et al. (2016). A multispecies occupancy model for two or more interacting "
    "species. Methods in Ecology and Evolution 7: 1164-1173."
)
TIMES = (
    "Garrard, G. E., Bekessy, S. A., McCarthy, M. A. and Wintle, B. A. (2008). When have we looked"
    " hard enough? A novel method for setting minimum survey effort protocols for flora surveys. "
    "Austral Ecology 33: 986-998."
)
OPEN_COUNTS = (
    "Dail, D. and Madsen, L. (2011). Models for estimating abundance from repeated counts of an "
    "open metapopulation. Biometrics 67: 577-587."
)
OPEN_DYNAMICS = (
    "Hostetler, J. A. and Chandler, R. B. (2015). Improved state-space models for inference about "
    "spatial and temporal variation in abundance from count data. Ecology 96: 1713-1723."
)
N_MIXTURE = (
    "Royle, J. A. (2004). N-mixture models for estimating population size from spatially "
    "replicated counts. Biometrics 60: 108-115."
)
ROYLE_NICHOLS = (
    "Royle, J. A. and Nichols, J. D. (2003). Estimating abundance from repeated presence-absence "
    "data or point counts. Ecology 84: 777-790."
)
REMOVAL = (
    "Royle, J. A. (2004). Generalized estimators of avian abundance from count survey data. "
    "Animal Biodiversity and Conservation 27: 375-386."
)
COUNT_TRENDS = (
    "Fewster, R. M., Buckland, S. T., Siriwardena, G. M., Baillie, S. R. and Wilson, J. D. (2000). "
    "Analysis of population trends for farmland birds using generalized additive models. Ecology "
    "81: 1970-1984."
)
AVAILABILITY = (
    "Chandler, R. B., Royle, J. A. and King, D. I. (2011). Inference about density and temporary "
    "emigration in unmarked populations. Ecology 92: 1429-1435."
)
TWO_SCALES = (
    "Nichols, J. D. et al. (2008). Multi-scale occupancy estimation and modelling using multiple "
    "detection methods. Journal of Applied Ecology 45: 1321-1329."
)
DISTANCE = (
    "Buckland, S. T., Anderson, D. R., Burnham, K. P., Laake, J. L., Borchers, D. L. and Thomas, "
    "L. (2001). Introduction to Distance Sampling: Estimating Abundance of Biological "
    "Populations. Oxford University Press."
)
DISTANCE_COUNTS = (
    "Royle, J. A., Dawson, D. K. and Bates, S. (2004). Modeling abundance effects in distance "
    "sampling. Ecology 85: 1591-1597."
)
TWO_OBSERVERS = (
    "Borchers, D. L., Laake, J. L., Southwell, C. and Paxton, C. G. M. (2006). Accommodating "
    "unmodeled heterogeneity in double-observer distance sampling surveys. Biometrics 62: 372-378."
)
SURVIVAL = (
    "Lebreton, J.-D., Burnham, K. P., Clobert, J. and Anderson, D. R. (1992). Modeling survival "
    "and testing biological hypotheses using marked animals: a unified approach with case "
    "studies. Ecological Monographs 62: 67-118."
)
SURVIVAL_CLASSES = (
    "Pledger, S., Pollock, K. H. and Norris, J. L. (2003). Open capture-recapture models with "
    "heterogeneity: I. Cormack-Jolly-Seber model. Biometrics 59: 786-794."
)
MULTISTATE = (
    "Brownie, C., Hines, J. E., Nichols, J. D., Pollock, K. H. and Hestbeck, J. B. (1993). "
    "Capture-recapture studies for multiple strata including non-Markovian transitions. "
    "Biometrics 49: 1173-1187."
)
CLOSED = (
    "Otis, D. L., Burnham, K. P., White, G. C. and Anderson, D. R. (1978). Statistical inference "
    "from capture data on closed animal populations. Wildlife Monographs 62."
)
HUGGINS = (
    "Huggins, R. M. (1989). On the statistical analysis of capture experiments. Biometrika 76: "
    "133-140."
)
POPAN = (
    "Schwarz, C. J. and Arnason, A. N. (1996). A general methodology for the analysis of "
    "capture-recapture experiments in open populations. Biometrics 52: 860-873."
)
PRADEL = (
    "Pradel, R. (1996). Utilization of capture-mark-recapture for the study of recruitment and "
    "population growth rate. Biometrics 52: 703-709."
)
ROBUST = (
    "Kendall, W. L., Nichols, J. D. and Hines, J. E. (1997). Estimating temporary emigration using "
    "capture-recapture data with Pollock's robust design. Ecology 78: 563-578."
)
RECOVERIES = (
    "Brownie, C., Anderson, D. R., Burnham, K. P. and Robson, D. S. (1985). Statistical Inference "
    "from Band Recovery Data: A Handbook, 2nd edition. US Fish and Wildlife Service Resource "
    "Publication 156."
)
KNOWN_FATE = (
    "Pollock, K. H., Winterstein, S. R., Bunck, C. M. and Curtis, P. D. (1989). Survival analysis "
    "in telemetry studies: the staggered entry design. Journal of Wildlife Management 53: 7-15."
)
NESTS = (
    "Dinsmore, S. J., White, G. C. and Knopf, F. L. (2002). Advanced techniques for modeling avian "
    "nest survival. Ecology 83: 3476-3488."
)
EFFORD = "Efford, M. G. (2004). Density estimation in live-trapping studies. Oikos 106: 598-610."
SPATIAL = (
    "Borchers, D. L. and Efford, M. G. (2008). Spatially explicit maximum likelihood methods for "
    "capture-recapture studies. Biometrics 64: 377-385."
)
COMMUNITY = (
    "Dorazio, R. M. and Royle, J. A. (2005). Estimating size and composition of biological "
    "communities by modeling the occurrence of species. Journal of the American Statistical "
    "Association 100: 389-398."
)
RICHNESS = (
    "Dorazio, R. M., Royle, J. A., Söderström, B. and Glimskär, A. (2006). Estimating species "
    "richness and accumulation by modeling species occurrence and detectability. Ecology 87: "
    "842-854."
)
INTEGRATED_POPULATION = (
    "Besbeas, P., Freeman, S. N., Morgan, B. J. T. and Catchpole, E. A. (2002). Integrating "
    "mark-recapture-recovery and census data to estimate animal abundance and demographic "
    "parameters. Biometrics 58: 540-547."
)
