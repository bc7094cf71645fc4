"""Flags that commands share, and the parsing of values such as `--part`. Unset ones are left to the config file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class Parsed(click.ParamType):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not of the form {self.name}.", param, ctx)


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _assignments(text: str) -> dict[str, str]:
    pairs = {(name.strip(), value.strip()): None for name, value in (item.rsplit("=", 1) for item in _items(text))}
    if len(settings := dict(pairs.keys())) < len(pairs):
        raise click.BadParameter(f"{text!r} gives one name two values. For several subgroups, repeat --at.")
    return settings


def _states(text: str) -> dict[str, int | str]:
    """Numbers, or the names of a graph's states."""
    return {finding: int(state) if state.isdecimal() else state for finding, state in _assignments(text).items()}


def _either(text: str) -> dict[str, list[str]]:
    return {label: [each.strip() for each in members.split("|")] for label, members in _assignments(text).items()}


def _recalls(text: str) -> dict[str, float | None]:
    return {finding: None if wait == "none" else float(wait) for finding, wait in _assignments(text).items()}


def _shard(text: str) -> tuple[int, int]:
    index, count = map(int, text.split("/"))
    return index, count


def _part(text: str) -> tuple[str, float | dict[str, Any]]:
    """A name, and what a config would give it."""
    stated, tilde, formula = text.partition("~")
    name, equals, value = stated.partition("=")
    mean, plus_minus, sd = value.replace("±", "+-").replace("+/-", "+-").partition("+-")
    if equals and not plus_minus:
        if tilde:
            raise ValueError("a fixed part has no formula")
        return name.strip(), float(value)
    prior = {"mean": float(mean), "sd": float(sd)} if equals else {}
    return name.strip(), prior | ({"formula": formula.strip()} if tilde else {})


def _rule(text: str) -> tuple[str, float, float, float]:
    outcome, wait, risk, interval = _items(text)
    return outcome, float(wait), float(risk), float(interval)


RULE = Parsed("outcome,wait,risk,interval", _rule)
PART = Parsed("name [= mean +- sd] [~ formula], or name = number", _part)
NAMES = Parsed("a,b", _items)
NUMBERS = Parsed("1,2.5", lambda text: [float(item) for item in _items(text)])
SETTINGS = Parsed("name=value,...", _assignments)
STATES = Parsed("finding=state,...", _states)
EITHER = Parsed("label=finding|finding,...", _either)
POSITIVE = Parsed("finding,... or finding=state,...", lambda text: STATES(text) if "=" in text else _items(text))
RECALLS = Parsed("finding=time|none,...", _recalls)
SHARD = Parsed("I/N", _shard)


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


file_format = together(
    click.option("--encoding", help="Text encoding, where the file leaves it open."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, where the file leaves it open."),
    click.option("--sheet", help="Excel sheet."),
)

OF_THE_FILE = ("encoding", "decimal", "sheet")
OF_LIFE_TABLE = ("sex", "year", "life_table_unit", "per", *OF_THE_FILE)
life_table = together(
    click.option("--sex", help="Life table: which to take, such as female."),
    click.option("--year", help="Life table: which to take, such as 2019 or 2020-2022."),
    click.option("--life-table-unit", help="Life table: its rates are per year, month, week or day.  [default: year]"),
    click.option("--per", type=float, help="Life table: its risks are per so many people, such as 1000."),
    file_format,
)

unit = click.option("--unit", help="What the cohort's times are in: years, months, weeks or days. Dates give years.")
reading = together(
    click.option("--left", metavar="COL", help="Column with the last negative visit."),
    click.option("--right", metavar="COL", help="Column with the visit of the finding."),
    click.option("--state", metavar="COL", help="Column with the state found."),
    click.option("--states", type=STATES, help="Findings to states, as in normal=1,CIN2=2,CIN3+=3."),
    click.option("--person", metavar="COL", help="Visit history: the person's ID; site,id for a compound one."),
    click.option("--time", metavar="COL", help="Visit history: the time or date; 'date_*' if wide."),
    click.option("--finding", metavar="COL", help="Visit history: the finding; 'result_*' if wide."),
    click.option("--ignore", type=NAMES, help="Visit history: findings to leave out, such as death."),
    click.option("--untested", type=NAMES, help="Visit history: findings that mean seen but not tested, such as exit."),
    click.option("--truncated", is_flag=True, default=None, help="Visit history: only first-test negatives joined."),
    click.option("--ends", type=NAMES, help="Visit history: findings that end follow-up, such as death."),
    click.option("--dead", type=NAMES, help="Visit history: findings that are deaths; '' for none."),
    click.option("--events", type=SETTINGS, help="Visit history: columns of times, as in dx_age=cancer,exit_age=exit."),
    click.option("--linked", metavar="FILE", help="Visit history: a second table of events, with the same IDs."),
    click.option("--positive", type=POSITIVE, help="Visit history: screens that a diagnosis must confirm."),
    click.option("--window", type=float, help="Visit history: the longest time from a screen to its diagnosis."),
    click.option("--test", metavar="COL", help="Visit history: tells apart several tests at one time."),
    click.option("--ties", type=click.Choice(["refuse", "ordered", "worst"]), help="Visit history: rows at one time."),
    click.option("--interval-censored", type=NAMES, help="Visit history: symptoms at some time since the row before."),
    click.option("--confirmed", metavar="COL", help="For a graph: true where the finding is the true state."),
    click.option("--either", type=EITHER, help="For a graph: vague findings, as in 'abnormal=cin2|cin3'."),
    click.option("--start", metavar="COL", help="For a graph: the start of each row's interval, with --time its stop."),
    click.option("--entry", metavar="COL", help="Column with the time at which each person joined."),
    click.option(
        "--at-baseline", metavar="COL", help="Column with the result at baseline: 1, 0, or empty for no test."
    ),
    click.option("--baseline", metavar="COL|TIME", help="Where time starts.  [default: the first visit, or 0]"),
    click.option(
        "--prevalent",
        type=click.Choice(["refuse", "exclude", "keep"]),
        help="Visit history: people abnormal at baseline.",
    ),
    unit,
    click.option("--date-format", help="Such as %d/%m/%Y; or excel, sas, stata, r, or numbers."),
    file_format,
)

data = together(
    click.argument("path", metavar="DATA", type=FILE, required=False),
    click.option("--config", type=FILE, help="TOML file of settings; flags override it."),
    reading,
    click.option("--ages/--no-ages", default=None, help="Whether the times are ages.  [default: if they look so]"),
    click.option("--screened", metavar="COL", help="Table by round, with --time: the number screened."),
    click.option("--found", metavar="COL", help="Table by round: the number that the screen found."),
    click.option("--interval", metavar="COL", help="Table by round: the number with symptoms before the next."),
    click.option("--follow-up", type=float, help="Table by round: the time followed after the last."),
    click.option("--groups", type=NAMES, help="Table by round: the columns that tell arms or age groups apart."),
    click.option("--count", metavar="COL", help="Column with how many people each row or history stands for."),
    click.option("--weights", metavar="COL", help="Column with sampling weights."),
    click.option("--cluster", metavar="COL", help="Column with clusters, such as clinics; region,clinic if nested."),
    click.option("--strata", metavar="COL", help="Column with the strata of the sampling."),
    click.option("--lonely", type=click.Choice(["refuse", "certainty"]), help="A stratum with only one cluster."),
    click.option("--graph", help="A ready-made graph: bowel, cervix or barretts. Draw your own in a --config."),
    click.option("--covariates", type=NAMES, help="Columns to use in both transitions, or in the first of a --graph."),
    click.option("--formula", help="Formula for both transitions, as in 'age + C(site)'."),
    click.option("--onset-formula", help="Formula for onset alone."),
    click.option("--progression-formula", help="Formula for progression alone."),
    click.option(
        "--part",
        "parts",
        type=PART,
        metavar="PART",
        multiple=True,
        help="Add a probability; repeat it. 'prevalent' estimates it, 'prevalent ~ age' with covariates, "
        "'test_sensitivity = 0.8 +- 0.05 ~ kind' with a Beta prior too, and 'test_sensitivity = 0.8' fixes it. "
        "The others are state3_sensitivity, prevalent_state3, immune and indolent.",
    ),
    click.option("--symptomatic", is_flag=True, default=None, help="State 3 shows itself when it starts."),
    click.option("--missing", type=click.Choice(["refuse", "drop"]), help="People with a missing covariate."),
)

laws = together(
    click.option("--onset", metavar="LAW", help="exponential, weibull, loglogistic, lognormal, gamma or gengamma."),
    click.option("--progression", metavar="LAW", help="The same choices, or none for two states."),
)

overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results.")
times = click.option("--times", type=NUMBERS, help="Times of the curves.")
at = click.option("--at", type=SETTINGS, help="Covariates to fix; the others are averaged over the cohort.")
SAMPLERS = ("auto", "nuts", "gibbs", "gibbs-plain")


def fitting(*methods: str) -> Decorator:
    return together(
        click.option("--method", type=click.Choice([*SAMPLERS, *methods]), help="[default: auto]"),
        click.option(
            "--standardize/--no-standardize", default=None, help="Put the priors on standardised units.  [default: yes]"
        ),
        click.option(
            "--prior",
            type=click.Choice(["paper", "scaled"]),
            help="Give paper only to reproduce the paper.  [default: scaled]",
        ),
        click.option("--seed", type=int, help="[default: 0]"),
        click.option("--chains", type=int, help="[default: 4]"),
        click.option("--min-ess", type=int, help="Bulk ESS to reach.  [default: 1000]"),
        click.option("--max-rhat", type=float, help="R-hat to reach.  [default: 1.01]"),
        click.option("--max-draws", type=int, help="Cap on draws per chain."),
        click.option("--precision", type=click.Choice(["auto", "float64", "float32"]), help="[default: auto]"),
        click.option(
            "--shortcuts/--no-shortcuts",
            default=None,
            help="Turn the numerical short cuts off to check a result. That is far slower.  [default: on]",
        ),
        click.option(
            "--out", required=True, metavar="DIR", type=click.Path(path_type=Path), help="Folder for the results."
        ),
        overwrite,
    )


def require_inputs(flags: dict[str, Any], *names: str) -> None:
    """Without a config file, these flags are needed."""
    names = () if flags["graph"] else names
    missing = ["DATA" if name == "path" else f"--{name}" for name in ("path", *names) if flags[name] is None]
    if missing and flags["config"] is None:
        raise click.UsageError(f"Give {' and '.join(missing)}, or a --config file that does.")
