"""Simulation grids: scenarios × models × priors × estimators × replicates, in resumable chunks."""
