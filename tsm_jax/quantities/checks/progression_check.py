"""`fit.check_fit` on which findings are already state 3, and its warning.

Given the interval in which onset fell, a finding is state 3 with probability P₃ / (P₂ + P₃). How
that share changes with the interval's length is nearly all that the data say about progression.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.data.cohort import Data, row_names, select, survey_of, weighed
from tsm_jax.data.wording import BY_LENGTH
from tsm_jax.errors import caution
from tsm_jax.inference.runtime import devices
from tsm_jax.model.packing.distinct import Distinct, distinct
from tsm_jax.quantities.checks.binning import binned, by_covariate
from tsm_jax.quantities.checks.flagging import FLAG_BELOW, MISFIT, worst_failure
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks import elementwise
from tsm_jax.quantities.risks.direct import Risks

_DRAWS = 500
_EVERYONE, _SAMPLE = 2048, 256
_CELLS = 1 << 21


def _chances(risks: Risks, found: Data) -> Iterator[tuple[slice, np.ndarray]]:
    """Of state 3, as (draws, people), for some of these people at a time."""
    designs, scale = risks.structure.encode(found.covariates, row_names(found)), risks.structure.time_scale
    left, width, step = found.left / scale, (found.right - found.left) / scale, _CELLS // len(risks.draws)
    for part in (slice(start, start + step) for start in range(0, len(found), step)):
        times = risks.times(risks.draws, [design[:, part] for design in designs])
        with devices.precision(risks.precision):
            state2, state3 = (
                elementwise.log_finding(*times, left[part], width[part], advanced, risks.loadings, risks.rule)
                for advanced in (False, True)
            )
        yield part, special.expit(state3 - state2)


def _binomial(rng: np.random.Generator, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """By inversion. NumPy's own draws by rejection, so that a tiny change in one chance alters all later counts."""
    from scipy.stats import binom  # slow to import

    return binom.ppf(1 - rng.random(chance.shape), trials, chance)


def _by_person(risks: Risks, merged: Distinct, members: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The mean, the variance and a replicate of the number in state 3, each (draws, groups)."""
    totals = np.zeros((3, len(risks.draws), members.shape[1]))
    for part, chance in _chances(risks, merged.data):
        counts, drawn = merged.weights[part].round().astype(int), (rng.random(chance.shape) < chance).astype(int)
        drawn[:, counts > 1] = rng.binomial(counts[counts > 1], chance[:, counts > 1])
        totals += np.array([counts * chance, counts * chance * (1 - chance), drawn]) @ members[part]
    return totals


def _by_group(risks: Risks, found: Data, merged: Distinct, members: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same, where a design or the number of people rules that out.

    Everyone is computed under the mean draw, and a sample shows how the expected numbers vary over the others.
    A replicate is a binomial share, of as many people as give it the right variance.
    """
    central, weights = risks.draws.mean(axis=0, keepdims=True), merged.weights[:, None] * members
    (chance,) = np.hstack([each for _, each in _chances(replace(risks, draws=central), merged.data)])
    place_in_group = np.min(np.where(members, np.cumsum(members, axis=0), np.inf), axis=1)
    sample = np.argsort(place_in_group, kind="stable")  # small groups have their share of it
    sample = sample[: risks.enough(_SAMPLE, len(sample))]
    moved = np.hstack([each for _, each in _chances(risks, select(merged.data, sample))]) @ weights[sample]
    size, variance = weights.sum(axis=0), (chance * (1 - chance)) @ weights
    share = np.clip(chance @ weights / size * moved / (chance[sample] @ weights[sample] + 1e-300), 0, 1)
    residuals = ((merged.data.state == 3) - chance)[merged.kind, None] * members[merged.kind]
    variance = variance * survey_of(found).inflation(residuals, variance, found.state == 3) + 1e-9
    people = np.maximum(np.round(size**2 * share * (1 - share) / variance), 1).astype(int)
    return np.array(np.broadcast_arrays(size * share, variance, size * _binomial(rng, people, share) / people))


def _work_out(result: Result, tails: list[float]) -> pd.DataFrame:
    structure, found = result.structure, weighed(select(result.data, result.data.state > 1))
    survey, merged = survey_of(found), distinct(structure.model, found)
    by_length, _ = binned(found.right - found.left, found.right - found.left, survey.count, 5)
    groupings = [(BY_LENGTH, by_length.remove_unused_categories()), *by_covariate(structure, found)]
    labels = [(name, group) for name, grouping in groupings for group in grouping.categories]
    table = pd.DataFrame(labels, columns=["variable", "group"])
    members = np.hstack([g.codes[merged.rows, None] == np.arange(len(g.categories)) for _, g in groupings])

    # With a common cause, a finer rule than the fit's own would take longer than the fit.
    risks = result.risks if result.risks.loadings else result.risks.for_work(heavy=True)
    rng = np.random.default_rng(result.basis.seed)
    risks = replace(risks, draws=risks.draws[:: max(1, len(risks.draws) // _DRAWS)])
    if survey.has_design or risks.enough(_EVERYONE, len(members)) < len(members):
        expected, variance, replicated = _by_group(risks, found, merged, members, rng)
    else:
        expected, variance, replicated = _by_person(risks, merged, members, rng)
    size, observed = merged.weights @ members, (merged.weights * (merged.data.state == 3)) @ members
    table["findings"] = (np.bincount(merged.kind, survey.count) @ members).round().astype(int)
    table["observed"], table["expected"] = observed / size, result.summarise(expected / size, tails)[0]
    table[["lower", "upper"]] = np.quantile(result.uncertain(replicated / size), tails, axis=0).T
    # Pearson's discrepancy for the data and for a replicate, under each draw.
    excess = result.uncertain(((replicated - expected) ** 2 - (observed - expected) ** 2) / (variance + 1e-9))
    which = np.repeat(np.arange(len(groupings)), [len(grouping.categories) for _, grouping in groupings])
    p_values = [np.mean(np.heaviside(excess[:, which == k].sum(axis=1), 1)) for k in range(len(groupings))]
    table["p_value"] = np.array(p_values)[which]
    table["flagged"] = table["p_value"] < FLAG_BELOW
    return table


def check(result: Result, tails: list[float]) -> pd.DataFrame:
    """variable, group, findings, observed, expected, lower, upper, p_value, flagged."""
    return result.remembered(f"progression check {tails}", lambda: _work_out(result, tails))


def notes(result: Result) -> list[str]:
    if (row := worst_failure(check(result, requests.tails(0.95)))) is None:
        return []
    return [
        caution(
            f"{MISFIT} the share of state 3 by {row['variable']}. Schedules and waits rest on that share.",
            f"It is {row['observed']:.0%} of the findings where that is {row['group']}, against "
            f"{row['expected']:.0%} expected.",
            "Try another progression law or formula, and look at the check.",
            "fit.check_fit()",
        )
    ]
