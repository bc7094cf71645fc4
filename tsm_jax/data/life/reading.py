"""`tsm.read_life_table`: choose a sex and period, and turn a published table's mx, qx or lx into yearly hazards."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import RowNames, Table
from tsm_jax.data.formats.sources import Source, open_cells
from tsm_jax.data.life import closing, layout
from tsm_jax.data.life.plausibility import OLDEST, from_age, implausible, of_published, refuse_impossible
from tsm_jax.data.life.table import CERTAIN_DEATH, LifeTable
from tsm_jax.data.wording import IN_A_YEAR, Wording
from tsm_jax.errors import DataError, choose, listing, warn, within

_OF_UNCERTAINTY = re.compile(
    r"(?<![a-z])(upper|lower|low|high|lo|hi|[lu]cl|ci|se|sd|stderr|error|var|variance)(?![a-z])"
)
_ADULT = 40
_SPARSE_FROM = 95
"""From this age on, a published rate may be empty or 0 because nobody was left to die."""


def _chosen(entries: pd.DataFrame, key: str, given: object) -> pd.DataFrame:
    options = list(entries[key].unique())
    if given is None:
        if len(options) > 1 and entries.duplicated(["measure", "age"]).any():  # a cohort's years advance with its age
            raise DataError(
                f"The life table has more than one {key}: {listing(map(repr, options))}. Choose with "
                f"tsm.read_life_table(table, {key}=) (--{key})."
            )
        return entries
    if options == [""]:
        raise DataError(f"The life table does not say which {key} it is for. If it is the right one, leave out {key}.")
    wanted = layout.plain(given)
    wanted = wanted if wanted in options or key != "sex" else layout.sex_in(wanted)
    if wanted not in options or not wanted:
        raise DataError(f"Unknown {key} in the life table: {given!r}. It has {listing(map(repr, options), 20)}.")
    return entries[entries[key] == wanted]


def _rows(entries: pd.DataFrame) -> RowNames:
    return RowNames(np.arange(1, len(entries) + 1), entries["line"].to_numpy(), "line")


def _with_bands(entries: pd.DataFrame) -> pd.DataFrame:
    """One column's entries in order of age, with `start` and `end`."""
    bands = [layout.band_of(cell) for cell in entries["age"]]
    if (unread := np.array([band is None for band in bands])).any():
        raise DataError(
            f"In the life table, the age cannot be read in {_rows(entries)(unread, entries['age'])}. Write it as 50, "
            "50-54 or 85+, and remove rows of totals."
        )
    starts, ends = np.array(bands, float).T
    entries = entries.assign(start=starts, end=ends).sort_values("start")
    if (repeated := entries["start"].duplicated()).any():
        raise DataError(
            f"The life table has age {entries['start'][repeated].iloc[0]:g} more than once. Keep one population, or "
            "call the column that tells them apart sex or year, and choose with that argument."
        )
    slack = (entries["start"].shift(-1) - entries["end"]).dropna()
    if not slack.between(0, 1).all():
        band = entries["age"][slack.index[~slack.between(0, 1)][0]]
        raise DataError(f"In the life table, the next row does not begin where {band!r} ends. Give every age once.")
    return entries


def _values(entries: pd.DataFrame, decimal: str, per: float | None) -> pd.Series:
    """One column's, by the age at which each band starts."""
    measure, name = entries["measure"].iloc[0], entries["heading"].iloc[0]
    table = Table(pd.DataFrame({name: entries["cell"].to_numpy(object)}), _rows(entries), decimal, decimal_given=True)
    values, bad = cells.numbers(table, name)
    if bad.any():
        raise DataError(f"In the life table: {cells.unreadable(table, name, bad)}")
    most = {"hazard": CERTAIN_DEATH, "mx": CERTAIN_DEATH, "qx": 1}.get(measure, np.inf)
    values = values if most == np.inf else values / (per or entries["per"].iloc[0])
    while len(values) > 1 and entries["start"].iloc[len(values) - 1] >= _SPARSE_FROM and not values[-1] > 0:
        values = values[:-1]
    if (empty := np.isnan(values)).any():
        raise DataError(f"In the life table, {name!r} is missing in {table.rows(empty)}. Fill it in.")
    if (wrong := (values < 0) | (values > most)).any():
        raise DataError(
            f"In the life table, {name!r} is outside 0 to {most:g} in {table.rows(wrong, values)}. If it is per 100, "
            "1,000 or 100,000 people, give that number as per= in tsm.read_life_table (--per)."
        )
    return pd.Series(values, entries["start"].to_numpy()[: len(values)])


def _widths(bands: pd.DataFrame) -> np.ndarray:
    """The last band is as wide as it says, or as the one before. An open one's qx is for a year."""
    starts, ends = bands["start"].to_numpy(), bands["end"].to_numpy()
    widths = np.diff(starts)
    if np.isnan(ends).all() and np.any(np.diff(widths) < 0):
        raise DataError(
            f"The life table skips ages after {starts[np.argmax(np.diff(widths) < 0)]:g}. Give a row for every year "
            "of age, or write bands as 50-54."
        )
    if len(starts) == 1 or ends[-1] == np.inf:
        return np.append(widths, 1)
    return np.append(widths, widths[-1] if np.isnan(ends[-2:]).any() else ends[-1] - ends[-2])


class _Columns:
    """The columns of one population, by measure. Each is checked only if it is used."""

    def __init__(self, entries: pd.DataFrame, decimal: str, per: float | None) -> None:
        self._entries, self._decimal, self._per = dict(iter(entries.groupby("measure"))), decimal, per

    def __contains__(self, measure: str) -> bool:
        return measure in self._entries

    def bands(self, measure: str) -> pd.DataFrame:
        if (count := self._entries[measure]["place"].nunique()) > 1:
            raise DataError(
                f"The life table has {count} columns of {measure}, and does not say whose they are. Give "
                "tsm.read_life_table the file itself, with its titles, and sex=; or keep one population's columns."
            )
        return _with_bands(self._entries[measure])

    def __getitem__(self, measure: str) -> pd.Series:
        return _values(self.bands(measure), self._decimal, self._per)

    def at(self, measure: str, age: float) -> float:
        """NaN unless the table gives it."""
        try:
            bands = self.bands(measure)
            return float(_values(bands[bands["start"] == age], self._decimal, self._per).iloc[0])
        except (DataError, LookupError):
            return np.nan

    def leading(self) -> str:
        """The measure to take the hazards from. Rates are safer than qx where bands are wide."""
        yearly = "qx" in self and bool(np.all(np.diff(self.bands("qx")["start"]) == 1))
        for measure in ("hazard", *["qx"] * yearly, "mx", "qx", "lx"):
            if measure in self:
                return measure
        raise DataError("The life table has no risks of death. It needs a column mx, qx, lx or hazard.")


def _from_chances(columns: _Columns, measure: str) -> LifeTable:
    values = columns[measure]
    given = values.to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        chances = given if measure == "qx" else 1 - np.append(given[1:], 0) / given
        hazards = np.minimum(-np.log1p(-chances) / _widths(columns.bands(measure)[: len(values)]), CERTAIN_DEATH)
    if not np.all(hazards >= 0):
        raise DataError("In the life table, lx rises with age. It must be the number who are still alive.")
    return LifeTable(values.index.to_numpy(float), hazards)


def _hazards(columns: _Columns, in_a_year: float) -> tuple[LifeTable, list[str]]:
    if (measure := columns.leading()) in ("hazard", "mx"):
        rates = columns[measure]
        ages = rates.index.to_numpy(float)
        table = LifeTable(ages / (in_a_year if ages[-1] > OLDEST else 1), in_a_year * rates.to_numpy())
    elif in_a_year != 1:
        raise DataError(
            f"unit is for rates, and this life table gives {measure}. Leave it out, and give ages in years."
        )
    else:
        table = _from_chances(columns, measure)
    last = table.times[-1]
    is_open = measure == "lx" or columns.bands(measure)["end"].iloc[len(table.times) - 1] == np.inf
    if measure == "qx" and is_open and table.hazards[-1] < CERTAIN_DEATH and np.diff(table.times).max(initial=1) > 1:
        return table, [
            "In the life table, qx is under 1 in the open band, so it seems to be for one year. It is taken to be for "
            f"the whole band, which is up to {np.diff(table.times).max():g} times too low. If so, call it mx."
        ]
    if table.hazards[-1] < CERTAIN_DEATH and not (measure == "mx" and (is_open or columns.at("qx", last) == 1)):
        return table, []
    rate = in_a_year * columns.at("mx", last)  # in a band that nobody leaves, it is one over the life expectancy
    return closing.close(table, 1 / rate if rate > 0 else columns.at("ex", last), is_open)


def life_table_in(source: Source, **given: Any) -> tuple[LifeTable, list[str]]:
    """With `read_life_table`'s arguments: the table, and doubts about how it was read."""
    asked = (read_life_table.__kwdefaults__ or {}) | given
    sex, per, decimal = asked["sex"], asked["per"], asked["decimal"]
    in_a_year = IN_A_YEAR[choose("unit", Wording().in_unit(asked["unit"]).unit, IN_A_YEAR)]
    entries = layout.entries(open_cells(source, layout.HEADINGS, encoding=asked["encoding"], sheet=asked["sheet"]))
    is_bound = entries["heading"].map(lambda heading: bool(_OF_UNCERTAINTY.search(layout.plain(heading))))
    entries = entries[~is_bound | is_bound.groupby(entries["measure"]).transform("all")]
    entries = _chosen(_chosen(entries, "sex", sex), "year", asked["year"])
    mark = cells.decimal_mark(entries[["cell"]], ["cell"]) if decimal is None else choose("decimal mark", decimal, ".,")
    columns = _Columns(entries, mark or ".", None if per is None else within("per", per))
    table, doubts = _hazards(columns, in_a_year)
    refuse_impossible(table)
    return table, doubts + of_published(table, columns.at("ex", table.times[0]))


def read_life_table(
    source: Source,
    *,
    sex: str | int | None = None,
    year: str | int | None = None,
    unit: str = "year",
    per: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a published life table, to give as `mortality=`: age, hazard (per year), life_expectancy.

    It needs ages or bands of age, and death rates (`mx` or `hazard`), chances of dying (`qx`) or survivors (`lx`).

    Args:
        sex, year: which to take, if the table has several, as in "female" and "2020-2022".
        unit: this table's unit of time, which its rates are per: "year", "month", "week" or "day".
        per: the number of people that risks are per, such as 1000, unless the headings say so.
        sheet, encoding, decimal: as for `read`.
    """
    table, doubts = life_table_in(**locals())
    for doubt in doubts + implausible(table) + from_age(table, max(table.times[0], _ADULT)):
        warn(doubt)
    expectancies = [table.expectancy(age) for age in table.times]
    return pd.DataFrame({"age": table.times, "hazard": table.hazards, "life_expectancy": expectancies})
