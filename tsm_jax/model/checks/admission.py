"""Refuse data that a `Model` cannot fit, such as those with no events, or with findings that it rules out."""

import numpy as np

from tsm_jax import limits
from tsm_jax.core.likelihoods.course import SENSITIVITIES
from tsm_jax.data.cohort import (
    Data,
    doubts_if,
    faults_if,
    history_of,
    is_truncated,
    own_history,
    row_names,
    survey_of,
)
from tsm_jax.data.history import ALSO_MISSED
from tsm_jax.errors import counted, listing
from tsm_jax.model.scope import follow_up
from tsm_jax.model.statement import Model, probabilities


def has_histories(data: Data | None) -> bool:
    """Whether every test is known."""
    history = None if data is None else own_history(data)
    return history is not None and history.complete


def lacking_histories(model: Model, data: Data) -> list[str]:
    needing = [name for name in (*SENSITIVITIES, "prevalent") if name in probabilities(model)]
    if needing and history_of(data).has_baseline_tests:
        needing = [name for name in needing if name != "prevalent"]
    if not needing or has_histories(data):
        return []
    return [
        f"{listing(needing)} needs each person's whole history: one row per person cannot tell a missed finding, or "
        "who was tested at baseline. Read the visits with tsm.read_visits (--person, --time, --finding)."
        + " Or name the column with the result at baseline as at_baseline= (--at-baseline)."
        * (needing == ["prevalent"])
    ]


def _missed_at_finding(model: Model, data: Data) -> np.ndarray:
    """The people with a negative test at the time of their finding, if the model has no place for that."""
    history, acting = history_of(data), probabilities(model)
    is_negative = (history.finding == 1) | (history.finding == ALSO_MISSED)
    missed = is_negative & (history.time == data.right[history.person])
    of_state2 = acting.get("test_sensitivity", 1)
    of_state3 = 1 if model.symptomatic else acting.get("state3_sensitivity", of_state2)
    is_certain = np.where(data.state == 3, of_state3 == 1, of_state2 == 1)
    return is_certain & (np.bincount(history.person[missed], minlength=len(data)) > 0)


def _impossible(model: Model, data: Data) -> list[str]:
    history, acting, at_baseline = history_of(data), probabilities(model), data.right == 0
    in_state3, prevalent = acting.get("prevalent_state3", 0), "prevalent" in acting
    three_states = model.progression is not None and not model.symptomatic
    faults = [
        (
            at_baseline & (not prevalent),
            "have a finding at baseline, where this model takes everyone to be healthy",
            "Add prevalent=tsm.Probability() (--part prevalent)"
            + (", or read the data with prevalent='exclude'." if history.complete else "."),
        ),
        (
            at_baseline & (data.state == 3) & (prevalent and three_states and in_state3 == 0),
            "are in state 3 at baseline, which prevalent_state3=0 rules out",
            "Leave prevalent_state3 out, and it is estimated.",
        ),
        (
            at_baseline & (data.state == 2) & (in_state3 == 1),
            "are in state 2 at baseline, which prevalent_state3=1 rules out",
            "Leave prevalent_state3 out, and it is estimated.",
        ),
        (
            _missed_at_finding(model, data),
            "have a negative test at the time of their finding, which this model rules out",
            "Add test_sensitivity (--part test_sensitivity); or read the data with ties='worst' in place of test=.",
        ),
        (
            np.zeros(1, bool)
            if history.interval_censored is None
            else history.interval_censored & (not model.symptomatic),
            "have symptoms within an interval, which this model would take for the finding of a test",
            "Give symptomatic=True (--symptomatic).",
        ),
        (
            (history.finding[history.first] == 3) & model.symptomatic,
            "begin with state 3, but with symptomatic=True people join without symptoms",
            " ".join(doubts_if(data, "symptomatic"))
            or "Add an untested row for when each came under observation, or remove those who had symptoms by then. "
            "If times are rounded, read them with ties='ordered' (--ties ordered).",
        ),
        (
            (history.negatives + (data.state > 1) > limits.HISTORY_TESTS)
            & any(name in acting for name in SENSITIVITIES),
            f"have more than the limit of {limits.HISTORY_TESTS} tests",
            "Check their IDs, or keep fewer of their negative tests.",
        ),
    ]
    return [
        f"{counted(who.sum(), 'people ' + what)}: {row_names(data)(who)}. {remedy}"
        for who, what, remedy in faults
        if who.any()
    ]


def without_variance(data: Data) -> list[str]:
    """Why a sampling design gives no variance, if it does not."""
    if not (survey := survey_of(data)).has_design:
        return []
    lonely = (survey.units.per_stratum == 1)[survey.units.stratum[survey.units.of_row]]
    unit = "person" if survey.cluster is None else "cluster"
    if not lonely.any() or (survey.certainty and survey.freedom > 0):
        return []
    if survey.strata is None:
        return [f"There is only one {unit}, so the design gives no variance. Leave out cluster= (--cluster)."]
    remedy = " If it was taken with certainty, read the data with lonely='certainty' (--lonely certainty)."
    return [
        f"A stratum has only one {unit}, and so no variance: {row_names(data)(lonely)}. Merge it with another."
        + remedy * (survey.freedom > 0)
    ]


def _of_survey(model: Model, data: Data) -> list[str]:
    found = without_variance(data)
    if survey_of(data).columns and model.fixed_draw is not None:
        found.append("fixed_draw gives each row one draw, and has no place for counts or a design. Leave it out.")
    return found


def problems(model: Model, data: Data) -> list[str]:
    if not np.any(survey_of(data).total[data.state > 1]):
        return [
            "There are no events: nobody is in state 2 or 3, so there is nothing to fit. Check the coding of the "
            "states."
        ]
    if not np.any(follow_up(model, data) > 0):
        return ["Nobody is seen after baseline, so the data say nothing of onset. Check time= and baseline=."]
    history = own_history(data)
    found = lacking_histories(model, data) + _of_survey(model, data) + faults_if(data, "watches") * model.symptomatic
    if model.loadings and is_truncated(data):
        found.append("Only the paper's model takes loadings, not one with delayed entry. Leave them out.")
    return found + ([] if history is None else _impossible(model, data))
