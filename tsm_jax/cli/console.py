"""What commands show. Results go to standard output, and everything else to standard error."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import pandas as pd

from tsm_jax.cli.job import DataSection
from tsm_jax.data.cohort import Data, doubts, people_in
from tsm_jax.data.panels.panel import Panel
from tsm_jax.errors import DataError, listing, printable, warn
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.output import files
from tsm_jax.output.formatting import as_text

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


def write(folder: Path, results: Mapping[str, Any], overwrite: bool) -> None:
    for name, result in results.items():
        (files.write_csv if isinstance(result, pd.DataFrame) else files.write_figure)(folder / name, result, overwrite)
    say(f"Wrote {listing(results)} to {folder}.")


def tell(data: Data) -> None:
    doubted = doubts(data)
    for note in data.notes:
        (warn if note in doubted else say)(note)


def load(section: DataSection, model: object) -> Data:
    data, problems = section.load(for_graph=isinstance(model, Multistate))
    if problems:
        raise DataError(*problems)
    tell(data)
    if data.flow is not None:
        say(as_text(data.flow[data.flow["count"] > 0]).to_string(index=False))
    if isinstance(data, Panel):
        say(f"{people_in(data):,} {'synthetic ' * data.synthetic}people, with the findings {listing(data.findings)}.")
        return data
    say(
        "{:,} {}people: {:,}, {:,} and {:,} in states 1, 2 and 3.".format(
            people_in(data), "synthetic " * data.synthetic, *(people_in(data, data.state == k) for k in (1, 2, 3))
        )
    )
    return data
