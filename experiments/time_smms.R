# Prints the wall seconds that an installed smms takes for one value of a Weibull likelihood, on one core.
# Its fit is stopped after a few values. Usage: Rscript time_smms.R cav_panel.csv
panel <- read.csv(commandArgs(trailingOnly = TRUE)[1])
panel <- with(panel[panel$progressive == 1, ], data.frame(patient = id, time = years, state = state))
graph <- igraph::make_graph(c("well", "mild", "mild", "severe", "severe", "dead", "well", "dead", "mild", "dead"))

edges <- c("01", "12", "23", "03", "13")
invisible(Map(function(edge, k) {
  weibull <- function(form, param, tt, ...) form(tt, shape = exp(-param[2 * k]), scale = exp(param[2 * k - 1]), ...)
  assign(paste0("f_", edge), function(param, x, tt) weibull(dweibull, param, tt), globalenv())
  assign(paste0("S_", edge), function(param, x, tt) weibull(pweibull, param, tt, lower.tail = FALSE), globalenv())
}, edges, seq_along(edges)))
start <- c(rbind(c(2.3, 1.1, 1.2, 4.5, 2.5), log(c(0.7, 0.9, 0.8, 1.9, 0.6))))

began <- c()
note_time <- function() {
  began <<- c(began, proc.time()[["elapsed"]])
  if (length(began) > 6) stop("enough values")
}
suppressMessages(library(smms))
invisible(suppressMessages(trace("mloglikelihood", quote(note_time()), where = asNamespace("smms"), print = FALSE)))
invisible(try(smms(start, panel, graph, mc_cores = 1), silent = TRUE))
stopifnot(length(began) > 6)
cat("seconds", median(diff(began)), "\n")
