# JAGS. In each model, b holds the parameters that are compared. A Poisson zero with a mean of
# C - log L adds a likelihood that JAGS has no distribution for. Its exp takes no vector,
# and its pow does.
source("benchmarks/r/common.R")
suppressMessages(library(rjags))

# Row (t, r) of the m-array has L - t + 1 lags in which to be seen again.
M_ARRAY <- "
  for (k in 1:K) { b[k] ~ dnorm(0, precision) }
  for (r in 1:S) {
    p[r] <- ilogit(b[S + r])
    for (s in 1:S) {
      step[r, s] <- ilogit(b[r]) * odds[r, s] / sum(odds[r, ])
      alive[1, r, s] <- step[r, s]
      for (l in 2:L) { alive[l, r, s] <- inprod(unseen[l - 1, r, ], step[, s]) }
      for (l in 1:L) {
        cell[r, (l - 1) * S + s] <- alive[l, r, s] * p[s]
        unseen[l, r, s] <- alive[l, r, s] * (1 - p[s])
      }
    }
    odds[r, r] <- 1
    for (s in 1:(r - 1)) { odds[r, s] <- exp(b[2 * S + (r - 1) * (S - 1) + s]) }
    for (s in (r + 1):S) { odds[r, s] <- exp(b[2 * S + (r - 1) * (S - 1) + s - 1]) }
    for (l in 1:L) {
      y[(L - l) * S + r, 1:(l * S + 1)] ~ dmulti(
        c(cell[r, 1:(l * S)], 1 - sum(cell[r, 1:(l * S)])), released[(L - l) * S + r])
    }
  }"

multistate <- cjs <- function(task, d) {
  y <- d$marray
  for (row in seq_len(nrow(y))) {
    last <- (d$lags - (row - 1) %/% d$states) * d$states + 1
    y[row, last] <- y[row, ncol(y)]
    y[row, -seq_len(last)] <- NA
  }
  list(code = M_ARRAY, data = list(
    y = y, released = rowSums(d$marray), S = d$states, L = d$lags, K = length(task$start),
    precision = task$prior_sd^-2
  ))
}

distance_sampling <- function(task, d) {
  limits <- sapply(task$priors, function(prior) as.numeric(unlist(prior)[2:3]))
  seen <- tabulate(d$distance_kind + 1, nrow(d$kind_design))
  list(
    code = "
      for (k in 1:13) { b[k] ~ dunif(limits[1, k], limits[2, k]) }
      near <- pow(radii, -b[12])
      far <- pow(distance, -b[12])
      for (k in 1:length(seen)) {
        power[k] <- exp(b[12] * (b[1] + inprod(kind_design[k, ], b[2:5])))
        area[k] <- inprod(1 - pow(exp(-1), power[k] * near), rings)
        zero[k] ~ dpois(seen[k] * log(area[k]) -
          sum(log(1 - pow(exp(-1), power[k] * far[(end[k] - seen[k] + 1):end[k]]))))
      }
      for (g in 1:groups) {
        level[g] ~ dnorm(b[6] + inprod(group_design[g, ], b[7:9]), pow(b[13], -2))
      }
      for (i in 1:length(count)) {
        count[i] ~ dpois(exp(level[group[i]] + b[10] * treated[i] + b[11] * JDctr[i]) *
          area[kind[i]])
      }",
    data = c(
      d[c("radii", "rings", "kind_design", "group_design", "distance")],
      d[c("count", "treated", "JDctr")],
      list(limits = limits, seen = seen, end = cumsum(seen), zero = 0 * seen,
           groups = nrow(d$group_design), group = d$group + 1, kind = d$kind + 1)
    )
  )
}

# The sum over the number of occupied sites, o - 1. The last species is any that was not seen.
richness <- function(task, d) {
  totals <- rbind(d$totals, 0)
  sites <- ncol(totals)
  places <- rowSums(totals > 0)
  unseen <- 0:(d$pool - nrow(d$totals))
  list(
    code = "
      for (k in 1:4) { b[k] ~ dgamma(1, 0.1) }
      present <- loggam(b[1] + occupied) + loggam(b[2] + sites - occupied) -
        loggam(b[1] + b[2] + sites) + loggam(b[1] + b[2]) - loggam(b[1]) - loggam(b[2])
      trials <- loggam(b[3] + b[4]) - loggam(b[3]) - loggam(b[4]) -
        loggam(b[3] + b[4] + visits * occupied)
      both <- present + trials
      for (k in 1:n) {
        species[k] <- log(sum(pow(exp(1), ways[k, from[k]:O] + both[from[k]:O] +
          loggam(b[3] + times[k]) +
          loggam(b[4] + misses[k, from[k]:O]))))
      }
      zero ~ dpois(1000 - sum(species[1:(n - 1)]) - log(sum(pow(exp(1), pool + unseen * species[n]))))",
    data = list(
      n = nrow(totals), sites = sites, O = sites + 1, occupied = 0:sites, visits = d$visits,
      from = places + 1, times = rowSums(totals), unseen = unseen, zero = 0,
      misses = outer(-rowSums(totals), d$visits * 0:sites, "+"),
      ways = outer(places, 0:sites, function(at, o) lchoose(sites - at, pmax(o - at, 0))),
      pool = lchoose(nrow(d$totals) + unseen, unseen)
    )
  )
}

trend_nmixture <- function(task, d) {
  size <- max(round(task$start[3]), max(d$count) + 10)
  list(
    code = "
      for (k in 1:2) { b[k] ~ dnorm(0, 1 / 25) }
      b[3] ~ dgamma(9, 0.025)
      b[4] ~ dnorm(1, 100) T(0, )
      b[5] ~ dunif(0, 3)
      N[1] ~ dpois(b[3])
      for (t in 2:periods) { N[t] ~ dpois(b[4] * N[t - 1]) }
      for (i in 1:length(count)) {
        linear[i] ~ dnorm(b[1] + b[2] * effort[i], pow(b[5], -2))
        count[i] ~ dbin(ilogit(linear[i]), N[period[i]])
      }",
    data = c(d[c("count", "effort", "period")], periods = max(d$period)),
    inits = list(N = rep(size, max(d$period)), linear = qlogis((d$count + 0.5) / (size + 1)))
  )
}

serve(function(task) {
  recipe <- get(task$family)(task, task$data)
  build <- function() {
    seed <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = sample.int(1e6, 1))
    inits <- c(list(b = task$start), recipe$inits, seed)
    text <- textConnection(paste("model {", recipe$code, "}"))
    on.exit(close(text))
    jags.model(text, recipe$data, inits, n.adapt = 0, quiet = TRUE)
  }
  chain <- function(n) {
    model <- build()
    adapt(model, n / 10, progress.bar = "none", end.adaptation = TRUE)
    as.matrix(coda.samples(model, "b", n - n / 10, progress.bar = "none"))
  }
  list(boxed("default samplers", chain, task$seconds, age()))
})
