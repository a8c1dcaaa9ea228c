# From read.csv to a data frame of estimates. Run it with Rscript, where RETICULATE_PYTHON names
# a Python that has jaxeco.
source(file.path(reticulate::import("jaxeco")$`__path__`, "bridge.R"))

# 200 ponds, searched three times for newts. A tenth of the visits were not made.
set.seed(1)
depth <- runif(200, 0, 2)
found <- matrix(runif(600) < 0.4, 200) & runif(200) < plogis(2 * depth - 1.5)
found[runif(600) < 0.1] <- NA
write.csv(data.frame(y = found, depth), file <- tempfile(fileext = ".csv"), row.names = FALSE)

ponds <- read.csv(file)
survey <- je$Survey$from_wide(ponds, y = c("y.1", "y.2", "y.3"))
fit <- je$occupancy(survey, occupancy = ~ depth, detection = ~ 1)$mle()
estimates <- fit$summary()
print(estimates)
print(fit$predict("occupancy", data.frame(depth = c(0.5, 1.5))))
