"""Draw a report's slowest figures in a second process, which loads Matplotlib while this one fits."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

Images = Callable[[], dict[str, str]]
_COMMAND = ("-P", "-m", __name__)


def _here(numbers: dict[str, Any]) -> dict[str, str]:
    from tsm_jax.output.figures import data_plots

    return data_plots.images(numbers)


def _by(process: "subprocess.Popen[bytes] | None", numbers: dict[str, Any]) -> dict[str, str] | None:
    if process is None:
        return None
    with suppress(Exception):  # whatever went wrong there is met again here, where it can be shown
        return dict(pickle.loads(process.communicate(pickle.dumps(numbers))[0]))
    return None


@contextmanager
def helper() -> Iterator[Callable[[dict[str, Any]], Images]]:
    """Gives a function that starts on some figures' numbers, and returns one that waits for their images."""
    process, pipe = None, subprocess.PIPE
    with suppress(OSError):
        process = subprocess.Popen([sys.executable, *_COMMAND], stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    pool = ThreadPoolExecutor(1)

    def draw(numbers: dict[str, Any]) -> Images:
        future = pool.submit(_by, process, numbers)
        return lambda: future.result() or _here(numbers)

    try:
        yield draw
    finally:
        if process is not None:
            process.kill()
            pool.shutdown()
            with suppress(OSError):
                process.__exit__(None, None, None)


if __name__ == "__main__":
    from tsm_jax.output.figures import data_plots, plots

    plots.image(plots.panels(1)[0])  # loads the fonts and the renderer
    sys.stdout.buffer.write(pickle.dumps(data_plots.images(pickle.load(sys.stdin.buffer))))
