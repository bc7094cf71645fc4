"""Analyses beyond a fit's own methods: comparison, sensitivity, baselines, prior curves and the choice of screening."""
