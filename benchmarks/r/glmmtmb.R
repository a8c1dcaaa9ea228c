# The glmmTMB side of benchmarks.first_fit: a formula's right-hand side, and a table of counts.
suppressMessages(library(glmmTMB))
given <- commandArgs(TRUE)
table <- read.csv(given[2])
run <- function() glmmTMB(as.formula(paste("count ~", given[1])), table, family = poisson)

cat("ready\n")
fit <- run()
seconds <- min(replicate(3, sum(system.time(run())[c("user.self", "sys.self")])))
cat(sprintf("%.3f %.4f\n", seconds, logLik(fit)))
