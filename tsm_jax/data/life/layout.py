"""Find what each cell of a published life table is: whose it is, for which ages and period, and what it measures."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.text import MISSING, fold, label
from tsm_jax.data.formats.delimited import Record
from tsm_jax.errors import DataError

HEADINGS = ("age", "hazard", "mx", "qx", "lx", "ex", "year", "sex", "female", "male", "total")
"""They help to find a file's separator and sheet."""
_AGE = re.compile(
    r"(exact |start(ing)?[ _]|attained |vollendetes )?(age|âge|alter|edad|leeftijd)s?"
    r"([ _]?(group|grp|band|interval|start|years))?"
    r"( ?\(.*\)| in \w+| x)?|x"
)
_KEYS = {"sex": re.compile(r"sex|gender"), "year": re.compile(r"(calendar )?years?|period|time")}
_SEXES = {"female": "females?|wom[ae]n", "male": "males?|m[ae]n", "both": "total|both( sexes)?|persons"}
_LETTERS = {"f": "female", "m": "male", "t": "both"}
_MEASURES = {
    "hazard": r"\bhazard",
    "mx": r"\bn?m ?\(?x\b|\b(death|mortality|central) rate|^rate",
    "qx": r"\bn?q ?\(?x\b|probabilit(y|ies) of (dying|death)|death probabilit",
    "ex": r"\be ?\(?x\b|expectation of life|life expectancy",
    "lx": r"\bl ?\(?x\b|number (surviving|of lives)|survivors",
}
_PERIOD = re.compile(r"(?<![\d.,])(?:1[89]|2[01])\d\d(?:-(?:\d\d){1,2})?(?![\d,]|\.\d)")
_VALUE = re.compile(r"(numeric ?|fact ?|obs[_ ]?)?value(numeric)?|numeric|\d{4}")
_PER = re.compile(r"(?:per |^)(10[0 ,.]*0)(?:\b|(?=[mq]x))|%")
_NUMBER = r"y?(\d+(?:[.,]\d+)?)"
_YEARS = r"(?: ?y(?:ears?|rs?)?)?"
_BELOW = re.compile(rf"(?:<|&lt;|under|less than|y_lt) ?{_NUMBER}{_YEARS}")
_RANGE = re.compile(rf"{_NUMBER} ?(?:-|to) ?{_NUMBER}{_YEARS}")
_OPEN = re.compile(rf"{_NUMBER}{_YEARS} ?(?:\+|(?:and|or|&) (?:over|older|above|more)){_YEARS}|(?:≥|>=|y_ge) ?(\d+)")
_SINGLE = re.compile(_NUMBER + _YEARS)


def plain(cell: object) -> str:
    return re.sub("[\u2010-\u2015\u2212]", "-", fold(label(cell)))


class Band(NamedTuple):
    start: float
    end: float | None = None
    """As it is written, so 4 in 1-4 and 1 in 0-1. It is infinite for an open band."""


def band_of(cell: object) -> Band | None:
    text = plain(cell)
    numbers = [float(each.replace(",", ".")) for each in re.findall(r"\d+(?:[.,]\d+)?", text)]
    if _SINGLE.fullmatch(text) or _RANGE.fullmatch(text):
        return Band(*numbers)
    if _BELOW.fullmatch(text):
        return Band(0, numbers[0])
    return Band(numbers[0], float("inf")) if _OPEN.fullmatch(text) else None


def sex_in(text: str) -> str:
    """Empty unless the text names just one."""
    words = re.sub(r"(?<=x)_(f|m)$", lambda letter: f" {_LETTERS[letter[1]]}", text).replace("_", " ")
    named = [sex for sex, pattern in _SEXES.items() if re.search(rf"\b({pattern})\b", words)]
    if named[1:] == ["both"]:  # as in "females: total population"
        return named[0]
    return named[0] if len(named) == 1 else _LETTERS.get(text, "")


def _period_in(text: str) -> str:
    periods = set(_PERIOD.findall(text.partition("last modified")[0]))
    return periods.pop() if len(periods) == 1 else ""


def _measure_in(text: str) -> str:
    """A symbol decides before words do. Lx, with a capital, is person-years."""
    words = plain(re.sub(r"\bn?L ?\(?x\b", "", text)).replace("_", " ")
    words = re.sub(r"^10+", "", words)
    symbols = [name for name in _MEASURES if re.search(rf"\bn?{name}\b", words)]
    return next(iter(symbols or [name for name, pattern in _MEASURES.items() if re.search(pattern, words)]), "")


def _per_in(text: str) -> float | None:
    found = _PER.search(plain(text))
    return float(re.sub(r"\D", "", found[1] or "100")) if found else None


class _Column(NamedTuple):
    place: int
    age_place: int
    heading: str
    measure: str
    per: float
    sex: str
    year: str


def _age_places(row: Sequence[str]) -> list[int]:
    places = [i for i, cell in enumerate(row) if _AGE.fullmatch(plain(cell))]
    exact = [i for i in places if plain(row[i]) == "age"]
    return exact or [i for i in places if i - 1 not in places]


def _spanning(row: Sequence[str], place: int, ages: list[int]) -> str:
    """What a line of headings says of a column: its block's label, or the nearest at its left."""
    if len(ages) == 1:
        return next((cell for cell in reversed(row[: place + 1]) if cell), "")
    start, end = max(i for i in ages if i < place), min((i for i in ages if i > place), default=len(row))
    return " ".join(row[start:end])


def _columns(head: list[list[str]], heading: int) -> list[_Column]:
    """Those that hold a measure. `head` is every line above the numbers, and `heading` the one with the ages."""
    ages, found = _age_places(head[heading]), []
    title = " ".join(cell for row in head[:heading] for cell in row)
    for place in (i for i in range(len(head[heading])) if i not in ages and (len(ages) == 1 or i > ages[0])):
        own = " ".join(row[place] for row in head[heading:] if row[place])
        said = [own]
        for number, row in reversed(list(enumerate(head))):
            are_labels = all(
                len(cell.split()) <= 3 and (sex_in(plain(cell)) or _period_in(plain(cell))) for cell in row if cell
            )
            if number >= heading:
                said.append(_spanning(row, place, ages) if len(ages) == 1 and not row[place] else "")
            else:
                said.append(_spanning(row, place, ages) if are_labels and sum(map(bool, row)) > 1 else " ".join(row))
        names_a_group = sex_in(plain(own)) or _PERIOD.fullmatch(plain(own))
        stands_alone = names_a_group and len(own.split()) <= 2 and "_" not in own
        inherited = next(filter(None, map(_measure_in, said[1:])), "") if stands_alone else ""
        if measure := _measure_in(own) or inherited:
            per = _per_in(own) or (None if "%" in title or measure in ("lx", "ex") else _per_in(title))
            sex, year = (next(filter(None, map(read, map(plain, said))), "") for read in (sex_in, _period_in))
            age_place = max((i for i in ages if i < place), default=ages[0])
            found.append(_Column(place, age_place, own, measure, per or 1, sex, year))
    return found


def _is_heading(row: Sequence[str]) -> bool:
    return sum(map(bool, row)) > 1 and bool(_age_places(row))


def _has_numbers(row: Sequence[str]) -> bool:
    """Years may head columns."""
    return sum(map(bool, row)) > 1 and any(cells.looks_numeric(cell) and not _PERIOD.fullmatch(cell) for cell in row)


def _sexes(codes: set[str]) -> dict[str, str]:
    """Codes stay as they are unless all are understood: beside an H, an M is for women."""
    return {code: sex_in(code) if all(map(sex_in, codes)) else code for code in codes}


def _indicator_place(heading: list[str], body: list[tuple[int, list[str]]]) -> int | None:
    """The column that says what each row measures, as in the WHO's tables."""
    others = (place for place in range(len(heading)) if place not in _age_places(heading))
    return next((place for place in others if any(map(_measure_in, {row[place] for _, row in body}))), None)


def _by_indicator(
    head: list[list[str]], heading: int, body: list[tuple[int, list[str]]], place: int
) -> list[dict[str, object]]:
    """Each indicator's rows, as a table of their own with the indicator in its headings."""
    found = []
    for indicator in (each for each in dict.fromkeys(row[place] for _, row in body) if _measure_in(each)):
        is_of_values = [bool(sex_in(plain(cell)) or _VALUE.fullmatch(plain(cell))) for cell in head[heading]]
        named = [
            f"{_measure_in(indicator)} {cell}" if is_own else cell
            for cell, is_own in zip(head[heading], is_of_values, strict=True)
        ]
        rows = [(line, [*row[:place], "", *row[place + 1 :]]) for line, row in body if row[place] == indicator]
        found += _section([*head[:heading], named, *head[heading + 1 :]], rows)
    return found


def _section(head: list[list[str]], body: list[tuple[int, list[str]]]) -> list[dict[str, object]]:
    heading = max(i for i, row in enumerate(head) if _is_heading(row))
    if not (columns := _columns(head, heading)):
        if (place := _indicator_place(head[heading], body)) is not None:
            return _by_indicator(head, heading, body, place)
        raise DataError(
            "No column of the life table says what it holds. Call it mx if that is deaths per person-year, or qx if "
            "it is the chance of dying within the row's ages. Do not call a chance of dying a hazard."
        )
    keys = {
        key: i for i, cell in enumerate(head[heading]) for key, name in _KEYS.items() if name.fullmatch(plain(cell))
    }
    sexes, entries = _sexes({plain(row[keys["sex"]]) for _, row in body} if "sex" in keys else set()), []
    for line, row in body:
        own = {key: plain(row[place]) for key, place in keys.items()}
        own |= {"sex": sexes[own["sex"]]} if "sex" in own else {}
        entries += [
            column._asdict() | own | {"line": line, "age": row[column.age_place], "cell": row[column.place]}
            for column in columns
            if row[column.age_place] or fold(row[column.place]) not in MISSING
        ]
    return entries


def entries(records: Sequence[Record]) -> pd.DataFrame:
    """One row for each cell with a measure: line, age and cell as text, and the fields of its column.

    Tables may stand side by side, or below each other under a title. Other lines without numbers are notes.
    """
    width = max((len(row) for _, row in records), default=0)
    rows = [(line, [label(cell) for cell in row] + [""] * (width - len(row))) for line, row in records]
    first = next((i for i, (_, row) in enumerate(rows) if _is_heading(row)), None)
    if first is None:
        raise DataError("The life table has no column of ages. Call it age, and put it beside mx, qx or hazard.")
    sections: list[tuple[list[list[str]], list[tuple[int, list[str]]]]] = []
    head = [row for _, row in rows[: first + 1]]
    for line, row in rows[first + 1 :]:
        is_data = not _is_heading(row) and (
            _has_numbers(row) or any(band_of(row[i]) for i in _age_places(rows[first][1]))
        )
        if not is_data:
            head.append(row)
            continue
        if head:
            inherited = [] if any(map(_is_heading, head)) else _from_heading(sections[-1][0])
            sections.append((head + inherited, []))
            head = []
        sections[-1][1].append((line, row))
    if not sections:
        raise DataError("The life table has no rows below its headings. Check the file or the sheet.")
    return pd.DataFrame([entry for section in sections for entry in _section(*section)])


def _from_heading(head: list[list[str]]) -> list[list[str]]:
    """Without the titles, above or below it."""
    return [row for row in head[max(i for i, row in enumerate(head) if _is_heading(row)) :] if any(row[1:])]
