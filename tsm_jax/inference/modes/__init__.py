"""The posterior's modes, from which samplers and optimisers start."""
