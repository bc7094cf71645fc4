"""Warnings that the data alone justify, before any fitting."""

import numpy as np
import pandas as pd

from tsm_jax.data import cells
from tsm_jax.data.cohort import Data, facts
from tsm_jax.data.text import fold
from tsm_jax.errors import listing
from tsm_jax.model.design import factor_levels
from tsm_jax.model.structure import Structure

_FEW = 5


def cautions(structure: Structure, data: Data) -> list[str]:
    notes = []
    for state in (3, 2):
        count = int(np.sum(data.state == state))
        if count < _FEW:
            notes.append(f"{count or 'No'} people are in state {state}, so progression rests on the prior.")
    factors = factor_levels(structure.designs)
    for name in structure.design("progression").template.variables if not notes else ():
        values = data.covariates[name]
        if name in factors or values.nunique() == 2:
            counts = pd.Series(data.state == 3).groupby(cells.labels(values), observed=True).sum()
            if len(few := counts[counts < _FEW]):
                levels = listing(f"{level} ({count})" for level, count in few.items())
                notes.append(
                    f"Few people are in state 3 where {name} is {levels}, so progression there rests on the prior."
                )
    for name, names in factors.items():
        if len(set(map(fold, names))) < len(names):
            notes.append(
                f"Some levels of {name} differ only in case or spacing: {listing(map(repr, names))}. Merge them if "
                "they are one."
            )
        if codes := facts(data, name).twins:
            notes.append(
                f"Some codes of {name} read as the same number, and so as one level: "
                f"{listing(map(repr, codes))}. If they differ, put a letter before each code."
            )
    return notes
