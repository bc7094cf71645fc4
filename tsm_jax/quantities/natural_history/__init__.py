"""Descriptions of the disease: cumulative incidence, quantiles, sojourn time and probabilities."""
