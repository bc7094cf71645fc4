"""Progress bars, on a screen or in a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tsm_jax.errors import is_watched

_LOG_SECONDS = 20
"""How often progress is written where it goes to a log, and not to a screen."""


def shows_progress(progress: bool | None) -> bool:
    """By default, only to a terminal or a notebook."""
    return is_watched() if progress is None else progress


def bar(progress: bool | None, layout: str, **options: Any) -> Any:
    from tqdm import tqdm

    pace = {} if is_watched() else {"delay": _LOG_SECONDS, "mininterval": _LOG_SECONDS}
    return tqdm(bar_format=layout, leave=False, disable=not shows_progress(progress), miniters=0, **pace, **options)


@contextmanager
def share_done(what: str, progress: bool | None) -> Iterator[Callable[[float], object]]:
    """Gives a function to call with each share of the work that is finished."""
    with bar(progress, "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}, {remaining} left]", desc=what, total=1) as shown:
        yield lambda share: shown.update(min(share, 1 - shown.n))
