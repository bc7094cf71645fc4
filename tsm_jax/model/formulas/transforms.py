"""Our functions in a formula: `C()` and `Treatment()`, which choose a reference level, splines, `sqrt` and `abs`."""

from typing import Any

import numpy as np

from tsm_jax.data.columns.text import label
from tsm_jax.model.extent import Bulk

ROUND_ENDS = "has_round_ends"


def as_level(value: object) -> str:
    return label(int(value) if isinstance(value, bool) else value)


def _with_round_ends(x: Any, given: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """A spline's ends are kept with the fit, so they must not be two people's own values."""
    if "lower_bound" in state or not np.isfinite(values := np.asarray(x, float)).all():
        return given
    state[ROUND_ENDS] = True
    low, high = Bulk.of(values).rounded_out(values.min(), values.max())
    return {"lower_bound": low, "upper_bound": high} | given


def context() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, stateful_transform
    from formulaic.transforms.contrasts import TreatmentContrasts

    @stateful_transform
    def centred_spline(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
        """Without centring, a natural spline would repeat the intercept."""
        options = _with_round_ends(x, {"df": df, "knots": knots}, _state)
        return TRANSFORMS["cr"](x, **options, constraints="center", _state=_state)  # type: ignore[operator]

    @stateful_transform
    def b_spline(x: Any, *sizes: Any, _state: Any = None, **options: Any) -> Any:
        options = _with_round_ends(x, options, _state)
        return TRANSFORMS["bs"](x, *sizes, **options, _state=_state)  # type: ignore[operator]

    def factor(data: Any, contrasts: Any = None, levels: Any = None, **options: Any) -> Any:
        """Levels are labels, so a number among them is spelled as one. A level alone is the reference."""
        if isinstance(contrasts, str | int | float):
            contrasts = treatment(contrasts)
        spelled = None if levels is None else list(map(as_level, levels))
        return TRANSFORMS["C"](data, contrasts, levels=spelled, **options)  # type: ignore[operator]

    def treatment(reference: object) -> Any:
        return TreatmentContrasts(base=as_level(reference))

    return {"sqrt": np.sqrt, "abs": np.abs, "C": factor, "Treatment": treatment, "cr": centred_spline, "bs": b_spline}
