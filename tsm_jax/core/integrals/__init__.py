"""One person's probabilities that need quadrature, and the rules that take them."""
