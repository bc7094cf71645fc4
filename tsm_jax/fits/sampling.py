"""Run the driver for a user: checked goals, a progress bar, and Ctrl-C."""

import time

from tsm_jax import limits
from tsm_jax.errors import DataError, warn, whole, within
from tsm_jax.fits import progress as bars
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.sampling import driver
from tsm_jax.inference.sampling.run import Goal, Run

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


def run_until_done(run: Run, goal: Goal, precision: str, progress: bool | None) -> None:
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| ESS {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
    with bars.bar(progress, layout, total=goal.min_ess, desc="compiling") as bar:
        began_drawing = time.monotonic()

        def update() -> None:
            nonlocal began_drawing
            ess, left = min(run.attempt.ess_per_draw * run.length, goal.min_ess), ""
            if not run.length:
                began_drawing = time.monotonic()
            elif ess:
                growth = min(goal.min_ess / ess, goal.max_draws / run.length)
                left = f"about {tqdm.format_interval((time.monotonic() - began_drawing) * (growth - 1))} left"
            doing = f"{run.length:,} draws" if run.length else "warming up"
            bar.set_description_str(f"{run.sampler}, {doing}", refresh=False)
            bar.set_postfix_str(left, refresh=False)
            bar.update(int(ess) - bar.n)

        try:
            with devices.precision(precision), devices.single_threaded_blas():
                driver.sample([run], goal, update)
        except KeyboardInterrupt:
            if not run.length:
                raise
            if reason := run.kernel.doubt(run.draws()):
                warn(f"The fast sampler cannot vouch for the draws so far ({reason}).")
            warn(f"Interrupted. The {run.length:,} draws per chain so far are kept; continue with fit.resume().")
        except FloatingPointError as error:
            raise DataError(str(error)) from None
