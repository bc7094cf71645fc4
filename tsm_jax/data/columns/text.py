"""The marks and words that mean missing, such as "NA"; and names and labels in one form, so that they compare."""

import unicodedata

import numpy as np

MARKS_FOR_MISSING = frozenset(
    {"", ".", "<na>", "\\n"}
    | {"#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}  # spreadsheets, and SPSS's exports to them
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"}  # Stata and SAS
)
WORDS_FOR_MISSING = frozenset({"na", "n/a", "nan", "nat", "null"})
"""These can be real names too, as of a null genotype. They are levels where a file declares them so."""
MISSING = MARKS_FOR_MISSING | WORDS_FOR_MISSING


def clean(text: object) -> str:
    """Text without padding or invisible marks, in one Unicode form."""
    return unicodedata.normalize("NFC", str(text)).strip().strip("\ufeff\u200b").strip()


def fold(text: object) -> str:
    return " ".join(clean(text).casefold().split())


def label(cell: object) -> str:
    """A cell as a label; 2, 2.0 and "2" are the same one."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return clean(cell)
