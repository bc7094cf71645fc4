"""The probabilities that every quantity is made of, under each draw."""
