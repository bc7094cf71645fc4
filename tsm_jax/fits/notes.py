"""Choose which checks run after a fit, and issue their warnings as `fit.notes`. Each check words its own."""

from tsm_jax.errors import Note, safe, warn
from tsm_jax.fits.progress import stage
from tsm_jax.model.checks.cautions import cautions
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.quantities.checks import onset_check, panel_check, progression_check, round_check, trade_offs
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.sensitivity import prior_share, prior_warning

_UNCHECKED = (
    "Interrupted before the checks of fit and of the prior were done. See fit.check_fit() and fit.prior_dependence()."
)


def _of_fit(result: Result) -> list[str]:
    if isinstance(result.structure.model, Multistate):
        of_prior = prior_share.notes(result) if isinstance(result, Sample) else []
        return [*(of_prior or trade_offs.notes(result)), *panel_check.notes(result)]
    if beyond_the_paper(result.structure.model, result.data):
        return [*trade_offs.notes(result), *round_check.notes(result)]
    return [*onset_check.notes(result), *progression_check.notes(result), *round_check.notes(result)]


def _of_checks(result: Result, progress: bool | None) -> list[str]:
    """They would say little of a fit that has not converged, and Ctrl-C must not lose one that has."""
    if not result.converged or (isinstance(result, Sample) and result.interrupted):
        return []
    try:
        with stage("checking the fit against the data", progress):
            of_fit = _of_fit(result)
        if not isinstance(result, Sample):
            return of_fit
        with stage("checking how much the prior matters", progress):
            return of_fit + prior_warning.notes(result)
    except KeyboardInterrupt:
        result.memo["checks interrupted"] = True
        return [_UNCHECKED]


def was_interrupted(sample: Sample) -> bool:
    """Whether Ctrl-C came during its sampling or its checks."""
    return sample.interrupted or "checks interrupted" in sample.memo


def announce(result: Result, progress: bool | None) -> list[str]:
    """Warn of every doubt about a fresh result. Returns them, after the notes that the data came with."""
    of_result, named = safe([*result.notes(), *_of_checks(result, progress)]), result.structure.wording.named
    doubts = [
        Note(named(note), named(note.shared)) for note in safe(cautions(result.structure, result.data) + of_result)
    ]
    for doubt in doubts:
        warn(doubt)
    return [*result.data.notes, *doubts]
