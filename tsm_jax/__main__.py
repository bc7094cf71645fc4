"""`python -m tsm_jax`, which is the `tsm` command."""

from tsm_jax.cli.main import main

main()
