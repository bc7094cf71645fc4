"""The mathematics: pure JAX on arrays and pytrees, following the dtype of its inputs."""
