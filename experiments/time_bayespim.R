# Prints the wall seconds that an installed BayesPIM 1.0 takes for two chains of each given length.
# Usage: Rscript time_bayespim.R pim_visits.csv ITERATIONS...
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1])
histories <- split(visits, visits$id)
first <- visits[!duplicated(visits$id), ]
covariates <- as.matrix(first[, c("z1", "z2")])
times <- lapply(histories, function(own) c(own$time, if (!any(own$finding == "positive")) Inf))

seconds <- function(iterations) {
  system.time(BayesPIM::bayes.2S(
    Vobs = unname(times), Z.X = covariates, Z.W = covariates, r = as.integer(first$finding != "untested"),
    dist.X = "weibull", kappa = 0.8, update.kappa = TRUE, beta.prior = "t", beta.prior.X = 4, sig.prior.X = sqrt(10),
    prop.sd.X = 0.02, chains = 2, ndraws = iterations, ndraws.naive = 1000
  ))[["elapsed"]]
}

suppressMessages(library(BayesPIM))
timings <- vapply(as.integer(arguments[-1]), seconds, 0)
cat("seconds", timings, "\n")
