"""Screening strategies under any graph: their expected outcomes, and the choice among them."""
