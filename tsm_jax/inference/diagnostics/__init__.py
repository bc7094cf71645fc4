"""Whether draws can be trusted: convergence, importance weights, and the error of the quadrature."""
