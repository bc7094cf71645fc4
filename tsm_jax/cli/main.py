"""Declare each command with its own flags and help. Warnings and errors are printed here, and exit codes set."""

import gc
import importlib
import io
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from tsm_jax.cli import options
from tsm_jax.errors import DataError, printable
from tsm_jax.version import __version__

ABORTED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3


def _is_computing() -> bool:
    parallel = sys.modules.get("tsm_jax.inference.runtime.parallel")
    return parallel is not None and parallel.is_abandoned()


def _leave(code: int) -> None:
    """A compiled program cannot be stopped, and Python would wait for it to end."""
    if _is_computing():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)


def _set_up_jax() -> None:
    """Programs are kept in the user's cache folder, unless she says otherwise."""
    from tsm_jax.inference.runtime import cache_guard, devices
    from tsm_jax.workflows.caching import cache_programs

    devices.share_the_gpu()
    cache_programs()
    cache_guard.keep_all()


def _run(action: str, flags: dict[str, Any], module: str = "actions") -> None:
    """Call an action, which returns False if it wrote results that have not converged."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a redirected stream on Windows cannot spell every level
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing and tracing make millions of objects that all stay alive, so collecting often is wasted.
    gc.set_threshold(200_000, 20, 20)
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {printable(message)}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            _set_up_jax()
            done = getattr(importlib.import_module(f"tsm_jax.cli.{module}"), action)(flags)
        except BrokenPipeError:
            raise
        except (DataError, OSError) as error:
            click.echo(f"Error: {printable(error)}", err=True)
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Aborted!", err=True)
            _leave(ABORTED)
    if _is_computing():  # after Ctrl-C
        _leave(NOT_CONVERGED)
    gc.freeze()  # and so is a last collection at exit
    sys.exit(NOT_CONVERGED if done is False else 0)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="tsm")
def main() -> None:
    """Models for screening data: healthy (1), precursor (2) and disease (3), or any graph of states.

    Exit codes: 0 done; 2 bad input or usage; 3 results written but not converged.
    """


@main.command()
@options.laws
@options.data
@options.fitting("em", "lbfgs")
@options.times
@click.option("--shareable", is_flag=True, help="Leave the patient-level data out of fit.nc.")
@click.option("--names", type=options.NAMES, help="The states' names, which the fit keeps.  [default: from --states]")
@click.option("--by", metavar="COL", help="For the report: the covariate whose subgroups get curves.")
def fit(**flags: Any) -> None:
    """Fit one model.

    Prints the summary, and writes summary.csv, cif.csv, criteria.json, fit.nc and report.html;
    with --part, also probabilities.csv; and for a graph, occupancy.csv and sojourn.csv too.
    """
    options.require_inputs(flags, "onset", "progression")
    _run("fit", flags)


@main.command()
@options.data
@click.option("--out", metavar="FILE", type=click.Path(path_type=Path), help="Write one row per person as CSV.")
@options.overwrite
def check(**flags: Any) -> None:
    """Describe a data set and list its problems, without fitting. Some show only once others are mended."""
    options.require_inputs(flags)
    _run("check", flags)


@main.command()
@options.laws
@options.data
@click.option("--pairs", type=options.NAMES, help="Such as lognormal-weibull,gamma-gamma.  [default: the paper's 16]")
@click.option("--without", type=options.NAMES, help="Instead of laws: the model, and it without each of these parts.")
@click.option(
    "--by", type=click.Choice(["waic1", "waic2", "dic", "loo"]), default="waic1", help="Criterion to sort on."
)
@options.fitting()
def compare(**flags: Any) -> None:
    """Rank pairs of laws, or models with and without some parts, by WAIC, DIC and LOO.

    Writes comparison.csv and comparison.png.
    """
    options.require_inputs(flags, *(("onset", "progression") if flags["without"] else ()))
    if flags["without"] and flags["pairs"]:
        raise click.UsageError("Give --pairs or --without, not both.")
    if not flags["without"] and (flags["onset"] or flags["progression"] not in (None, "none")):
        raise click.UsageError("--onset and --progression go with --without. To choose laws, give --pairs.")
    _run("compare", flags)


@main.command()
@options.laws
@options.data
@click.option(
    "--kind",
    type=click.Choice(["confounder", "prior", "derivatives"]),
    default="confounder",
    show_default=True,
    help="Refit over loadings, refit over priors, or differentiate one fit in both.",
)
@click.option(
    "--loadings", type=options.NUMBERS, multiple=True, help="A pair; repeat it.  [default: the paper's seven]"
)
@click.option("--fixed-draw", type=int, metavar="SEED", help="Hold the common cause fixed, as the paper does.")
@click.option("--tau", type=options.NUMBERS, help="Degrees of freedom to try.  [default: 1,4,30]")
@click.option("--lam", type=options.NUMBERS, help="Scales of sigma's prior to try.  [default: 1,3.16,10]")
@click.option("--beta-scale", type=options.NUMBERS, help="Scales of the coefficients' prior to try.")
@click.option("--priors", type=options.NAMES, help="Families to try, as in paper,scaled.")
@options.fitting()
@options.times
@options.at
def sensitivity(**flags: Any) -> None:
    """See how results move with an unobserved common cause, or with the priors.

    Writes summary.csv, cif.csv, curves.png and forest.png; or derivatives.csv.
    """
    options.require_inputs(flags, "onset", "progression")
    of_prior = dict.fromkeys(("tau", "lam", "beta_scale", "priors"), "prior")
    for name, kind in (dict.fromkeys(("loadings", "fixed_draw"), "confounder") | of_prior).items():
        if flags[name] not in (None, ()) and flags["kind"] != kind:
            raise click.UsageError(f"--{name.replace('_', '-')} goes with --kind {kind}.")
    _run("sensitivity", flags)


@main.command()
@click.argument("fit", type=options.FILE)
@click.argument("people", metavar="DATA", type=options.FILE)
@click.option("--times", type=options.NUMBERS, help="Give risks from baseline, at these times.")
@click.option("--ages", is_flag=True, default=None, help="With --times: they are ages, if the fit counts from an age.")
@click.option("--curves", type=options.NAMES, default="onset,progression,total", show_default=True)
@click.option("--id", metavar="COL", help="A column to copy into the result.")
@click.option("--waits", type=options.NUMBERS, help="Give risks this long after each person's own negative tests.")
@click.option(
    "--rule",
    "rules",
    type=options.RULE,
    multiple=True,
    help="Give return intervals; repeat it. state3,5,0.0055,1 means: return after 1 if the risk of state 3 within 5 "
    "is at least 0.0055.",
)
@click.option("--otherwise", type=float, help="With --rule: the interval of those who meet no rule.")
@click.option("--found", type=click.Choice(["refuse", "skip"]), help="With --waits or --rule: people with a finding.")
@options.reading
@click.option("--out", metavar="FILE", type=click.Path(path_type=Path), help="CSV file.  [default: standard output]")
@options.overwrite
def predict(**flags: Any) -> None:
    """Give each person's risks, or her return interval, from a saved fit."""
    given = {name for name, value in flags.items() if value not in (None, ())}
    if len(given & {"times", "waits", "rules"}) != 1:
        raise click.UsageError("Give exactly one of --times, --waits and --rule.")
    if ("rules" in given) != ("otherwise" in given):
        raise click.UsageError("--rule and --otherwise go together.")
    of_any = {"fit", "people", "times", "ages", "curves", "id", *options.OF_THE_FILE, "out", "overwrite"}
    if "ages" in given and "times" not in given:
        raise click.UsageError("--ages goes with --times. A wait counts from each person's last row.")
    if "times" in given and (extra := sorted(given - of_any)):
        raise click.UsageError(f"--{extra[0].replace('_', '-')} goes with --waits or --rule. --times needs no history.")
    _run("predict", flags, "questions")


@main.command()
@click.argument("fit", type=options.FILE)
@click.option("--visits", type=options.NUMBERS, help="Evaluate a schedule with these visit times.")
@click.option(
    "--versus", type=options.NUMBERS, help="With --visits: give the differences from this schedule; '' is none."
)
@click.option("--best", type=options.NUMBERS, help="Find the best schedule for each of these numbers of visits.")
@click.option("--horizon", type=float, help="The end of follow-up. With --best, the time of the last visit.")
@click.option("--start", type=float, help="Follow people who have had no test by this time.  [default: 0]")
@click.option("--mortality", type=options.FILE, help="A life table: ages, and mx, qx, lx or hazard.")
@options.life_table
@click.option("--age", type=float, help="With --mortality or --ages: the age in years at baseline.")
@click.option("--ages", is_flag=True, default=None, help="All times but waits are ages, if the fit counts from an age.")
@click.option("--by-round", is_flag=True, default=None, help="With --visits: break the outcomes down by round.")
@click.option("--attendance", type=float, help="With --visits: the chance of attending each.")
@click.option("--after", type=options.RECALLS, help="With --visits: the time from a finding to the next test.")
@click.option("--discount", type=float, help="With --visits: the rate for each year, such as 0.03.")
@click.option("--disease", type=options.NAMES, help="With --visits: the states that screening should prevent.")
@click.option("--dead", type=options.NAMES, help="With --visits: the states that are deaths; '' for none.")
@click.option("--disease-deaths", type=options.NAMES, help="With --visits: those that are only from the disease.")
@options.unit
@click.option("--min-gap", type=float, help="With --best: the shortest time between visits.")
@click.option("--since", type=float, help="Plan the next visit for someone negative at this time.")
@click.option("--earlier", type=options.NUMBERS, help="With --since: the times of her earlier negative tests.")
@click.option("--waits", type=options.NUMBERS, help="With --since: give the risk of state 3 after these waits.")
@click.option("--threshold", type=float, help="With --since: find the longest wait with a risk under this.")
@click.option("--probability", type=float, help="With --threshold: how sure to be.  [default: 0.95]")
@click.option(
    "--at", type=options.SETTINGS, multiple=True, help="A subgroup; repeat it for several.  [default: the cohort]"
)
@click.option(
    "--out", metavar="DIR", type=click.Path(path_type=Path), help="Write schedule.csv, and with --best schedule.png."
)
@options.overwrite
def schedule(**flags: Any) -> None:
    """Evaluate or optimise screening schedules from a saved fit."""
    given = {name for name, value in flags.items() if value is not None}
    if len(given & {"visits", "best", "since"}) != 1:
        raise click.UsageError("Give exactly one of --visits, --best and --since.")
    needs = {"versus": "visits", "best": "horizon", "min_gap": "best", "waits": "since"}
    needs |= {"earlier": "since"} | dict.fromkeys(options.OF_LIFE_TABLE, "mortality")
    needs |= {} if "ages" in given and "since" not in given else {"age": "mortality"}
    needs |= dict.fromkeys(
        ("by_round", "attendance", "after", "discount", "disease", "dead", "disease_deaths"), "visits"
    )
    for name, other in (needs | {"threshold": "since", "probability": "threshold"}).items():
        if name in given and other not in given:
            raise click.UsageError(f"--{name.replace('_', '-')} needs --{other}.")
    if "since" in given and (extra := sorted(given & {"horizon", "start", "mortality"})):
        raise click.UsageError(f"--{extra[0]} needs --best or --visits.")
    if "since" in given and len(given & {"waits", "threshold"}) != 1:
        raise click.UsageError("--since needs either --waits or --threshold.")
    _run("schedule", flags, "questions")


@main.command()
@click.argument("fit", type=options.FILE)
@click.argument("config", type=options.FILE)
@click.option("--out", required=True, metavar="DIR", type=click.Path(path_type=Path), help="Folder for the results.")
@options.overwrite
def strategies(**flags: Any) -> None:
    """Compare the screening strategies in a TOML file by their costs and effects, under a saved fit.

    Prints the frontier. Writes strategies.csv and outcomes.csv; the draws as costs.csv and effects.csv;
    acceptability.csv and information.csv; and frontier.png and acceptability.png.
    """
    _run("strategies", flags, "questions")


@main.command()
@click.argument("scenario")
@click.option("--n", type=int, help="How many people.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--latent", is_flag=True, help="Also write the true onset and progression times.")
@click.option("--out", required=True, metavar="FILE", type=click.Path(path_type=Path), help="CSV file.")
@options.overwrite
def simulate(**flags: Any) -> None:
    """Write a synthetic cohort.

    SCENARIO is p0-medium, p2-medium, p0-strong, p2-strong, hpv, colonoscopy, mammography; one of the graphs
    bowel, cervix and barretts; or a TOML file.
    """
    _run("simulate", flags)


@main.command()
@click.argument("config", type=options.FILE)
@click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help="Folder for the results.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@click.option("--shard", type=options.SHARD, help="Run part I of N, counting from 1, in a job array.")
@click.option("--dry-run", is_flag=True, help="Print the size and a rough time, and run nothing.")
def grid(**flags: Any) -> None:
    """Run a simulation grid, or resume it.

    Ends by writing results.csv, its summaries and plots.
    """
    if flags["out"] is None and not flags["dry_run"]:
        raise click.UsageError("Give --out DIR, or --dry-run.")
    _run("grid", flags)
