"""SPSS, Stata and SAS files.

All three store a date as a number with a display format. pyreadstat knows only some of those formats, and takes one
kind of seconds for days, so numbers are read as they are and the formats are interpreted here.
"""

import re
from pathlib import Path

import pandas as pd

from tsm_jax.data.columns.column_types import DAY, ColumnType, TimeCoding, by_code
from tsm_jax.data.columns.table import Table, check_size
from tsm_jax.data.formats.frames import as_table
from tsm_jax.extras import require

READERS = {".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
_1960 = "1960-01-01"
_STATA = {
    "d": TimeCoding(_1960, DAY),
    "c": TimeCoding(_1960, 0.001),
    "w": TimeCoding(_1960, per_year=52),
    "m": TimeCoding(_1960, per_year=12),
    "q": TimeCoding(_1960, per_year=4),
    "h": TimeCoding(_1960, per_year=2),
}
_SPSS_DATE = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR")
_SAS_DATE = re.compile(
    r"DATE|DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
    r"|MONYY|YYMON|MONNAME|MONTH|YEAR|QTRR?|DAY|DOWNAME|JULIAN|JULDAY|WEEKDAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|WORDDAT[EX]"
    r"|NLDAT\w+|[A-Z]{3}DF(DD|DE|DN|DT|DWN|MN|MY|WDX|WKX)|(E|B|IS)8601(D[ANTXZ]|LX)|MINGUO|NENGO"
)
_DURATION = re.compile(r"[DM]?TIME|HHMM|MMSS|HOUR")
_MOST_DAYS = 3e6
"""Beyond the year 9999 as days, and early in 1960 as seconds."""


def _clock(reader: str, shown_as: str, values: pd.Series) -> TimeCoding | None:
    if not pd.api.types.is_numeric_dtype(values) and values.notna().any():
        return None
    if reader == "dta":
        unit = re.match(r"%-?(?:t([cCdwmqh])|(d))", shown_as)
        return _STATA[(unit[1] or unit[2]).lower()] if unit else None
    name = re.sub(r"\d*\.?\d*$", "", shown_as.upper())
    if _DURATION.fullmatch(name):
        return TimeCoding(None, 1)
    if reader in ("sav", "por"):
        return TimeCoding("1582-10-14", 1) if _SPSS_DATE.fullmatch(name) else None
    if not _SAS_DATE.fullmatch(name):
        return None
    return TimeCoding(_1960, 1 if values.astype(float).abs().max() > _MOST_DAYS else DAY)


def read_readstat(path: Path, encoding: str | None) -> Table:
    reader = READERS[path.suffix.lower()]
    read = getattr(require("pyreadstat", "stats", "Reading SPSS, Stata and SAS files"), f"read_{reader}")
    options = {"encoding": encoding} if encoding and reader != "por" else {}  # a portable file has its own table
    _, metadata = read(str(path), metadataonly=True, **options)
    check_size(metadata.number_rows or 0, metadata.number_columns)
    # Codes stay codes, and declared missing values become NaN.
    frame, metadata = read(str(path), disable_datetime_conversion=True, **options)
    declared = {
        name: ColumnType(
            labels=by_code(metadata.variable_value_labels.get(name, {})),
            clock=_clock(reader, metadata.original_variable_types.get(name) or "", frame[name]),
            single=metadata.readstat_variable_types.get(name) == "float",
        )
        for name in frame.columns
    }
    return as_table(frame, declared)
