"""How far the results depend on the prior and on the loadings."""
