"""A report's tables, figures, settings and versions, never individual rows. Its fixed text is in `report.html`."""

import platform
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, doubts, people_in, survey_of
from tsm_jax.data.wording import Wording
from tsm_jax.errors import CODE, REMEDY, SIZE, DataError, Note, caution, listing, safe, without_size
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.priors import of_model
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.model.statement import fixed_probabilities, needs_graph, probabilities, regressions
from tsm_jax.model.structure import Structure
from tsm_jax.output import disclosure, small_counts
from tsm_jax.output.figures import data_plots, figure_data, plots, subgroups
from tsm_jax.output.formatting import as_text, number, percent, percentages, rounded
from tsm_jax.output.report import findings, graph_sections
from tsm_jax.output.report.headline import headline
from tsm_jax.output.report.options import Style
from tsm_jax.quantities.checks import flagging, onset_check, progression_check, round_check
from tsm_jax.quantities.natural_history.curves import default_times
from tsm_jax.quantities.natural_history.npmle import npmle, supported_times
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.hazard_ratios import hazard_ratios_of
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.sensitivity.prior_dependence import Dependence, dependence
from tsm_jax.version import __version__

_OPTIMISERS = {"em": "maximum likelihood by accelerated EM", "lbfgs": "maximum likelihood by L-BFGS"}
_HEADINGS = {
    "state1": "State 1",
    "state2": "State 2",
    "state3": "State 3",
    "sd": "SD",
    "se": "SE",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "r_hat": "R-hat",
    "p_value": "p",
}
Curves = Callable[[np.ndarray], pd.DataFrame]
_SMOOTH = 12
"""The fewest times that make a curve."""
_CHECKS = {"rounds": ["findings", "flagged"], "check": ["flagged"], "onset_check": ["flagged"]}
"""With the columns that are left out."""
_CRITERIA = {"waic1": "WAIC-1", "waic2": "WAIC-2", "loo": "PSIS-LOO", "loglik": "Log-likelihood"}


def _holds_numbers(column: pd.Series) -> bool:
    is_count = column.astype(str).str.fullmatch(rf"[\d,]+|{disclosure.HIDDEN}")
    return pd.api.types.is_numeric_dtype(column) or bool(is_count.all())


def _table(frame: pd.DataFrame, wording: Wording) -> dict[str, Any]:
    for name in {"variable", "outcome"} & set(frame.columns):
        frame = frame.assign(**{name: frame[name].map(str).map(wording.named)})
    return {
        "headings": [
            name if name in wording.states else _HEADINGS.get(name, name[:1].upper() + name[1:])
            for name in frame.columns
        ],
        "numeric": [_holds_numbers(column) for _, column in frame.items()],
        "rows": as_text(frame).to_numpy().tolist(),
    }


def _caution(note: str) -> dict[str, Any]:
    """The lines of `errors.caution`. A note about the data, or from an older fit, has only the first."""
    what, *lines = note.split("\n")
    size, remedy, code = ([line.removeprefix(s) for line in lines if line.startswith(s)] for s in (SIZE, REMEDY, CODE))
    others = [line for line in lines if not line.startswith((SIZE, REMEDY, CODE))]
    return {"what": " ".join([what, *others]), "size": " ".join(size), "remedy": " ".join(remedy), "code": code}


def _of_rare_levels(rare: list[str]) -> list[str]:
    what = f"{listing(rare)} has a level with {disclosure.HIDDEN} people, so its figures are left out of this page."
    return [caution(what, "", "Merge that level with another, and fit again.")] * bool(rare)


def _ratios(table: pd.DataFrame, name: str) -> pd.DataFrame:
    bounds = table[["median" if "median" in table else "estimate", "lower", "upper"]].map(lambda each: rounded(each, 3))
    return table[["transition", "term"]].assign(**{name: ["{} ({} to {})".format(*row) for row in bounds.to_numpy()]})


def _cohort_table(data: Data, wording: Wording, rare: list[str]) -> pd.DataFrame:
    table = small_counts.of_cohort(data, rare)
    spreads = table["variable"].map(table[table["statistic"] == "sd"].groupby("variable")["total"].max())
    for name in table.columns[2:]:  # the mean of a centred column is rounding
        table[name] = table[name].mask((table["statistic"] == "mean") & (table[name].abs() < 1e-3 * spreads), 0)
    if wording.age is not None:
        of_time = table["variable"] == "time of last visit"
        table.loc[of_time & (table["statistic"] != "sd"), "total":] += wording.age  # type: ignore[misc]
        table.loc[of_time, "variable"] = "age at last visit"
    names = {f"state{k}": name for k, name in enumerate(wording.states, 1) if name}
    return table.rename(columns=names if len({*names.values(), *table.columns}) == len(names) + table.shape[1] else {})


def _at_few_times(cif: pd.DataFrame, wording: Wording) -> pd.DataFrame:
    """About five: round times or ages, if the curves have them."""
    times, origin = np.unique(cif["time"][cif["time"] > 0]), wording.age or 0
    step = max(1, len(times) // 5)
    chosen = times[step - 1 :: step]
    if step > 1 and np.isfinite(times[-1]):
        ticks = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(origin, origin + times[-1])
        is_round = np.isclose(origin + times[:, None], ticks).any(axis=1)
        chosen = times[is_round] if is_round.sum() >= 3 else chosen
    return cif[cif["time"].isin(chosen)].drop_duplicates(["curve", "time"])


def _to_draw(cif: pd.DataFrame, cif_at: Curves) -> pd.DataFrame:
    """A few times make a table, but no curve."""
    times = np.unique(cif["time"][np.isfinite(cif["time"])])
    return cif_at(np.linspace(0, times[-1], 2 * _SMOOTH + 1)) if len(times) < _SMOOTH and times.any() else cif


def _risk_table(shown: pd.DataFrame, wording: Wording) -> pd.DataFrame:
    wide = shown.assign(risk=percentages(shown)).pivot(index="time", columns="curve", values="risk")
    wide = wide[shown["curve"].unique()]
    if wording.age is not None:  # progression does not run on that clock
        wide = wide.drop(columns="progression", errors="ignore").rename(index=lambda time: time + wording.age)
    wide = wide.rename(columns=lambda curve: plots.curve_title(curve, wording))
    return wide.rename(index="{:g}".format).rename_axis(plots.time_label("onset", wording)).reset_index()


def _in_words(structure: Structure, part: Part, bayesian: bool) -> str:
    stated = regressions(structure.model)[part.name]
    covariates = stated.formula if isinstance(stated.formula, str) else ", ".join(stated.formula or ())
    words = [f"{part.law}{'' if part.time_power else ' link'}, with {covariates or 'no covariates'}"]
    words += [
        f"{name} fixed at {value:g}" for name in part.scalars if (value := getattr(stated, name, None)) is not None
    ]
    words += [f"{term} fixed at {value:g}" for term, value in stated.fixed.items()]
    words += ["by the time since baseline"] * (getattr(stated, "clock", "") == "baseline")
    return "; ".join(words + (of_model.in_words(structure, part) if bayesian else []))


def _settings(result: Result) -> dict[str, str]:
    model, basis, bayesian = result.structure.model, result.basis, isinstance(result, Sample)
    title = str if isinstance(model, Multistate) else str.capitalize  # a graph's names are the user's
    settings = {title(part.name): _in_words(result.structure, part, bayesian) for part in result.structure.parts}
    settings |= {title(name): f"fixed at {value:g}" for name, value in fixed_probabilities(model).items()}
    if model.loadings:
        how = "integrated out" if model.fixed_draw is None else "drawn once and held fixed"
        settings["Common cause"] = f"loadings {model.loadings[0]:g} and {model.loadings[1]:g}, {how}"
    method = get_sampler(result.method).title if bayesian else _OPTIMISERS[result.method]
    shortcuts = "short cuts that may use float32" if basis.shortcuts else "no short cuts"
    settings["Method"] = f"{method}; {basis.precision}, with {shortcuts}; seed {basis.seed}"
    if isinstance(result, Sample):
        standardised = f"time divided by {result.structure.time_scale:.4g}, and continuous columns centred and scaled"
        settings["Prior"] = "the paper's" if model.prior == "paper" else model.prior
        settings["Priors apply to"] = standardised if model.standardize else "the times and columns as given"
        settings["Draws"] = "{} chains of {:,} after warm-up".format(*result.values.shape[:2])
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "blackjax", "numpy"))
    return settings | {"Versions": f"tsm_jax {__version__}, Python {platform.python_version()}, {libraries}"}


def _verdict(result: Result) -> str:
    if not isinstance(result, Sample):
        return "The likelihood has a clear maximum." if result.converged else "No clear maximum was found."
    mixing, goal = result.mixing, result.goal
    return (
        f"The smallest effective sample size is {mixing.ess.min():,.0f} (at least {goal.min_ess:,} wanted), and the "
        f"largest R-hat is {mixing.r_hat.max():.3f} (at most {goal.max_rhat:g} wanted)."
    )


def _dependence(result: Result) -> Dependence | None:
    if not isinstance(result, Sample) or not result.converged:
        return None
    with suppress(DataError):  # its own prior could not be saved
        return dependence(result)
    return None


def _dependence_table(moved: Dependence, wording: Wording) -> pd.DataFrame:
    rows = []
    for row in moved.table.to_dict("records"):
        name, shown = f"{row['quantity']} {row['term']}", number
        if not row["term"]:
            by_time = "" if np.isnan(row["time"]) else f" {wording.by(row['time'], row['quantity'])}"
            name, shown = row["quantity"].replace("_", " ") + by_time, percent
        own = f"{shown(row['estimate'])} ({shown(row['lower'])} to {shown(row['upper'])})"
        rows.append([name, own, shown(row["other"]), round(row["shift"], 2), "yes" if row["matters"] else ""])
    return pd.DataFrame(rows, columns=["quantity", "with this prior", f"with {moved.other}", "shift in SD", "matters"])


def render(
    result: Result,
    notes: list[str],
    summary: pd.DataFrame,
    cif: pd.DataFrame,
    cif_at: Curves,
    style: Style,
    drawn: Callable[[], dict[str, str]] | None = None,
) -> str:
    """`drawn` waits for the images of `figure_data.for_report`, if they are being drawn elsewhere."""
    if cif["time"].max() == default_times(result.structure.horizon)[-1]:  # which may be one person's time
        end = disclosure.last_visit(result.structure, result.data)
        cif = cif if end == cif["time"].max() else cif_at(default_times(end))
    data, curves, wording = result.data, {"Model": _to_draw(cif, cif_at)}, style.wording
    ratios, criteria = result.summary(time_ratios=True), result.criteria() if result.has_criteria else {}
    is_graph = isinstance(result.structure.model, Multistate)
    top = (graph_sections.headline if is_graph else headline)(result, wording)
    rare = disclosure.with_rare_levels(result.structure, data)
    notes = [*notes, *safe(result.criteria_notes()), *map(without_size, top.doubts)]
    if cif["time"].max() > 2 * result.structure.horizon:
        notes.append(Note("The curves go far past the last visit. There they are extrapolation."))
    tables = {
        "summary": summary,
        "risks": _risk_table(few := _at_few_times(cif, wording), wording),
        "headline": pd.DataFrame(top.rows, columns=["quantity", "estimate"]),
    }
    if len(ratios):
        tables["ratios"] = _ratios(ratios, "time ratio")
    tables |= graph_sections.tables(result) if is_graph else {}
    figures = graph_sections.figures(result, np.unique(curves["Model"]["time"]), wording) if is_graph else {}
    if len(hazards := hazard_ratios_of(result, requests.tails(0.95))) and needs_graph(result.structure.model):
        tables["hazard_ratios"] = _ratios(hazards, "hazard ratio")
    tables["cohort"] = _cohort_table(data, wording, rare)
    tables |= {} if data.flow is None else {"flow": small_counts.of_flow(data.flow)}
    if style.by is not None:
        figures["subgroups"] = subgroups.figure(result, style.by, wording)
    if round_check.is_telling(data):
        tables["rounds"] = round_check.check(result, requests.tails(0.95))
    if not beyond_the_paper(result.structure.model, data):
        curves["Nonparametric estimate (NPMLE)"] = npmle(data, supported_times(data), bootstrap=0)
        tables["check"] = progression_check.check(result, requests.tails(0.95))
        if result.converged:
            tables["onset_check"] = onset_check.check(result, requests.tails(0.95))
            if not any(note.startswith(flagging.MISFIT) for note in notes):  # as when saved in format 1
                notes += safe([*onset_check.notes(result), *progression_check.notes(result)])
    risks = findings.of_risks(result, few, wording) or findings.of_risks(result, cif, wording)
    sentences = [*risks, *top.sentences, *findings.of_effects(result, wording, rare)]
    if (moved := _dependence(result)) is not None:
        tables["dependence"] = _dependence_table(moved._replace(table=small_counts.without(moved.table, rare)), wording)
    for name in tables.keys() & _CHECKS:
        tables[name] = small_counts.of_check(tables[name], rare).drop(columns=_CHECKS[name])
    remarks = set(data.notes) - set(doubts(data))
    shown = disclosure.shared_notes((note for note in notes if note not in remarks), rare) + _of_rare_levels(rare)
    figures["curves"] = plots.curves(curves, list(curves)[1:], wording)
    images = {name: plots.image(each) for name, each in figures.items()}
    images |= drawn() if drawn else data_plots.images(figure_data.for_report(result, summary, wording))
    return (
        jinja2.Environment(loader=jinja2.PackageLoader("tsm_jax", "output/report"), autoescape=True, trim_blocks=True)
        .get_template("report.html")
        .render(
            converged=result.converged,
            bayesian=isinstance(result, Sample),
            verdict=_verdict(result),
            model=result.structure.model,
            graph=is_graph,
            parts=probabilities(result.structure.model),
            people=people_in(data),
            weighted=survey_of(data).weights is not None,
            synthetic=data.synthetic,
            wording=wording,
            states=[wording.state(k) for k in (1, 2, 3)],
            short=top.short,
            findings=sentences if result.converged else [],
            by=style.by,
            flag_below=flagging.FLAG_BELOW,
            remarks=disclosure.shared_notes((note for note in notes if note in remarks), rare),
            notes=[_caution(wording.named(note)) for note in shown],
            tables={name: _table(small_counts.without(table, rare), wording) for name, table in tables.items()},
            figures=images,
            criteria={_CRITERIA.get(name, name.upper()): number(value) for name, value in criteria.items()},
            settings=_settings(result),
            truncated=len(summary) > figure_data.MAX_PANELS,
        )
    )
