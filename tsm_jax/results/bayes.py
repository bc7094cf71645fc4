"""The result of a Bayesian fit."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.errors import listing, warn, whole
from tsm_jax.inference import diagnostics
from tsm_jax.inference.driver import Chains, Goal, Run
from tsm_jax.inference.psis import UNRELIABLE_K
from tsm_jax.model import packing
from tsm_jax.results import criteria, influence, requests, sampling
from tsm_jax.results.estimate import Basis, Estimate
from tsm_jax.results.requests import At, Numbers

if TYPE_CHECKING:
    import xarray

_MIN_DRAWS_USED = 1000


class Fit(Estimate):
    """A posterior sample, as made by `fit` or `load`."""

    _interrupted = False

    def __init__(self, basis: Basis, goal: Goal, chains: Chains) -> None:
        super().__init__(basis)
        self.method, self._goal, self._chains, self._draws = chains.sampler, goal, chains, chains.draws
        self._values = self._structure.reported(chains.draws["parameters"].astype(float))
        self._ess, self._r_hat = diagnostics.ess_and_r_hat(self._values)
        self.converged = goal.met(self._ess, self._r_hat) and chains.rule_error <= goal.rule_tolerance
        self.notes = [*chains.notes, *self._convergence_notes()]

    @classmethod
    def _from_run(cls, basis: Basis, run: Run, goal: Goal) -> "Fit":
        fit = cls(replace(basis, rule=run.target.rule), goal, run.chains())
        fit._interrupted = not run.finished
        return fit

    @property
    def divergences(self) -> int:
        """How many NUTS transitions diverged after warm-up."""
        return int(np.sum(self._draws.get("diverging", 0)))

    def _convergence_notes(self) -> list[str]:
        notes, goal, (chains, length, _) = [], self._goal, self._values.shape
        if not self._chains.rule_error <= goal.rule_tolerance:
            remedy = (
                "Use smaller loadings." if self.model.loadings else "Use method='gibbs', which needs no quadrature."
            )
            notes.append(
                f"Not converged: the quadrature may bias estimates by {self._chains.rule_error:.2g} standard "
                f"deviations. {remedy}"
            )
        if not goal.met(self._ess, self._r_hat):
            slow = self._structure.estimated()[~((self._ess >= goal.min_ess) & (self._r_hat <= goal.max_rhat))]
            notes.append(
                f"Not converged after {length:,} draws in each of {chains} chains: the smallest ESS is "
                f"{self._ess.min():.0f} (wanted {goal.min_ess}) and the largest R-hat is {self._r_hat.max():.3f} "
                f"(wanted {goal.max_rhat:g}), in {listing(slow['transition'] + ' ' + slow['term'], 4)}. Do not rely "
                "on these results. Continue with fit.resume(), raise max_draws, or simplify the model."
            )
        if self.divergences:
            notes.append(
                f"{self.divergences:,} of {chains * length:,} NUTS transitions diverged, so part of the posterior may "
                "be missed. Compare with method='gibbs', or tighten the prior on sigma (lam)."
            )
        return notes

    def _used(self) -> np.ndarray:
        """The draws behind curves and criteria, in model units: evenly spaced, and enough to carry `min_ess`."""
        parameters = self._draws["parameters"].astype(float)
        chains, length, _ = parameters.shape
        count = max(_MIN_DRAWS_USED, self._goal.min_ess)
        return parameters[:, np.linspace(0, length - 1, min(length, -(-count // chains))).round().astype(int)]

    def _working_draws(self) -> np.ndarray:
        return self._structure.to_working(np.concatenate(self._used()))

    def _summarise(self, values: np.ndarray, tails: list[float]) -> np.ndarray:
        return np.quantile(values, [0.5, *tails], axis=0)

    def summary(self, *, level: float = 0.95, time_ratios: bool = False) -> pd.DataFrame:
        """transition, term, mean, sd, median, lower, upper, ess_bulk, ess_tail, r_hat.

        Coefficients are on the log-time scale. With `time_ratios`, the table has exp(β) for the
        covariates instead: a ratio of 0.5 halves the time. A fixed sigma has no row.
        """
        table, values = self._structure.estimated(), np.concatenate(self._values)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.exp(values) if time_ratios else values
            table["mean"], table["sd"] = values.mean(axis=0), values.std(axis=0, ddof=1)
            table[["median", "lower", "upper"]] = self._summarise(values, requests.tails(level)).T
        table["ess_bulk"], table["ess_tail"], table["r_hat"] = (
            self._ess,
            diagnostics.ess_tail(self._values),
            self._r_hat,
        )
        for note in self.notes:
            if influence.PRIOR_LED in note:
                warn(note)
        return self._finish_summary(table, time_ratios)

    def _announce(self) -> Self:
        self.notes += influence.prior_led(self)
        return super()._announce()

    def sensitivity(self, times: Numbers | None = None, *, at: At = None, loadings: bool = False) -> pd.DataFrame:
        """Derivatives of posterior means, with no refit: quantity, term, time, mean, setting, derivative, mcse.

        The quantities are the parameters (`onset` or `progression`, with a `term`) and, if `times`
        are given, the risks (`onset_risk`, `progression_risk`, `total_risk`) for `at`. The settings are
        `onset_tau`, `progression_lam`, `onset_beta_scale` and so on. With `loadings`, they include
        the two loadings and their three second derivatives; the first derivatives vanish at zero.
        """
        return influence.derivatives(self, times, at, loadings)

    @cached_property
    def _pointwise(self) -> pd.DataFrame:
        return criteria.pointwise_criteria(self._risks, self.data)

    def criteria(self) -> dict[str, float]:
        """`waic1`, `waic2`, `dic` and `loo`, on the deviance scale: smaller is better."""
        if self._basis.data is None:
            return dict(self._basis.kept["criteria"])
        if doubtful := int(np.sum(self._pointwise["pareto_k"] > UNRELIABLE_K)):
            warn(
                f"LOO may be unreliable: {doubtful:,} people have Pareto k above {UNRELIABLE_K}, so each sways the "
                "fit. Check for outliers."
            )
        return {name: float(self._pointwise[name].sum()) for name in criteria.CRITERIA}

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
        old, length = self._goal, self._values.shape[1]
        if min_ess is None:
            min_ess = (
                min(int(2 * self._ess.min()), limits.MIN_ESS) if self.converged and max_rhat is None else old.min_ess
            )
        if max_draws is None:
            max_draws = min(length + sampling.default_cap(old.chains, min_ess), limits.DRAWS // old.chains)
        goal = sampling.make_goal(
            old.chains,
            min_ess,
            old.max_rhat if max_rhat is None else max_rhat,
            whole("max_draws", max_draws, length + 1, limits.DRAWS),
        )
        target = packing.make_target(self._structure, self.data, self._basis.rule)
        run = Run.continuing(self._chains, target, self._structure.reported, (self._basis.seed,))
        sampling.run_until_done(run, goal, self._basis.precision, progress)
        return Fit._from_run(self._basis, run, goal)._announce()

    def latent_times(self, draws: int = 100, *, seed: int = 0) -> "xarray.Dataset":
        """Posterior draws of each person's `onset` and `progression` time, with dimensions (draw, person)."""
        from tsm_jax.results import exports

        return exports.latent_times(self, draws, seed)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """An `InferenceData` with ArviZ 0.23, or a `DataTree` with ArviZ 1.

        `log_likelihood` adds that group, which holds one number per draw and person.
        """
        from tsm_jax.results import exports

        return exports.to_arviz(self, log_likelihood)
