"""Running any sampler until it converges: from the host, or as one program."""
