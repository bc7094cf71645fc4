"""A `Model`'s `fit.risk`: each person's risks of states 2 and 3, given her own run of negative tests."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data.cohort import Data, as_table, doubts_if, history_of, people_in, row_names, select, with_history
from tsm_jax.data.columns.table import match_column
from tsm_jax.errors import DataError, choose, counted, listing, warn
from tsm_jax.inference.runtime import devices
from tsm_jax.model.binding import with_covariates
from tsm_jax.model.checks import admission
from tsm_jax.model.formulas import visit_columns
from tsm_jax.model.formulas.matching import matched
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions import newcomers, requests
from tsm_jax.quantities.questions.extrapolation import check_covariates, check_horizon
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.by_person import bands_of
from tsm_jax.quantities.risks.direct import Risks
from tsm_jax.quantities.risks.screened import Screened


def outcomes_of(structure: Structure) -> list[str]:
    return ["state2", "state3"] if structure.model.progression else ["state2"]


def _unfound(structure: Structure, data: Data, found: str) -> np.ndarray:
    """The people to give risks for."""
    is_alive = newcomers.living(data)
    problems, has_finding = admission.lacking_histories(structure.model, data), is_alive & (data.state > 1)
    if choose("found option", found, ("refuse", "skip")) == "refuse" and has_finding.any():
        problems.append(
            f"{counted(people_in(data, has_finding), 'people have')} a finding already, and so no risk to give: "
            f"{row_names(data)(has_finding)}. Leave them out with found='skip' (--found skip)."
        )
    elif has_finding[is_alive].all():
        problems.append("Everyone has a finding already, so there is no risk to give. Check states=.")
    if problems := problems + newcomers.baseline_problems(structure, data):
        raise DataError(*problems)
    for doubt in doubts_if(data, "risks"):
        warn(doubt)
    return is_alive & ~has_finding


def in_training_terms(structure: Structure, data: Data) -> Data:
    """With only the model's covariates, read as the fit read its own."""
    history = history_of(data)
    tested = np.bincount(history.person, visit_columns.is_test(history, structure.model.symptomatic)) > 0
    of_tests = structure.variables_of([part for part in structure.parts if part.per_test and tested.any()])
    columns = {name: match_column(name, data.covariates.columns) for name in (*structure.personal_variables, *of_tests)}
    if absent := [name for name, column in columns.items() if not column and not visit_columns.among(data, [name])]:
        raise DataError(f"The model needs {listing(absent)}, and these people have no such column. Add it.")
    # What describes a test is of no use for someone who had none, and may be empty.
    anyone = np.where(tested, np.arange(len(data)), tested.argmax())
    unused = [column for name, column in columns.items() if column and name not in structure.personal_variables]
    data = replace(
        data, covariates=data.covariates.assign(**{c: data.covariates[c].iloc[anyone].array for c in unused})
    )
    table, remedy = as_table(data), "Fill it in, or remove these people."
    data, problems = with_covariates(
        data, structure.personal_variables, of_tests, "refuse", structure.model.symptomatic, remedy
    )
    if problems:
        raise DataError(*problems)
    data = replace(data, covariates=matched(structure, table, list(data.covariates.columns)))
    check_covariates(structure, data.covariates)
    if not visit_columns.names(data):
        return data
    history = history_of(data)
    visits = replace(table, frame=history.columns, rows=table.rows[history.person])
    return with_history(data, replace(history, columns=matched(structure, visits, visit_columns.names(data))))


def _values(screened: Screened, risks: Risks, people: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """(draws, people, waits, 2), for states 2 and 3."""
    history, values = screened.history, np.empty((len(risks.draws), len(people), len(waits), 2))
    for done, places, unfound in screened.follow(risks, people):
        if not (finished := history.negatives[people[places]] == done).any():
            continue
        places, unfound = places[finished], unfound.take(finished)
        last = history.time[history.last[people[places]]]
        now = unfound.states(last) if screened.structure.model.symptomatic else None
        if now is not None:
            unfound, now = unfound.without(now.state3), now._replace(state3=0 * now.state3)
        for k, wait in enumerate(waits):
            _, *states = now if now and wait == 0 else unfound.states(last + wait)
            values[:, places, k] = np.stack(states, axis=-1) / np.maximum(unfound.remaining, 1e-300)[..., None]
    return values


@devices.single_threaded_blas()
def table(result: Result, data: Data, waits: np.ndarray, found: str, level: float) -> pd.DataFrame:
    """row, wait, outcome, estimate, lower, upper."""
    structure, tails, outcomes = result.structure, requests.tails(level), outcomes_of(result.structure)
    is_at_risk = _unfound(structure, data, found)
    people = in_training_terms(structure, select(data, is_at_risk))
    if len(people) * len(waits) * len(outcomes) > limits.RESULT_ROWS:
        raise DataError(
            f"The result would pass the limit of {limits.RESULT_ROWS:,} rows. Ask for fewer people or waits."
        )
    screened, risks = Screened.of(structure, people), result.risks.for_work(heavy=len(people) > 1)
    newcomers.check_unit(structure, people)
    check_horizon(structure, screened.history.time.max() + waits)

    def values(draws: np.ndarray, some: np.ndarray) -> np.ndarray:
        both = _values(screened, replace(risks, draws=risks.draws[draws]), some, waits)
        return both[..., : len(outcomes)].reshape(len(draws), len(some), -1)

    each = len(waits) * len(outcomes)
    bands = bands_of(risks.by_person, values, np.zeros(len(people)), each, lambda all_: result.summarise(all_, tails))
    keys = [np.flatnonzero(is_at_risk) + 1, waits, outcomes]
    rows = pd.MultiIndex.from_product(keys, names=["row", "wait", "outcome"]).to_frame(index=False)
    rows[["estimate", "lower", "upper"]] = bands.reshape(3, -1).T
    return rows
