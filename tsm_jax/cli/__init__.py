"""The `tsm` command. It only parses and calls, and imports JAX only once a command runs."""
