# The woodchats' integrated population model in JAGS, with whole animals and two m-arrays.
# It prints its CPU seconds, warm-up counted, and the smallest ESS of its parameters.
suppressMessages(library(rjags))
years <- read.csv(commandArgs(TRUE)[1])
birds <- read.csv(commandArgs(TRUE)[2], colClasses = c(ch = "character"))
last <- nrow(years)

# Releases of the young and of adults, by when they were next seen. The last column is never.
m <- array(0, c(2, last - 1, last))
for (i in seq_len(nrow(birds))) {
  seen <- which(strsplit(birds$ch[i], "")[[1]] == "1")
  for (k in which(seen < last)) {
    at <- cbind(1 + (k > 1 || birds$age[i] == "adult"), seen[k], c(seen - 1, last)[k + 1])
    m[at] <- m[at] + birds$freq[i]
  }
}

code <- "model {
  for (a in 1:2) { mean_s[a] ~ dunif(0, 1); sd_s[a] ~ dunif(0, 2) }
  p ~ dunif(0, 1); mean_f ~ dunif(0, 10); sd_f ~ dunif(0, 2); sigma ~ dunif(0.5, 100)
  N[1] ~ dcat(rep(1, 300))
  for (t in 1:last) {
    log_f[t] ~ dnorm(log(mean_f), pow(sd_f, -2))
    young[t] ~ dpois(broods[t] * exp(log_f[t]))
    count[t] ~ dnorm(N[t], pow(sigma, -2))
  }
  for (t in 1:(last - 1)) {
    born[t] ~ dpois(N[t] * exp(log_f[t]) * s[1, t] / 2)
    kept[t] ~ dbin(s[2, t], N[t])
    N[t + 1] <- born[t] + kept[t]
    for (a in 1:2) {
      logit_s[a, t] ~ dnorm(logit(mean_s[a]), pow(sd_s[a], -2))
      s[a, t] <- ilogit(logit_s[a, t])
      cell[a, t, t] <- s[a, t] * p
      for (j in (t + 1):(last - 1)) { cell[a, t, j] <- cell[a, t, j - 1] * (1 - p) * s[2, j] }
      cell[a, t, last] <- 1 - sum(cell[a, t, t:(last - 1)])
      m[a, t, t:last] ~ dmulti(cell[a, t, t:last], released[a, t])
    }
  }
}"
data <- c(years[c("count", "young", "broods")], list(m = m, released = apply(m, 1:2, sum), last = last))
half <- round(years$count[-1] / 2)
start <- list(N = c(100, rep(NA, last - 1)), born = 2 * half, kept = half, mean_f = 3)
cat("ready\n")
flush(stdout())
seconds <- system.time({
  model <- jags.model(textConnection(code), data, start, n.chains = 4, quiet = TRUE)
  update(model, 1000, progress.bar = "none")
  named <- c("mean_s", "sd_s", "p", "mean_f", "sd_f", "sigma")
  draws <- coda.samples(model, named, as.integer(commandArgs(TRUE)[3]), progress.bar = "none")
})[["user.self"]]
cat(seconds, min(effectiveSize(draws)), "\n")
