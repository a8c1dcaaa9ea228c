# The peers' side of benchmarks.monitoring: a workload's name, and the file that it is fitted to.
# It prints CPU seconds, then unmarked's log-likelihood or spAbundance's smallest ESS.
given <- commandArgs(TRUE)
name <- given[1]
table <- read.csv(given[2])
suppressMessages(library(if (startsWith(name, "community")) "spAbundance" else "unmarked", character.only = TRUE))
set.seed(1)

by <- function(x, ...) unname(tapply(x, table[c(...)], function(values) values[1]))
bins <- grep("^d[0-9]", names(table), value = TRUE)
ITERATIONS <- list(n.batch = 200, batch.length = 25, n.burn = 1250, verbose = FALSE)

if (startsWith(name, "wagtail")) {
  counts <- sapply(bins, function(bin) by(table[[bin]], "site", "visit"), simplify = "array")
  visits <- list(date = (table$date - 140) / 30, hour = (table$hour - 10) / 3)
  frame <- unmarkedFrameGDS(
    matrix(aperm(counts, c(1, 3, 2)), nrow(counts)),
    data.frame(potato = as.vector(by(table$potato, "site")) / 100),
    numPrimary = 4, yearlySiteCovs = lapply(visits, by, "site", "visit"),
    dist.breaks = seq(0, 300, 50), survey = "point", unitsIn = "m"
  )
  poisson <- name == "wagtail_poisson"
  run <- function() {
    gdistsamp(~potato, ~hour, ~date, frame, mixture = if (poisson) "P" else "NB", K = if (poisson) 60 else 200)
  }
} else if (name == "available_counts") {
  wide <- function(x) matrix(by(x, "site", "visit", "period"), length(unique(table$site)))
  frame <- unmarkedFrameGPC(
    wide(table$count), data.frame(habitat = as.vector(by(table$habitat, "site"))),
    list(wind = wide(table$wind)), numPrimary = length(unique(table$period)),
    yearlySiteCovs = list(season = by(table$season, "site", "period"))
  )
  run <- function() gpcount(~habitat, ~season, ~wind, frame, K = 40)
} else if (name == "community_counts") {
  visits <- list(day = (table$day - 170) / 10, tod = (table$tod - 450) / 80)
  data <- list(
    y = by(table$count, "species", "site", "visit"),
    abund.covs = data.frame(elev = (as.vector(by(table$elevation, "site")) - 600) / 150),
    det.covs = lapply(visits, by, "site", "visit")
  )
  run <- function() do.call(msNMix, c(list(~ elev + I(elev^2), ~ day + tod, data), ITERATIONS))
} else {
  sites <- list(forest = (table$forest - 0.2) / 0.1, grass = (table$grass - 0.2) / 0.1, wind = table$wind - 1)
  data <- list(
    y = unname(sapply(bins, function(bin) by(table[[bin]], "species", "site"), simplify = "array")),
    covs = data.frame(lapply(sites, function(x) as.vector(by(x, "site")))),
    dist.breaks = c(0, 0.025, 0.05, 0.1, 0.25), offset = pi * 0.25^2 * 100
  )
  run <- function() {
    do.call(msDS, c(list(~ forest + grass, ~wind, data, det.func = "halfnormal", transect = "point"), ITERATIONS))
  }
}

cat("ready\n")
flush(stdout())
seconds <- sum(system.time(fit <- suppressWarnings(run()))[1:2])
if (isS4(fit)) {
  figure <- -fit@negLogLike
} else {
  draws <- with(fit, cbind(beta.comm.samples, alpha.comm.samples, sqrt(tau.sq.beta.samples), sqrt(tau.sq.alpha.samples)))
  figure <- min(apply(draws, 2, posterior::ess_bulk))
}
cat(sprintf("%.3f %.4f\n", seconds, figure))
