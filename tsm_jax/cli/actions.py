"""Run `tsm fit`, `check`, `compare`, `sensitivity`, `simulate` and `grid`: their files, output and progress."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import tsm_jax as tsm
from tsm_jax.cli import drawing
from tsm_jax.cli.console import Flags, load, say, show, tell, write
from tsm_jax.cli.job import Job, make_job
from tsm_jax.data.cohort import Data, doubts, select
from tsm_jax.data.intervals import reading
from tsm_jax.data.panels.panel import as_panel, transitions
from tsm_jax.data.panels.reading import AS_PANEL
from tsm_jax.errors import DataError, listing, warn
from tsm_jax.fits.estimate import result_of
from tsm_jax.fits.progress import stage
from tsm_jax.inference.optimisers.maximum import METHODS as ML_METHODS
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions
from tsm_jax.model.formulas import matching
from tsm_jax.model.graphs.advancing import refuse_stuck
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.model.statement import probabilities
from tsm_jax.output import disclosure, files
from tsm_jax.output.figures import figure_data
from tsm_jax.output.report.options import Style, style_of
from tsm_jax.output.storage.cohorts import write_cohort
from tsm_jax.quantities.questions import requests

_OF_A_FIT = ["fit.nc", "summary.csv", "cif.csv", "criteria.json", "report.html"]
_OF_A_FIT += ["probabilities.csv", "occupancy.csv", "sojourn.csv"]


def _start(flags: Flags, outputs: list[str], any_law: bool = False) -> tuple[Job, Any, Data, dict[str, Any]]:
    """Check everything that can be checked, the output folder included, before any sampling."""
    job = make_job(flags, any_law)
    model, options = job.model.build(), job.fit.model_dump(exclude_none=True)
    if job.times is not None:
        requests.numbers("times", job.times)
    unused = {"chains", "min_ess", "max_rhat", "max_draws"} if job.fit.method in ML_METHODS else {"starts"}
    if ignored := sorted(unused & options.keys()):
        warn(f"{listing(ignored)} has no effect on this method.")
    data = load(job.data, model, job.report)
    if flags.get("at"):
        matching.settings(bind(model, data, job.fit.missing or "refuse")[0], flags["at"])
    files.prepare(flags["out"], outputs, flags["overwrite"])
    options["progress"] = True
    return job, model, data, {name: value for name, value in options.items() if name not in unused}


def _write_fit(result: Any, job: Job, style: Style, out: Path, shareable: bool, draw: Callable[..., Any]) -> None:
    """The fit itself comes first, so that an interruption does not lose it."""
    result.save(out / "fit.nc", shareable=shareable)
    files.write_csv(out / "summary.csv", summary := result.summary(), overwrite=False)
    drawn = draw(figure_data.for_report(result_of(result), summary, style.wording))
    # The device computes while Python imports. The thread must import nothing, or Ctrl-C could leave it waiting.
    with stage("computing the curves and the criteria", True), ThreadPoolExecutor(1) as pool:
        criteria: Future[Any] = pool.submit(result.criteria if result_of(result).has_criteria else dict)
        from tsm_jax.output.report import html_page

        files.write_csv(out / "cif.csv", cif := result.cif(job.times), overwrite=False)
    files.write_json(out / "criteria.json", criteria.result(), overwrite=False)
    with stage("writing the report", True):
        page = html_page.render(result_of(result), result.notes, summary, cif, result.cif, style, drawn)
    files.write_text(out / "report.html", page, overwrite=False)
    show(summary)
    if probabilities(result.model):
        files.write_csv(out / "probabilities.csv", shares := result.probabilities(), overwrite=False)
        click.echo()
        show(shares)
    if isinstance(result.model, Multistate):
        with stage("computing the time in each state", True):
            files.write_csv(out / "occupancy.csv", result.occupancy(job.times), overwrite=False)
            files.write_csv(out / "sojourn.csv", result.sojourn(), overwrite=False)


def fit(flags: Flags) -> bool:
    job, model, data, options = _start(flags, _OF_A_FIT)
    bound = bind(model, data, job.fit.missing or "refuse")
    style = style_of(*bound, None, None, job.report.by)
    estimate = tsm.fit_ml if job.fit.method in ML_METHODS else tsm.fit
    refuse_stuck(bound[0])  # the report needs curves
    if flags["shareable"]:
        disclosure.refuse_rare_levels(*bound)
    with drawing.helper() as draw, files.together(flags["out"], _OF_A_FIT, flags["overwrite"]) as out:
        _write_fit(result := estimate(model, data, **options), job, style, out, flags["shareable"], draw)
    say(f"{'Converged' if result.converged else 'NOT converged'}. The report is {flags['out'] / 'report.html'}.")
    return result.converged


def _conclude(warned: list[str]) -> None:
    for note in warned:
        warn(note)
    say(f"Nothing is refused, but see the warnings above ({len(warned)})." if warned else "No problems were found.")


def _check_panel(job: Job, model: Multistate, flags: Flags) -> None:
    if flags["out"] is not None:
        raise DataError("--out writes one row per person, which a graph cannot use. Leave it out.")
    data = load(job.data, model)
    show(data.describe())
    click.echo()
    show(transitions(as_panel(data)))
    structure, used = bind(model, data, job.fit.missing or "refuse")
    for remark in (note for note in used.notes if note not in (*data.notes, *doubts(used))):
        say(remark)
    _conclude([*doubts(used), *cautions(structure, used)])


def check(flags: Flags) -> None:
    job = make_job(flags, any_law=True)
    if isinstance(model := job.model.build(), Multistate):
        return _check_panel(job, model, flags)
    data, problems = job.data.load()
    valid = reading.usable(data)
    sound = select(data, valid)
    tell(data)
    if data.flow is not None:
        show(data.flow)
        click.echo()
    if len(sound):
        if problems:
            say(f"The description covers the {len(sound):,} of {len(data):,} rows with a valid interval and state.")
        show(sound.describe())
    # Stand-in intervals let the covariates of the faulty rows be checked too.
    patched = replace(
        data,
        left=np.where(valid, data.left, 0),
        right=np.where(valid, data.right, 1),
        state=np.where(valid, data.state, 2),
    )
    try:
        structure, used = bind(model, patched, job.fit.missing or "refuse")
    except DataError as error:
        raise DataError(*problems, *error.problems) from None
    if problems:
        raise DataError(*problems)
    if flags["out"] is not None:
        for note in write_cohort(flags["out"], data, flags["overwrite"]):
            say(note)
    _conclude([*doubts(used), *cautions(structure, used)])


def compare(flags: Flags) -> bool:
    from tsm_jax.workflows.analyses import comparison

    outputs = ["comparison.csv", "comparison.png"]
    _, model, data, options = _start(flags, outputs, any_law=not flags["without"])
    if flags["without"]:
        models = comparison.without_each(model, flags["without"])
        comparison.check_comparable(models, data, options.get("missing", "refuse"))
    else:
        models = comparison.with_other_laws(model, flags["pairs"])

    def keep(so_far: "comparison.Comparison") -> None:
        files.write_all(flags["out"], {"comparison.csv": so_far.table}, True, outputs)

    result = comparison.run(models, data, flags["by"], options, keep)
    write(flags["out"], {"comparison.csv": result.table, "comparison.png": result.plot()}, overwrite=True)
    names = ["model"] if flags["without"] else ["onset", "progression"]
    show(
        result.table[[*names, "converged", "waic1", "waic2", "dic", "loo", f"{flags['by']}_diff", f"{flags['by']}_se"]]
    )
    return len(result.fits) == len(models) and bool(result.table["converged"].all())


def sensitivity(flags: Flags) -> bool:
    from tsm_jax.workflows.analyses import sensitivity as analyses

    kind = flags["kind"]
    outputs = ["derivatives.csv"] if kind == "derivatives" else ["summary.csv", "cif.csv", "curves.png", "forest.png"]
    job, model, data, options = _start(flags, outputs)
    if kind == "derivatives":
        single = tsm.fit(model, data, **options)
        table = single.sensitivity(job.times, at=flags["at"], loadings=not beyond_the_paper(model, data))
        write(flags["out"], {outputs[0]: table}, flags["overwrite"])
        show(table)
        return single.converged
    given = {name: flags[name] for name in ("loadings", "fixed_draw", "tau", "lam", "beta_scale", "priors")}
    given = {name.replace("priors", "prior"): value for name, value in given.items() if value not in (None, ())}
    variants = (analyses.over_priors if kind == "prior" else analyses.over_loadings)(model, **given)

    def keep(so_far: "analyses.Sensitivity") -> None:
        files.write_all(flags["out"], {"summary.csv": so_far.summary, "cif.csv": so_far.cif}, True, outputs)

    result = analyses.run(variants, data, job.times, flags["at"], options, keep)
    written = {"summary.csv": result.summary, "cif.csv": result.cif, "forest.png": result.plot("forest")}
    if len(result.cif):
        written["curves.png"] = result.plot()
        last = result.cif[result.cif["time"] == result.cif["time"].max()].sort_values("curve", kind="stable")
        show(last[["setting", "converged", "curve", "time", "estimate", "lower", "upper"]])
    write(flags["out"], written, True, outputs)
    return result.cif["setting"].nunique() == len(variants) and bool(result.summary["converged"].all())


def simulate(flags: Flags) -> None:
    out, overwrite = flags.pop("out"), flags.pop("overwrite")
    files.prepare(out.parent, [out.name], overwrite)
    frame = tsm.simulate(**flags)
    files.write_csv(out, frame, overwrite)
    if not (how := frame.attrs.get(reading.AS_VISITS) or frame.attrs.get(AS_PANEL)):
        say(f"Wrote a synthetic cohort of {len(frame):,} people to {out}.")
        return
    how = {name: value for name, value in how.items() if name != "date_format"}
    truncated = " --truncated" * how.pop("truncated")
    say(f"Wrote {len(frame):,} visits of a synthetic cohort of {frame['id'].max():,} people to {out}. Read it with:")
    say(" ".join(f"--{name} {value}" for name, value in how.items()) + truncated)


def grid(flags: Flags) -> bool:
    from tsm_jax.workflows.grid import running

    if flags["dry_run"]:
        click.echo(running.describe(flags["config"], flags["out"]))
        return True
    result = running.grid(flags["config"], flags["out"], scheduler=flags["scheduler"], shard=flags["shard"])
    if result is None:
        say("This shard is done. The last one to finish writes results.csv; so does any later run.")
        return True
    show(result.status)
    say(f"The results are in {flags['out']}.")
    return bool((result.status["converged"] == result.status["fits"]).all())
