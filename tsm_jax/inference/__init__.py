"""Inference: pure kernels, the tuning above them, and one driver that runs them in chunks."""
