"""Check and convert the pure functions' named parameters and prior settings, and refuse a sampling design."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tsm_jax.core.arrays import fresh
from tsm_jax.core.parts import PiecewiseHazard
from tsm_jax.core.priors import SETTINGS, Prior
from tsm_jax.errors import DataError, unknown
from tsm_jax.model.statement import fixed_terms
from tsm_jax.model.structure import Structure


def refuse_design(has_design: bool) -> None:
    """A density knows nothing of how its people were sampled."""
    if has_design:
        raise DataError(
            "These people have sampling weights, clusters or strata, and draws from their plain density would be far "
            "too sure. Use tsm.fit, which allows for the design. To model the clusters yourself, read the data without "
            "cluster=; for a weighted sum of your own, use tsm.pointwise_log_likelihood."
        )


def _of_piecewise(part: PiecewiseHazard, terms: tuple[str, ...], beta: Any, steps: Any) -> Array:
    if beta is None or jnp.asarray(beta).shape != (part.columns,) or jnp.asarray(steps).shape != (len(part.breaks),):
        raise DataError(
            f"parameters needs {part.name}_beta, for the terms {list(terms)}, and {part.name}_steps, for the "
            f"{len(part.breaks)} breaks. Give one number for each."
        )
    return jnp.concatenate([jnp.asarray(beta, float), jnp.asarray(steps, float)])


def full_vector(structure: Structure, parameters: Mapping[str, ArrayLike]) -> Array:
    """From the form of `Structure.by_site` in the user's units, to model units."""
    if not isinstance(parameters, Mapping):
        raise DataError(f"parameters must map names such as 'onset_beta' to values, not {type(parameters).__name__}.")
    pieces = []
    for part, design in zip(structure.parts, structure.designs, strict=True):
        beta = parameters.get(f"{part.name}_beta")
        if isinstance(part, PiecewiseHazard):
            pieces.append(_of_piecewise(part, design.terms, beta, parameters.get(f"{part.name}_steps", ())))
            continue
        scalars = [
            structure.fixed.get(at, parameters.get(f"{part.name}_{name}")) for name, at in part.scalar_at.items()
        ]
        is_whole = all(value is not None and jnp.size(jnp.asarray(value)) == 1 for value in scalars)
        if beta is None or not is_whole or jnp.asarray(beta).shape != (part.columns,):
            others = "".join(f", and {part.name}_{name} if it is free" for name in part.scalars)
            raise DataError(
                f"parameters needs {part.name}_beta, for the terms {list(design.terms)}{others}. Give one number for "
                "each; for many draws, use jax.vmap or draws.mean."
            )
        pieces += [jnp.asarray(beta, float), *(jnp.ravel(jnp.asarray(value)) for value in scalars)]
    matrix, shift = fresh(structure.to_user)
    known = fixed_terms(structure.model)
    places = np.array([structure.names.index(name) for name in known], int)
    stated = jnp.concatenate(pieces).at[places].set(np.array(list(known.values())))
    return jnp.asarray(np.linalg.inv(matrix) @ (stated - shift))


def with_settings(prior: Prior, settings: Mapping[str, ArrayLike]) -> Prior:
    """Each is one number, or one for each part. One that is not positive makes the prior NaN."""
    parts, by_part = len(prior.tau), dict[str, Any]()
    for name, given in settings.items():
        if name not in SETTINGS:
            raise DataError(unknown("setting", name, (*SETTINGS, "loadings")))
        if (values := jnp.asarray(given, float)).shape not in ((), (1,), (parts,)):
            raise DataError(f"{name} needs one number, or one for each of the {parts} parts. For more, use jax.vmap.")
        by_part[name] = jnp.broadcast_to(jnp.where(values > 0, values, jnp.nan), parts)
    return fresh(prior)._replace(**by_part)
