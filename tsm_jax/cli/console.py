"""Helpers that print a command's tables and messages, write its files, and load its data and say what was read."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from tsm_jax.cli.job import DataSection, ReportSection
from tsm_jax.data.cohort import Data, doubts, people_in, with_wording, wording
from tsm_jax.data.panels.panel import Panel
from tsm_jax.errors import DataError, listing, printable, warn
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.statement import AnyModel
from tsm_jax.output import files
from tsm_jax.output.formatting import as_text
from tsm_jax.output.report.options import worded

Flags = dict[str, Any]


def show(table: pd.DataFrame) -> None:
    click.echo(as_text(table).to_string(index=False))


def echo_whole(text: str) -> None:
    """Data must not lose a letter to the stream's encoding, as a table for reading may."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        warn(f"The output has letters that {sys.stdout.encoding} lacks, so it is written in UTF-8.")
        click.echo(text.encode("utf-8"), nl=False)
    else:
        click.echo(text, nl=False)


def say(message: str) -> None:
    click.echo(printable(message), err=True)


def write(folder: Path, results: Mapping[str, Any], overwrite: bool, others: Sequence[str] = ()) -> None:
    files.write_all(folder, results, overwrite, others)
    say(f"Wrote {listing(results)} to {folder}.")


def tell(data: Data) -> None:
    doubted = doubts(data)
    for note in data.notes:
        (warn if note in doubted else say)(note)


def load(section: DataSection, model: AnyModel, report: ReportSection | None = None) -> Data:
    data, problems = section.load(for_graph=isinstance(model, Multistate))
    if report is not None:
        data = with_wording(data, worded(wording(data), model, report.names, None))
        data = replace(data, synthetic=data.synthetic or report.synthetic)
    if problems:
        raise DataError(*problems)
    tell(data)
    if data.flow is not None:
        flow = data.flow[data.flow["count"] > 0]
        say(as_text(flow.assign(outcome=flow["outcome"].map(wording(data).named))).to_string(index=False))
    if isinstance(data, Panel):
        say(f"{people_in(data):,} {'synthetic ' * data.synthetic}people, with the findings {listing(data.findings)}.")
        return data
    names = wording(data).states
    states = "{}, {} and {}".format(*names) if all(names) else "states 1, 2 and 3"
    counts = "{:,}, {:,} and {:,}".format(*(people_in(data, data.state == k) for k in (1, 2, 3)))
    say(f"{people_in(data):,} {'synthetic ' * data.synthetic}people: {counts} in {states}.")
    return data
