"""What a new fit has to say."""

from tsm_jax.errors import warn
from tsm_jax.model.cautions import cautions
from tsm_jax.quantities import influence
from tsm_jax.quantities.result import Result
from tsm_jax.quantities.sample import Sample


def announce(result: Result) -> list[str]:
    """Warn of every doubt about a fresh result. Returns them, after the notes that the data came with."""
    doubts = [*cautions(result.structure, result.data), *result.notes()]
    if isinstance(result, Sample):
        doubts += influence.prior_led(result)
    for doubt in doubts:
        warn(doubt)
    return [*result.data.notes, *doubts]
