"""Maximum likelihood: the optimisers, and the verdict on where they stop."""
