"""The parts of a model. Each is one regression: a linear predictor mu, a law or link, and scalars such as sigma."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tsm_jax.core.chances import Chance
from tsm_jax.core.laws import LAWS, Time, edition, spread
from tsm_jax.core.likelihoods.course import SENSITIVITIES


@dataclass(frozen=True)
class Part(ABC):
    """The static shape of one regression, and its place in the full vector: its β, then its scalars."""

    name: str
    law: str
    """The name of its law, or of its link."""
    columns: int
    """Design columns, the intercept included."""
    start: int
    """Where its intercept is in the full vector."""

    is_time: ClassVar[bool] = False
    """Whether mu is a log time, so that the intercept moves with the unit of time."""

    @abstractmethod
    def given(self, mu: Any, **scalars: Any) -> Any:
        """What the likelihood is handed: a named tuple with `mu` and each scalar among its fields."""

    @property
    def scalars(self) -> tuple[str, ...]:
        return ()

    def spread(self, full: Any) -> Any:
        """The natural unit of its coefficients, from full vectors (..., parameters)."""
        return 1

    @property
    def per_test(self) -> bool:
        """Whether its design has a row for each test, and not for each person."""
        return self.name in SENSITIVITIES

    @property
    def beta(self) -> slice:
        return slice(self.start, self.start + self.columns)

    @property
    def scalar_at(self) -> dict[str, int]:
        return {name: self.beta.stop + i for i, name in enumerate(self.scalars)}

    @property
    def entries(self) -> slice:
        return slice(self.start, self.beta.stop + len(self.scalars))


@dataclass(frozen=True)
class Transition(Part):
    """log(time) = mu + sigma * error."""

    is_time = True
    edition: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "edition", edition(self.law))

    @property
    def scalars(self) -> tuple[str, ...]:
        return LAWS[self.law].scalars

    def spread(self, full: Any) -> Any:
        sigma, shaped_by = full[..., self.scalar_at["sigma"]], LAWS[self.law].error.shaped_by
        return sigma if shaped_by is None else spread(sigma, full[..., self.scalar_at[shaped_by]])

    def given(self, mu: Any, **scalars: Any) -> Time:
        return Time(LAWS[self.law].error, mu, **scalars)


@dataclass(frozen=True)
class Share(Part):
    """link(probability) = mu."""

    def given(self, mu: Any, **scalars: Any) -> Chance:
        return Chance(self.law, mu)


def evaluate_draws(parts: Sequence[Part], draws: np.ndarray, designs: Sequence[np.ndarray]) -> dict[str, Any]:
    """Each part by name, in NumPy, for (draws, parameters). Each mu is (draws, people), and each scalar (draws, 1)."""
    values = {}
    for part, design in zip(parts, designs, strict=True):
        scalars = {name: draws[:, place, None] for name, place in part.scalar_at.items()}
        values[part.name] = part.given(draws[:, part.beta] @ design, **scalars)
    return values


class Times(NamedTuple):
    """The paper's two parts. Code that knows no others takes `Times(**parts)`, so that it cannot ignore one."""

    onset: Time
    progression: Time


TRANSITIONS = Times._fields
