"""Our own functions in a formula: `C()` and `Treatment()`, which choose a reference level, `cr()`, `sqrt` and `abs`."""

from typing import Any

import numpy as np

from tsm_jax.data.columns.text import label


def as_level(value: object) -> str:
    return label(int(value) if isinstance(value, bool) else value)


def context() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, stateful_transform
    from formulaic.transforms.contrasts import TreatmentContrasts

    @stateful_transform
    def centred_spline(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
        """Without centring, a natural spline would repeat the intercept."""
        return TRANSFORMS["cr"](x, df=df, knots=knots, constraints="center", _state=_state)  # type: ignore[operator]

    def factor(data: Any, contrasts: Any = None, levels: Any = None, **options: Any) -> Any:
        """Levels are labels, so a number among them is spelled as one. A level alone is the reference."""
        if isinstance(contrasts, str | int | float):
            contrasts = treatment(contrasts)
        spelled = None if levels is None else list(map(as_level, levels))
        return TRANSFORMS["C"](data, contrasts, levels=spelled, **options)  # type: ignore[operator]

    def treatment(reference: object) -> Any:
        return TreatmentContrasts(base=as_level(reference))

    return {"sqrt": np.sqrt, "abs": np.abs, "C": factor, "Treatment": treatment, "cr": centred_spline}
