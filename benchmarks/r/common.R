# The R side of benchmarks.contenders.run: the job, the clock, and the time box of a sampler.
folder <- commandArgs(TRUE)[1]
job <- jsonlite::fromJSON(file.path(folder, "job.json"), simplifyDataFrame = FALSE)
set.seed(1)

now <- function() as.numeric(Sys.time())
age <- function() now() - as.numeric(commandArgs(TRUE)[2])
timed <- function(expression) {
  start <- now()
  list(value = expression, seconds = now() - start)
}
formula_of <- function(terms) reformulate(c("1", unlist(terms)))

# Chains are matrices of draws x parameters.
saved <- function(chains) {
  file <- tempfile(tmpdir = folder)
  writeBin(as.double(unlist(lapply(chains, t))), file)
  list(draws = basename(file), shape = c(length(chains), dim(chains[[1]])))
}

# chain(n) makes n iterations and returns those after the first tenth. Two pilots, which are not
# counted, find the n that fills the time, apart from any fixed cost. Then each core runs one chain.
boxed <- function(setting, chain, seconds, setup) {
  force(setup)
  n <- 20
  chain(n)
  short <- timed(chain(n))$seconds
  repeat {
    n <- 4 * n
    extra <- timed(chain(n))$seconds - short
    if (extra > seconds / 15) break
  }
  n <- 100 * ceiling(min(seconds * (n - 20) / extra, 2e5) / 100)
  run <- timed(parallel::mclapply(seq_len(job$cores), function(i) chain(n), mc.cores = job$cores))
  c(list(setting = setting, seconds = run$seconds, setup_seconds = setup), saved(run$value))
}

# A setting that fails is reported, and the others go on.
attempt <- function(setting, expression) {
  tryCatch(expression, error = function(e) list(setting = setting, error = conditionMessage(e)))
}

serve <- function(perform) {
  results <- lapply(job$tasks, function(task) unname(perform(task)))
  jsonlite::write_json(
    results, file.path(folder, "result.json"), auto_unbox = TRUE, digits = NA, na = "null"
  )
}
