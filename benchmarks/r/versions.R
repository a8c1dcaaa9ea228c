# Prints the version of R, and of each package named that is installed.
cat("R", as.character(getRversion()), "\n")
for (name in commandArgs(TRUE)) {
  if (nzchar(system.file(package = name))) cat(name, as.character(packageVersion(name)), "\n")
}
invisible(try(cat("JAGS", as.character(rjags::jags.version()), "\n"), silent = TRUE))
