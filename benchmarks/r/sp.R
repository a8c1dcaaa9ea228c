# spOccupancy and spAbundance, which share their conventions.
source("benchmarks/r/common.R")
library(job$contender, character.only = TRUE)

# These chains move slowly, so thinning loses no ESS, and saves the storing of latent states.
THIN <- 3

serve(function(task) {
  d <- task$data
  state <- formula_of(task$terms[[1]])
  detection <- formula_of(task$terms[[2]])
  beta <- seq_len(length(task$terms[[1]]) + 1)
  alpha <- length(beta) + seq_len(length(task$terms[[2]]) + 1)
  normal <- list(mean = 0, var = task$prior_sd^2)
  inits <- list(beta = task$start[beta], alpha = task$start[alpha])
  priors <- list(beta.normal = normal, alpha.normal = normal)
  data <- list(y = d$y, det.covs = d$visit)
  data[[if (task$family == "nmixture") "abund.covs" else "occ.covs"]] <- as.data.frame(d$site)

  kind <- if (is.null(d$site$east) || task$family == "community") task$family else "spatial"
  communities <- if (!is.null(d$season)) "tMsPGOcc" else if (is.null(d$site$east)) "msPGOcc" else "sfMsPGOcc"
  chain <- switch(kind,
    spatial = function(n) {
      field <- task$start[-c(beta, alpha)]
      bounds <- lapply(task$priors, function(prior) as.numeric(prior[2:3]))
      fit <- spPGOcc(
        state, detection, c(data, list(coords = cbind(d$site$east, d$site$north))),
        c(inits, list(sigma.sq = field[1]^2, phi = 1 / field[2])),
        c(priors, list(sigma.sq.ig = bounds[[1]], phi.unif = bounds[[2]])),
        list(phi = 0.5), n.neighbors = 15, n.batch = n / 20, batch.length = 20,
        verbose = FALSE, n.burn = n / 10, n.thin = THIN
      )
      theta <- as.matrix(fit$theta.samples)
      cbind(fit$beta.samples, fit$alpha.samples, sqrt(theta[, 1]), 1 / theta[, 2])
    },
    occupancy = function(n) {
      fit <- PGOcc(state, detection, data, inits, priors, n,
                   verbose = FALSE, n.burn = n / 10, n.thin = THIN)
      cbind(fit$beta.samples, fit$alpha.samples)
    },
    nmixture = function(n) {
      step <- 2.4 / sqrt(diag(solve(task$covariance)))
      fit <- NMix(state, detection, data, inits, priors,
                  list(beta = step[beta], alpha = step[alpha]), n.batch = n / 20, batch.length = 20,
                  verbose = FALSE, n.burn = n / 10, n.thin = THIN)
      cbind(fit$beta.samples, fit$alpha.samples)
    },
    community = function(n) {
      variances <- task$start[-c(beta, alpha)]^2
      gamma <- lapply(list(a = task$priors[[1]][[2]], b = task$priors[[1]][[3]]), as.numeric)
      given <- list(
        state, detection, data = data,
        inits = list(beta.comm = inits$beta, alpha.comm = inits$alpha,
                     tau.sq.beta = variances[beta], tau.sq.alpha = variances[alpha]),
        priors = list(beta.comm.normal = normal, alpha.comm.normal = normal,
                      tau.sq.beta.ig = gamma, tau.sq.alpha.ig = gamma),
        verbose = FALSE, n.burn = n / 10, n.thin = THIN
      )
      batches <- list(n.batch = n / 20, batch.length = 20)
      if (!is.null(d$season)) {
        year <- matrix(d$season$year, length(d$site$elev), length(d$season$year), byrow = TRUE)
        given$data$occ.covs <- c(d$site, list(year = year))
        given <- c(given, batches)
      } else if (!is.null(d$site$east)) {
        given$data$coords <- cbind(d$site$east, d$site$north)
        given <- c(given, batches, list(tuning = list(phi = 0.5), n.factors = 2, n.neighbors = 15))
      } else {
        given$n.samples <- n
      }
      fit <- do.call(communities, given)
      cbind(fit$beta.comm.samples, fit$alpha.comm.samples,
            sqrt(fit$tau.sq.beta.samples), sqrt(fit$tau.sq.alpha.samples))
    }
  )
  name <- c(occupancy = "PGOcc", nmixture = "NMix", community = communities,
            spatial = "spPGOcc")[[kind]]
  list(boxed(name, chain, task$seconds, age()))
})
