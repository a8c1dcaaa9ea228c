# NIMBLE with the latent states summed out, by a block sampler and by scalar ones. A job's tasks
# share one compiled model, and differ in the data that are set on it.
source("benchmarks/r/common.R")
suppressMessages(library(nimbleEcology))
nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE)

zeroed <- function(x) replace(x, is.na(x), 0)

# A visit that was not made has y = 0 and p = 0.
occupancy <- function(tasks) {
  d <- tasks[[1]]$data
  list(
    code = nimbleCode({
      for (k in 1:6) b[k] ~ dnorm(0, sd = prior_sd)
      for (i in 1:sites) {
        psi[i] <- expit(b[1] + b[2] * elev[i] + b[3] * elev2[i])
        p[i, 1:3] <- made[i, 1:3] * expit(b[4] + b[5] * day[i, 1:3] + b[6] * tod[i, 1:3])
        y[i, 1:3] ~ dOcc_v(psi[i], p[i, 1:3], 3)
      }
    }),
    constants = c(d$site, lapply(d$visit, zeroed), list(sites = nrow(d$y), made = 1 - is.na(d$y))),
    data = function(d) list(y = zeroed(d$y))
  )
}

dynamic_occupancy <- function(tasks) {
  d <- tasks[[1]]$data
  cube <- function(x) aperm(array(zeroed(x), c(nrow(x), 3, d$seasons)), c(1, 3, 2))
  list(
    code = nimbleCode({
      for (k in 1:8) b[k] ~ dnorm(0, sd = prior_sd)
      for (i in 1:sites) {
        psi[i] <- expit(b[1] + b[2] * forest[i])
        colonization[i] <- expit(b[3] + b[4] * ele[i])
        persistence[i] <- expit(b[5] + b[6] * forest[i])
        p[i, 1:S, 1:3] <- made[i, 1:S, 1:3] * expit(b[7] + b[8] * date[i, 1:S, 1:3])
        y[i, 1:S, 1:3] ~ dDynOcc_ssm(psi[i], persistence[i], colonization[i], p[i, 1:S, 1:3],
                                     first[1:S], last[1:S])
      }
    }),
    constants = list(
      sites = nrow(d$y), S = d$seasons, forest = d$site$forest, ele = d$site$ele,
      date = cube(d$visit$date), made = cube(1 - is.na(d$y)),
      first = rep(1, d$seasons), last = rep(3, d$seasons)
    ),
    data = function(d) list(y = cube(d$y))
  )
}

# The m-array of benchmarks.data.captures, in the corner of x. size is the states and the lags.
dmarray <- nimbleFunction(run = function(x = double(2), b = double(1), size = double(1),
                                         log = integer(0, default = 0)) {
  returnType(double())
  S <- size[1]
  L <- size[2]
  step <- matrix(1, S, S)
  k <- 2 * S
  for (r in 1:S) {
    for (s in 1:S) {
      if (r != s) {
        k <- k + 1
        step[r, s] <- exp(b[k])
      }
    }
    total <- sum(step[r, ])
    for (s in 1:S) step[r, s] <- expit(b[r]) * step[r, s] / total
  }
  alive <- step
  unseen <- step
  never <- numeric(S, 1)
  loglik <- 0
  for (lag in 1:L) {
    for (r in 1:S) {
      for (s in 1:S) {
        cell <- alive[r, s] * expit(b[S + s])
        unseen[r, s] <- alive[r, s] - cell
        never[r] <- never[r] - cell
        count <- 0
        for (t in 1:L) count <- count + x[(t - 1) * S + r, (lag - 1) * S + s]
        loglik <- loglik + count * log(cell)
      }
      loglik <- loglik + x[(L - lag) * S + r, L * S + 1] * log(never[r])
    }
    alive <- unseen %*% step
  }
  if (log) return(loglik)
  return(exp(loglik))
})

multistate <- cjs <- function(tasks) {
  rows <- max(sapply(tasks, function(task) nrow(task$data$marray)))
  list(
    code = nimbleCode({
      for (k in 1:K) b[k] ~ dnorm(0, sd = prior_sd)
      y[1:rows, 1:columns] ~ dmarray(b[1:K], size[1:2])
    }),
    constants = list(K = most, rows = rows, columns = rows + 1),
    data = function(d) {
      y <- matrix(0, rows, rows + 1)
      y[seq_len(nrow(d$marray)), seq_len(ncol(d$marray))] <- d$marray
      list(y = y, size = as.double(c(d$states, d$lags)))
    }
  )
}

# The proposals have the posterior's shape from the start, as they would after a long warm-up.
samplers <- function(task) {
  nodes <- sprintf("b[%d]", seq_along(task$start))
  block <- configureMCMC(model, nodes = NULL, monitors = "b", print = FALSE)
  block$addSampler(nodes, "RW_block", silent = TRUE, control = list(
    propCov = task$covariance, scale = 2.38 / sqrt(length(nodes)), adaptScaleOnly = TRUE
  ))
  scalar <- configureMCMC(model, nodes = NULL, monitors = "b", print = FALSE)
  step <- 2.4 / sqrt(diag(solve(task$covariance)))
  for (k in seq_along(nodes)) scalar$addSampler(nodes[k], "RW", control = list(scale = step[k]))
  setNames(list(buildMCMC(block), buildMCMC(scalar)), paste0(task$name, c("_block", "_scalar")))
}

first <- job$tasks[[1]]
most <- max(sapply(job$tasks, function(task) length(task$start)))
start_of <- function(task) c(task$start, rep(0, most - length(task$start)))
recipe <- get(first$family)(job$tasks)
model <- nimbleModel(
  recipe$code, c(recipe$constants, prior_sd = first$prior_sd), recipe$data(first$data),
  list(b = start_of(first)), check = FALSE, calculate = FALSE
)
compiled <- compileNimble(c(list(model = model), do.call(c, lapply(job$tasks, samplers))))
setup <- age()

serve(function(task) {
  data <- recipe$data(task$data)
  for (name in names(data)) compiled$model[[name]] <- data[[name]]
  lapply(c("block", "scalar"), function(kind) {
    mcmc <- compiled[[paste0(task$name, "_", kind)]]
    chain <- function(n) {
      compiled$model$b <- start_of(task)
      mcmc$run(n, nburnin = n / 10, progressBar = FALSE)
      as.matrix(mcmc$mvSamples)[, seq_along(task$start)]
    }
    attempt(kind, boxed(paste(kind, "random walk"), chain, task$seconds, setup))
  })
})
