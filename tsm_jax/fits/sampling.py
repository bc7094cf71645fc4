"""Sampling as the user meets it: the `method` names, the default `max_draws`, the progress text, and Ctrl-C."""

import time

from tqdm import tqdm

from tsm_jax import limits
from tsm_jax.errors import DataError, warn, whole, within
from tsm_jax.fits.progress import stage
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.sampling import driver
from tsm_jax.inference.sampling.run import Goal, Run, Stage

METHODS = {"auto": "independence", "nuts": "nuts", "gibbs": "gibbs", "gibbs-plain": "gibbs-plain"}
"""The sampler that each method starts with."""


def default_cap(chains: int, min_ess: object) -> int:
    """Draws per chain: 20,000, or 50 for each effective draw wanted if that is more."""
    ample = -(-driver.AMPLE_DRAWS_PER_ESS * whole("min_ess", min_ess, 1, limits.MIN_ESS) // chains)
    return min(max(20_000, ample), limits.DRAWS // chains)


def make_goal(chains: object, min_ess: object, max_rhat: object, max_draws: object) -> Goal:
    count = whole("chains", chains, 1, limits.CHAINS)
    cap = default_cap(count, min_ess) if max_draws is None else whole("max_draws", max_draws, 20, limits.DRAWS // count)
    return Goal(count, whole("min_ess", min_ess, 1, limits.MIN_ESS), within("max_rhat", max_rhat, 1), cap)


class _Status:
    """What a run is doing, in words. The driver calls `update` between its steps, and another thread reads."""

    def __init__(self, run: Run, goal: Goal) -> None:
        self._run, self._goal, self._began_drawing, self._rounds = run, goal, time.monotonic(), 0
        self._words = "starting the chains"

    def __call__(self) -> str:
        return "compiling, and finding the mode" if self._run.mode is None and not self._run.length else self._words

    def update(self) -> None:
        run, goal = self._run, self._goal
        by = "" if run.sampler == METHODS["auto"] else f" by {run.kernel.title}"
        if not run.length:
            self._began_drawing, self._rounds = time.monotonic(), self._rounds + 1
            self._words = f"warming up{by}, round {self._rounds}" if run.stage is not Stage.DRAW else f"drawing{by}"
            return
        words = f"drawing{by}: {run.length:,} draws"
        if ess := min(run.attempt.ess_per_draw * run.length, goal.min_ess):
            growth = min(goal.min_ess / ess, goal.max_draws / run.length)
            left = tqdm.format_interval((time.monotonic() - self._began_drawing) * (growth - 1))
            words += f", ESS {ess:,.0f} of {goal.min_ess:,}, about {left} left"
        self._words = words


def run_until_done(run: Run, goal: Goal, precision: str, progress: bool | None) -> None:
    try:
        with (
            stage(status := _Status(run, goal), progress),
            devices.precision(precision),
            devices.single_threaded_blas(),
        ):
            driver.sample([run], goal, status.update)
    except KeyboardInterrupt:
        if not run.length:
            raise
        if reason := run.kernel.doubt(run.draws()):
            warn(f"The fast sampler cannot vouch for the draws so far ({reason}).")
        warn(f"Interrupted. The {run.length:,} draws per chain so far are kept; continue with fit.resume().")
    except FloatingPointError as error:
        raise DataError(str(error)) from None
