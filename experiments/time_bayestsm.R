# Prints the wall seconds that an installed BayesTSM takes for two chains of each given length.
# Usage: Rscript time_bayestsm.R DATA.csv ONSET PROGRESSION slice|metropolis ITERATIONS...
arguments <- commandArgs(trailingOnly = TRUE)
people <- read.csv(arguments[1])
laws <- sub("loglogistic", "loglog", arguments[2:3])
covariates <- as.matrix(people[, -(1:3)])
lengths <- as.integer(arguments[-(1:4)])

seconds <- function(iterations, attempt) {
  system.time(BayesTSM::bayestsm(
    d = people$state, L = people$left, R = people$right, Z.X = covariates, Z.S = covariates,
    dist.X = laws[1], dist.S = laws[2], sig.prior.X = sqrt(10), sig.prior.S = sqrt(10), rescale_times = FALSE,
    MH = arguments[4] == "metropolis", prop.sd = 0.01, mc = iterations, chains = 2, silent = TRUE,
    seed_chains = 2 * attempt + 0:1
  ))[["elapsed"]]
}

# BayesTSM stops with an error from some starting values. Those attempts are not counted against it.
invisible(loadNamespace("BayesTSM"))
for (attempt in 1:30) {
  timings <- tryCatch(vapply(lengths, seconds, 0, attempt), error = function(error) NULL)
  if (!is.null(timings)) {
    cat("seconds", timings, "\n")
    quit()
  }
}
stop("BayesTSM failed from every starting value")
