# Prints the wall seconds that an installed baclava takes for two chains of each given length.
# Usage: Rscript time_baclava.R breast_visits.csv ITERATIONS...
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1], colClasses = c(finding = "character"))
tests <- visits[visits$finding %in% c("1", "2"), ]
first <- visits[!duplicated(visits$id), ]
last <- visits[!duplicated(visits$id, fromLast = TRUE), ]
endings <- c("1" = "censored", untested = "censored", "2" = "preclinical", "3" = "clinical")

chain <- function(seed, iterations) {
  set.seed(seed)
  baclava::fit_baclava(
    data.frame(id = tests$id, age_assess = tests$age, disease_detected = as.integer(tests$finding == "2")),
    data.frame(id = last$id, age_entry = first$age, endpoint_type = unname(endings[last$finding]), age_endpoint = last$age),
    M = iterations, t0 = 30, verbose = FALSE, epsilon_rate_H = 8e-6, epsilon_rate_P = 0.05, epsilon_psi = 0.06,
    theta_0 = list(rate_H = 1e-4, shape_H = 2, rate_P = 1 / 3, shape_P = 1, beta = 0.8, psi = 0.15),
    prior = list(rate_H = 0.01, shape_H = 1, rate_P = 0.01, shape_P = 1, a_psi = 1, b_psi = 1, a_beta = 1, b_beta = 1)
  )
}

seconds <- function(iterations) {
  elapsed <- system.time(fits <- parallel::mclapply(1:2, chain, iterations, mc.cores = 2))[["elapsed"]]
  stopifnot(vapply(fits, inherits, TRUE, "baclava"))
  elapsed
}

invisible(loadNamespace("baclava"))
timings <- vapply(as.integer(arguments[-1]), seconds, 0)
cat("seconds", timings, "\n")
