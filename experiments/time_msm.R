# Prints the wall seconds that an installed msm takes for two fits: with returns, and with misgrading.
# Usage: Rscript time_msm.R cav_panel.csv
panel <- read.csv(commandArgs(trailingOnly = TRUE)[1])
panel$state <- match(panel$state, c("well", "mild", "severe", "dead"))
returns <- rbind(c(0, 0.2, 0, 0.1), c(0.2, 0, 0.2, 0.1), c(0, 0.2, 0, 0.3), 0)
onwards <- returns * upper.tri(returns)
wrong <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0)

invisible(loadNamespace("msm"))
first <- system.time(msm::msm(state ~ years, subject = id, data = panel, qmatrix = returns, deathexact = 4))
second <- system.time(
  msm::msm(state ~ years, subject = id, data = panel, qmatrix = onwards, ematrix = wrong, deathexact = 4, obstrue = first)
)
cat("seconds", first[["elapsed"]], second[["elapsed"]], "\n")
