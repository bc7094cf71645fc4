"""The p-value below which every check of fit flags a variable, and which failure gets the warning."""

import numpy as np
import pandas as pd

MISFIT = "The model does not reproduce"
"""How every such warning begins."""
FLAG_BELOW = 0.01


def worst_failure(table: pd.DataFrame) -> dict | None:
    """The group that is furthest outside its band, if its variable fails even allowing for how many were checked."""
    failed = table[table["p_value"] < FLAG_BELOW / table["variable"].nunique()]
    if failed.empty:
        return None
    distance = (failed["observed"] - failed["expected"]).abs() / (failed["upper"] - failed["lower"] + 1e-12)
    return failed.iloc[int(np.argmax(distance))].to_dict()
