# Run by test_from_r.py, after the example.
codes <- function(expression) {
  said <- character()
  withCallingHandlers(expression, warning = function(each) {
    said <<- c(said, class(each)[1])
    invokeRestart("muffleWarning")
  })
  said
}

# The likelihood by hand, in R, at its own maximum.
minus <- function(b) {
  psi <- plogis(b[1] + b[2] * depth)
  there <- exp(rowSums(dbinom(found * 1, 1, plogis(b[3]), log = TRUE), na.rm = TRUE))
  -sum(log(psi * there + (1 - psi) * (rowSums(found, na.rm = TRUE) == 0)))
}
best <- optim(c(0, 0, 0), minus, method = "BFGS", hessian = TRUE, control = list(reltol = 1e-14))
stopifnot(
  identical(names(estimates), c("parameter", "estimate", "se", "lower", "upper")),
  identical(estimates$parameter[2], "occupancy[depth]"),
  abs(estimates$estimate - best$par) < 1e-4,
  abs(estimates$se - sqrt(diag(solve(best$hessian)))) < 1e-4,
  abs(fit$loglik + best$value) < 1e-7
)

# NA is missing in every kind of column and vector, however it is passed.
for (y in list(found, found * 1L, as.data.frame(found), lapply(1:200, function(i) found[i, ]))) {
  stopifnot(is.na(je$Survey(y)$y) == is.na(found))
}
covs <- list(wet = c(TRUE, NA, FALSE), id = c("01", NA, "02"), n = c(1L, NA, 3L))
for (given in list(covs, as.data.frame(covs), as.data.frame(covs, stringsAsFactors = TRUE))) {
  back <- je$Survey(matrix(0, 3, 2), site_covs = given)$site_covs
  stopifnot(identical(back$wet, c(1, NA, 0)), identical(back$id, covs$id), is.na(back$n[2]))
}

# Tables keep their labels, objects go back to Python, and warnings are R's.
ranking <- je$rank(list(depth = fit, none = je$occupancy(survey)$mle()))
by_visit <- fit$predict("detection", by = "visit")
draws <- fit$predict_draws("occupancy", data.frame(depth = 1), draws = 50)
stopifnot(
  identical(as.data.frame(ranking)[[1]], c("depth", "none")),
  nrow(ranking$predict("occupancy", list(depth = c(0, 1)))) == 2,
  by_visit$visit == 1:3,
  nrow(as.data.frame(draws)) == 50,
  abs(je$summarise(draws)$estimate - mean(as.data.frame(draws)$occupancy)) < 1e-12,
  "a_estimate" %in% names(je$compare(a = fit, b = fit)),
  identical(codes(je$occupancy(je$Survey(cbind(c(1, 0, 1, 0))))$mle()), "jaxeco_not_identified"),
  length(codes(je$Survey$from_wide(ponds, y = c("y.1", "y.2")))) == 0,
  grepl("Did you mean", tryCatch(je$occupancy(survey, ~ dept), error = conditionMessage))
)

# Without the bridge, what may have lost an NA is warned of, and nothing else.
plain <- reticulate::import("jaxeco")
reticulate::import("warnings")$simplefilter("error", plain$FitWarning)
warned <- function(x) tryCatch({ x; FALSE }, error = function(e) grepl("by 1", conditionMessage(e)))
stopifnot(
  warned(plain$Survey$from_wide(ponds, y = c("y.1", "y.2"))),
  warned(plain$Survey(matrix(0, 3, 2), site_covs = covs)),
  warned(plain$Survey(as.data.frame(found))),
  !warned(plain$Survey$from_wide(file, y = c("y.1", "y.2"))),
  is.na(plain$Survey(found)$y) == is.na(found)
)
cat("All is well.\n")
