"""A Bayesian fit's summary, criteria and `converged`, and its warnings of ESS, R-hat, divergences and missed modes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import people_in, survey_of
from tsm_jax.errors import caution, counted, listing
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.diagnostics.psis import UNRELIABLE_K
from tsm_jax.inference.sampling.run import Chains, Goal, Run, Stage
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.quantities.results import sandwich
from tsm_jax.quantities.results.criteria import CRITERIA, pointwise_criteria, refuse_design
from tsm_jax.quantities.results.result import Basis, Result

MIN_DRAWS_USED = 1000
_WILD = 10
"""An SD of this many medians comes from a few draws."""


def evenly_spaced(draws: Any, count: int) -> Any:
    """Of (chains, draws, ...), about so many in all."""
    chains, length = draws.shape[:2]
    return draws[:, np.linspace(0, length - 1, min(length, -(-count // chains))).round().astype(int)]


@dataclass(frozen=True, eq=False)
class Sample(Result):
    goal: Goal
    chains: Chains
    interrupted: bool = False
    adjusts: bool = True
    """Whether the draws are adjusted to a sampling design, if there is one."""

    @classmethod
    def of(cls, run: Run, basis: Basis, goal: Goal) -> "Sample":
        """A run as it stands, with the quadrature rule that it ended on."""
        return cls(
            replace(basis, rule=run.target.rule), goal, run.chains(), interrupted=run.stage is not Stage.FINISHED
        )

    @property
    def method(self) -> str:
        return self.chains.sampler

    @property
    def has_design(self) -> bool:
        return "stretch" in self.memo if self.basis.data is None else survey_of(self.basis.data).has_design

    @property
    def unadjusted(self) -> "Sample":
        """The weighted posterior as it was sampled, which is what priors act on."""
        return replace(self, adjusts=False) if self.adjusts and self.has_design else self

    @property
    def stretch(self) -> sandwich.Stretch | None:
        if self.adjusts and self.has_design and "stretch" not in self.memo:
            self.memo["stretch"] = sandwich.of_posterior(self.basis, np.concatenate(self.unadjusted.parameters))
        return self.memo.get("stretch")

    @property
    def parameters(self) -> np.ndarray:
        """Full vectors in model units, (chains, draws, parameters)."""
        drawn = self.chains.draws["parameters"].astype(float)
        return drawn if self.stretch is None else self.stretch(self.basis, drawn)

    @cached_property
    def values(self) -> np.ndarray:
        """The free parameters in the user's units, (chains, draws, free)."""
        return self.structure.reported(self.parameters)

    @cached_property
    def mixing(self) -> convergence.Mixing:
        return convergence.ess_and_r_hat(self.unadjusted.values)

    @cached_property
    def ess_tail(self) -> np.ndarray:
        return convergence.ess_tail(self.unadjusted.values)

    @property
    def _rule_holds(self) -> bool:
        return self.chains.rule_error <= self.goal.rule_tolerance

    @property
    def converged(self) -> bool:
        return self.goal.met(self.mixing) and self._rule_holds and self.chains.second_mode is None

    @property
    def divergences(self) -> int:
        return int(np.sum(self.chains.draws.get("diverging", 0)))

    def _for_quadrature(self, has_gibbs: bool) -> tuple[str, ...]:
        """A remedy, and any code."""
        if self.basis.precision == "float32":
            return "Use double precision.", "tsm.fit(..., precision='float64')"
        if self.structure.model.loadings:
            return ("Use smaller loadings.",)
        if has_gibbs:
            return "Use the Gibbs sampler, which needs no quadrature.", "tsm.fit(..., method='gibbs')"
        return ("Fix a sigma, or try other laws.",)

    def notes(self) -> list[str]:
        notes, goal, mixing = list(self.chains.notes), self.goal, self.mixing
        chains, length, _ = self.values.shape
        has_gibbs = not beyond_the_paper(self.structure.model, self.basis.data)
        if not self._rule_holds:
            size = f"It may bias estimates by {self.chains.rule_error:.2g} standard deviations."
            notes.append(caution("Not converged: the quadrature is too rough.", size, *self._for_quadrature(has_gibbs)))
        if not goal.met(mixing):
            slow = self.structure.estimated()[~goal.met_by_each(mixing)]
            notes.append(
                caution(
                    f"Not converged after {length:,} draws in each of {chains} chains. Do not rely on these results.",
                    f"The smallest ESS is {mixing.ess.min():.0f} (wanted {goal.min_ess}) and the largest R-hat is "
                    f"{mixing.r_hat.max():.3f} (wanted {goal.max_rhat:g}), in "
                    f"{listing(slow['transition'] + ' ' + slow['term'], 4)}.",
                    "Draw more, or simplify the model.",
                    "fit.resume()  # or raise max_draws (--max-draws)",
                )
            )
        if missed := self.chains.second_mode:
            pooled = np.concatenate(self.values)
            notes.append(
                caution(
                    "Not converged: the draws miss a second mode, so the data allow two explanations.",
                    f"It may hold {missed.weight:.0%} of the posterior "
                    f"({self.differences(np.median(pooled, axis=0), missed.parameters, pooled.std(axis=0))}).",
                    "Rule one out with what you know, or fix a part.",
                    "tsm.Probability(mean=..., sd=...)",
                )
            )
        if self.divergences:
            remedy = "Compare with the Gibbs sampler, or" if has_gibbs else "Give a probability a mean and sd, or"
            notes.append(
                caution(
                    "Part of the posterior may be missed.",
                    f"{self.divergences:,} of {chains * length:,} NUTS transitions diverged.",
                    f"{remedy} tighten the prior on sigma.",
                    *["tsm.fit(..., method='gibbs')"] * has_gibbs,
                    "tsm.AFT(..., lam=1)",
                )
            )
        if self.has_design and self.converged:
            notes += sandwich.notes(self.structure.layout, np.concatenate(self.unadjusted.parameters))
        return notes

    def used(self) -> np.ndarray:
        """The `parameters` behind curves and criteria: evenly spaced, and enough to carry `min_ess`."""
        return evenly_spaced(self.parameters, max(MIN_DRAWS_USED, self.goal.min_ess))

    def working_draws(self) -> np.ndarray:
        return self.structure.to_working(np.concatenate(self.used()))

    def summarise(self, values: np.ndarray, tails: list[float]) -> np.ndarray:
        return np.quantile(values, [0.5, *tails], axis=0)

    def uncertain(self, values: np.ndarray) -> np.ndarray:
        return values

    def central(self, count: int) -> slice:
        return slice(None, None, max(1, len(self.risks.draws) // count))

    def estimates(self, tails: list[float], exponentiate: bool) -> pd.DataFrame:
        table, values = self.structure.estimated(), np.concatenate(self.values)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.exp(values) if exponentiate else values
            moments = np.array([values.mean(axis=0), values.std(axis=0, ddof=1)])
            if exponentiate:  # under a Student-t prior, exp(β) need not have a mean
                moments[:, ~(moments[1] < _WILD * np.median(values, axis=0))] = np.nan
            table["mean"], table["sd"] = moments
            table[["median", "lower", "upper"]] = self.summarise(values, tails).T
        return table.assign(ess_bulk=self.mixing.ess, ess_tail=self.ess_tail, r_hat=self.mixing.r_hat)

    @cached_property
    def pointwise(self) -> pd.DataFrame:
        """For one person of each row, her share of each criterion, and her `pareto_k`."""
        refuse_design(self.has_design)
        return pointwise_criteria(self.risks, self.data)

    @property
    def swaying(self) -> int:
        """How many people sway the fit so much that LOO cannot leave them out reliably."""
        return people_in(self.data, self.pointwise["pareto_k"].to_numpy() > UNRELIABLE_K)

    def criteria(self) -> dict[str, float]:
        refuse_design(self.has_design)
        if self.basis.data is None:
            return dict(self.basis.kept["criteria"])
        return {name: float((survey_of(self.data).count * self.pointwise[name]).sum()) for name in CRITERIA}

    @property
    def has_criteria(self) -> bool:
        return not self.has_design

    def criteria_notes(self) -> list[str]:
        if self.basis.data is None or self.has_design or not self.swaying:
            return []
        return [
            caution(
                "LOO may be unreliable.",
                f"{counted(self.swaying, 'people have')} Pareto k above {UNRELIABLE_K}, so each sways the fit.",
                "Check for outliers.",
            )
        ]
