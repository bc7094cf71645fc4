"""Progress bars and timers, on a screen or in a log, and whether they show by default. Callers name the stages."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from tsm_jax.errors import is_watched

_TICK, _LOG_SECONDS = 0.5, 20
"""How often progress is written to a screen, and to a log."""


def shows_progress(progress: bool | None) -> bool:
    """By default, only to a terminal or a notebook."""
    return is_watched() if progress is None else progress


@contextmanager
def _ticking(layout: str, doing: Callable[[], str], progress: bool | None) -> Iterator[tqdm]:
    """A thread keeps the clock going while a program compiles or runs."""
    pace = {"mininterval": 0} if is_watched() else {"delay": _LOG_SECONDS, "mininterval": _LOG_SECONDS}
    done, is_hidden = threading.Event(), not shows_progress(progress)
    with tqdm(desc=doing(), total=1, bar_format=layout, leave=False, disable=is_hidden, miniters=0, **pace) as bar:

        def tick() -> None:
            while not is_hidden and not done.wait(_TICK):
                bar.set_description_str(doing(), refresh=False)
                bar.update(0)

        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield bar
        finally:
            done.set()
            ticker.join()


@contextmanager
def stage(doing: str | Callable[[], str], progress: bool | None) -> Iterator[None]:
    """For work of unknown length. `doing` is its name, or gives that as it changes."""
    with _ticking("{desc} [{elapsed}]", doing if callable(doing) else lambda: doing, progress):
        yield


@contextmanager
def share_done(what: str, progress: bool | None) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with each share of the work that is finished. The first includes compiling."""
    finished: list[tuple[float, float]] = []

    def doing() -> str:
        if len(finished) < 2:
            return f"{what}, {'under way' if finished else 'compiling and checking the resolution'}"
        (began, first), (now, last) = finished[0], finished[-1]
        return f"{what}, about {tqdm.format_interval((now - began) * (1 - last) / (last - first or 1))} left"

    with _ticking("{desc}: {percentage:3.0f}%|{bar}| [{elapsed}]", doing, progress) as bar:

        def advance(share: float) -> None:
            bar.update(min(share, 1 - bar.n))
            finished.append((time.monotonic(), bar.n))

        yield advance
