from tsm_jax.cli.main import main

main()
