"""Markov chains: what a sampler is, and those that need no proposal of their own."""
