"""`Fit`, from `tsm.fit`: its `summary` and `criteria`, and what only draws allow, such as `resume` and `to_arviz`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from tsm_jax import limits
from tsm_jax.errors import DataError, listing, warn, whole
from tsm_jax.fits import sampling
from tsm_jax.fits.estimate import Estimate
from tsm_jax.fits.notes import announce
from tsm_jax.model.packing import targets
from tsm_jax.quantities.questions.requests import At, Numbers
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.sensitivity import local_sensitivity, prior_dependence, prior_warning

if TYPE_CHECKING:
    import xarray


_LED = "led by the prior"
"""How fits saved in format 1 say that they depend on it."""


class Fit(Estimate):
    """A posterior sample, as made by `fit` or `load`."""

    _result: Sample

    def __init__(self, result: Sample, notes: list[str], unheard: Sequence[str] = ()) -> None:
        super().__init__(result, notes, unheard)
        self._draws = result.chains.draws

    @property
    def divergences(self) -> int:
        """How many NUTS transitions diverged after warm-up."""
        return self._result.divergences

    def summary(self, *, level: float = 0.95, time_ratios: bool = False, hazard_ratios: bool = False) -> pd.DataFrame:
        """transition, term, mean, sd, median, lower, upper, ess_bulk, ess_tail, r_hat.

        Coefficients are on the log-time scale, or on a probability's link scale. With `time_ratios`, the
        table has exp(β) for the transitions' covariates instead: a ratio of 0.5 halves the time, and a mean
        that a few draws would decide is NaN. A fixed sigma or probability has no row.

        With `hazard_ratios`, it has those as estimate, lower and upper, for exponential, Weibull and piecewise laws.
        """
        table = self._summary(level, time_ratios, hazard_ratios)
        if time_ratios and len(wild := table[table["mean"].isna()]):
            warn(
                f"The time ratio of {listing(wild['transition'] + ' ' + wild['term'], 4)} has so long a tail that "
                "a few draws would decide its mean and sd, which are left empty. Use its median and interval."
            )
        for note in self.notes:
            if note.startswith(prior_warning.DEPENDS) or _LED in note:
                warn(note)
        return table

    def sensitivity(self, times: Numbers | None = None, *, at: At = None, loadings: bool = False) -> pd.DataFrame:
        """Derivatives of posterior means, with no refit: quantity, term, time, mean, setting, derivative, mcse.

        The quantities are the parameters (`onset` or `progression`, with a `term`) and, if `times`
        are given, the risks (`onset_risk`, `progression_risk`, `total_risk`) for `at`. The settings are
        `onset_tau`, `progression_lam`, `onset_beta_scale` and so on. With `loadings`, they include
        the two loadings and their three second derivatives; the first derivatives vanish at zero.
        """
        return local_sensitivity.derivatives(self._result, times, at, loadings)

    def prior_dependence(self) -> pd.DataFrame:
        """The main risks and every parameter under another prior.

        Columns: quantity, term, time, estimate, lower, upper, the estimate under the `other` prior, the
        `shift` in posterior standard deviations, and whether that `matters`. `attrs["other"]` names the
        prior: the scaled one, or if this fit has that already, the same with its scales doubled.
        """
        found = prior_dependence.dependence(self._result)
        if found is None:
            raise DataError(
                "The fit under the other prior did not converge. Use tsm.prior_sensitivity, with more draws."
            )
        table = found.table.copy()
        table.attrs["other"] = found.other
        return table

    def criteria(self) -> dict[str, float]:
        """`waic1`, `waic2`, `dic` and `loo`, on the deviance scale: smaller is better. A design has none."""
        for note in self._result.criteria_notes():
            warn(note)
        return self._result.criteria()

    def resume(
        self,
        *,
        min_ess: int | None = None,
        max_rhat: float | None = None,
        max_draws: int | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """Continue the same chains, and return a new fit with the old draws and the new.

        By default it works towards the earlier goal, or, if that is met, twice the present ESS.
        `max_draws` counts the earlier draws too. If they fail the checks of a stricter goal, the new
        fit starts again, with a retuned proposal, NUTS or finer quadrature.
        """
        old, basis, length = self._result.goal, self._basis, self._draws["parameters"].shape[1]
        if min_ess is None:
            doubled = min(int(2 * self._result.mixing.ess.min()), limits.MIN_ESS)
            min_ess = doubled if self.converged and max_rhat is None else old.min_ess
        if max_draws is None:
            max_draws = min(length + sampling.default_cap(old.chains, min_ess), limits.DRAWS // old.chains)
        goal = sampling.make_goal(
            old.chains,
            min_ess,
            old.max_rhat if max_rhat is None else max_rhat,
            whole("max_draws", max_draws, length + 1, limits.DRAWS),
        )
        run = targets.make_run(basis.structure, self.data, self.method, (basis.seed,), basis.rule, basis.shortcuts)
        run.take_up(self._result.chains, goal)
        sampling.run_until_done(run, goal, basis.precision, progress)
        longer = Sample.of(run, basis, goal)
        return type(self)(longer, announce(longer, progress))

    def latent_times(self, draws: int = 100, *, seed: int = 0) -> "xarray.Dataset":
        """Posterior draws of each person's `onset` and `progression` time, with dimensions (draw, person)."""
        from tsm_jax.output.storage import exports

        return exports.latent_times(self._result, draws, seed)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """An `InferenceData` with ArviZ 0.23, or a `DataTree` with ArviZ 1.

        `log_likelihood` adds that group, which holds one number per draw and person.
        """
        from tsm_jax.output.storage import exports

        return exports.to_arviz(self._result, log_likelihood)


def sample_of(fit: Fit) -> Sample:
    """The plain value behind a Bayesian fit, for the package's own workflows."""
    return fit._result
