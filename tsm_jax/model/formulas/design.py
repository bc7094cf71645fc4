"""Build a formula's design matrix, standardise it and refuse redundant terms; and rebuild it alike for new people."""

import ast
import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import RowNames
from tsm_jax.data.columns.text import label
from tsm_jax.errors import DataError, listing, unknown
from tsm_jax.model.formulas import safety, transforms
from tsm_jax.model.formulas.safety import ALIAS, Template

RESERVED = ("Intercept", "sigma")
_LEARNT_FROM = 1_000_000


@dataclass(frozen=True, eq=False)
class Design:
    """How one transition's covariates become columns. All fields are plain data, so it can be saved."""

    template: Template
    levels: dict[str, list[str]]
    """The levels of each alias that is a factor; the first is the reference."""
    state: dict[str, Any] = field(default_factory=dict)
    """formulaic's memory of knots, centres and scales."""
    terms: tuple[str, ...] = ()
    standardiser: np.ndarray = field(default_factory=lambda: np.eye(1))
    """The design times this matrix has centred and scaled continuous columns."""

    @property
    def splined(self) -> list[str]:
        """The variables that have a B-spline."""
        calls = " ".join(name for name in self.state if name.startswith("bs("))
        return [self.template.variables[int(match[2])] for match in ALIAS.finditer(calls)]

    @property
    def has_exact_knots(self) -> bool:
        """Whether a spline ends at the extremes of its data, as those of saved fits before format 5 do."""
        return any("lower_bound" in own and transforms.ROUND_ENDS not in own for own in self.state.values())

    def matrix(self, covariates: pd.DataFrame, rows: RowNames) -> np.ndarray:
        """The design of shape (people, terms), in the user's units."""
        values, names, _, _ = _evaluate(self, covariates, rows)
        if names != self.terms:
            raise DataError(
                f"The formula now gives the terms {listing(names)}, not {listing(self.terms)}. Fit it again."
            )
        return values


def _aliases(template: Template) -> dict[str, str]:
    code = re.sub(r"'[^']*'|\"[^\"]*\"", "", template.text)
    return {match[0]: template.variables[int(match[2])] for match in ALIAS.finditer(code)}


def _learn_levels(name: str, column: pd.Series, declared: bool, rows: RowNames) -> list[str]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.remove_unused_categories().cat.categories)
        declared |= bool(column.cat.ordered)
    else:
        levels = [label(value) for value in np.unique(column)[: limits.FACTOR_LEVELS + 1]]
    if not declared:
        numeric = column.isin([level for level in levels[:100_000] if cells.looks_numeric(level)]).to_numpy()
        if numeric.mean() > 0.2:
            odd = ~numeric if not numeric.all() else column.astype(str).str.contains("[.,]").to_numpy()
            if not odd.any():
                raise DataError(f"Column {name!r} is an ID. Leave it out, or write C({name}) if it is a factor.")
            raise DataError(
                f"Column {name!r} holds numbers, but cannot be read as one in {rows(odd, column)}. Correct these "
                f"cells, give the decimal mark with decimal= (--decimal), or write C({name}) if it is a factor."
            )
    if len(levels) > limits.FACTOR_LEVELS or len(levels) > max(10, len(column) / 2):
        raise DataError(
            f"Column {name!r} has {column.nunique():,} distinct values, too many levels for a factor (the limit is "
            f"{limits.FACTOR_LEVELS}, and half the people). If it is an ID, leave it out; otherwise group its values."
        )
    if len(levels) < 2:
        raise DataError(f"Column {name!r} is constant, so it is redundant with the intercept. Leave it out.")
    return levels


def _as_number(level: str) -> str | float:
    """At the precision of float32, unless it is whole. Any other text stays as it is."""
    if not re.fullmatch(r"-?\d+(\.\d+)?", level):
        return level
    return float(level) if float(level).is_integer() else float(np.float32(level))


def _factor(name: str, column: pd.Series, levels: list[str], rows: RowNames) -> pd.Categorical:
    given = cells.labels(column, levels)
    # A level that looks like a number may arrive as one: "1.0" as 1, "01" as 1, or 0.1 through float32.
    by_number = {_as_number(level): level for level in levels}
    spelled = [name if name in levels else by_number.get(_as_number(name), name) for name in given.categories]
    for code, level in enumerate(spelled):
        if level not in levels:
            where = f" It is in {rows(given.codes == code)}." if rows.places is not None else ""
            raise DataError(unknown(f"level of {name!r}:", level, levels) + where)
    return pd.Categorical.from_codes(
        np.array([levels.index(level) for level in spelled])[given.codes], pd.Index(levels)
    )


def _inputs(design: Design, covariates: pd.DataFrame, rows: RowNames) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for alias, name in _aliases(design.template).items():
        column = covariates[name]
        if alias in design.levels:
            columns[alias] = _factor(name, column, design.levels[alias], rows)
        elif column.dtype == float:
            columns[alias] = column.to_numpy()
        else:
            raise DataError(
                f"Column {name!r} must hold numbers, but it has {str(column.iloc[0])!r} and the like. Convert it."
            )
    return columns


def _check_width(width: float, people: int) -> None:
    if width > limits.DESIGN_COLUMNS or width * people > limits.DESIGN_CELLS:
        raise DataError(
            f"The formula gives about {width:,.0f} design columns for {people:,} people; the limit is "
            f"{limits.DESIGN_COLUMNS} columns and {limits.DESIGN_CELLS:,} cells. Use fewer interactions, or group the "
            "levels of factors."
        )


def _width(expression: str, levels: dict[str, list[str]]) -> int:
    """About how many columns one factor of a term gives."""
    node = ast.parse(expression, mode="eval").body
    if isinstance(node, ast.Call) and ast.unparse(node.func) in safety.SIZED:
        sizes = [*node.args[1:2], *(k.value for k in node.keywords if k.arg in ("df", "degree", "knots"))]
        counts = [len(size) + 3 if isinstance(size, list | tuple) else size for size in map(ast.literal_eval, sizes)]
        return int(max(counts, default=3))
    return max((len(levels.get(match[0], "..")) - 1 for match in ALIAS.finditer(expression)), default=1)


def _revived(state: dict[str, Any]) -> dict[Any, Any]:
    """Undo JSON: poly() keeps its state under integers, and cr() keeps a matrix."""
    return {int(k) if k.isdigit() else k: np.array(v) if k == "constraints" else v for k, v in state.items()}


def _through_formulaic(
    design: Design, inputs: pd.DataFrame
) -> tuple[np.ndarray, list[str], list[frozenset[str]], dict[str, Any]]:
    from formulaic import Formula, ModelSpec  # a slow import that plain sums of columns do without

    safety.check(design.template)
    parsed: Any = Formula(design.template.text)
    for factor in (factor for term in parsed for factor in term.factors):
        safety.check_python(factor.expr)
    if "1" not in map(str, parsed):
        raise DataError("The formula removes the intercept, which every transition needs. Leave out '0 +' or '- 1'.")
    _check_width(sum(math.prod(_width(f.expr, design.levels) for f in term.factors) for term in parsed), len(inputs))
    state = json.loads(json.dumps(design.state), object_hook=_revived)
    spec = ModelSpec(formula=parsed, transform_state=state, na_action="ignore", output="numpy")  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        result: Any = spec.get_model_matrix(inputs, context=transforms.context())
    spec = result.model_spec
    parts = [
        frozenset(f.expr for f in term.factors) - {"1"} for term, indices in spec.term_indices.items() for _ in indices
    ]
    learnt = json.loads(json.dumps(spec.transform_state, default=lambda value: value.tolist()))
    return np.asarray(result, float), list(spec.column_names), parts, learnt


def _evaluate(
    design: Design, covariates: pd.DataFrame, rows: RowNames
) -> tuple[np.ndarray, tuple[str, ...], list[frozenset[str]], dict[str, Any]]:
    """The design, its column names, the factors that each column is a product of, and the state."""
    inputs, template = _inputs(design, covariates, rows), design.template
    if not design.levels and re.fullmatch(r"(v\d+_(\s*\+\s*v\d+_)*)?", template.text):
        _check_width(1 + len(inputs), len(covariates))
        values = np.stack([np.ones(len(covariates)), *inputs.values()]).T
        names, state = ["Intercept", *inputs], design.state
        parts = [frozenset(), *(frozenset([alias]) for alias in inputs)]
    else:
        try:
            values, names, parts, state = _through_formulaic(design, pd.DataFrame(inputs, index=range(len(covariates))))
        except DataError:
            raise
        except Exception as error:  # whatever a transform raises for these values
            cause = template.restore(str(error).splitlines()[0])
            raise DataError(f"The formula {template.restore(template.text)!r} cannot be evaluated: {cause}") from error
    restored = map(template.restore, names[1:])
    terms = ("Intercept", *(f"{name} (covariate)" if name in RESERVED else name for name in restored))
    for j in np.flatnonzero(~(np.abs(values) < 1e150).all(axis=0)):
        bad = ~(np.abs(values[:, j]) < 1e150)
        raise DataError(
            f"The term {terms[j]!r} is not finite in {rows(bad)}. Correct the values, or change the formula."
        )
    return values, terms, parts, state


def _standardiser(values: np.ndarray, parts: list[frozenset[str]]) -> np.ndarray:
    """Centre and scale every column that is not 0/1.

    An interaction is also freed of the terms that it contains, so that shifting `age` leaves the
    prior on `age:sex` unchanged.
    """
    matrix = np.eye(values.shape[1])
    for j in range(1, values.shape[1]):
        if np.isin(values[:, j], (0, 1)).all():
            continue
        matrix[0, j] = -values[:, j].mean()
        inside = [k for k in range(j) if parts[k] < parts[j]]
        if len(inside) > 1:
            slopes = np.linalg.lstsq(values @ matrix[:, inside], values @ matrix[:, j], rcond=None)[0]
            matrix[:, j] -= matrix[:, inside] @ slopes
        spread = np.std(values @ matrix[:, j], ddof=len(values) > 1)
        matrix[:, j] *= 1 / spread if spread > 1e-12 * np.abs(values[:, j]).max() else 0
    return matrix


def _check_rank(standardised: np.ndarray, terms: tuple[str, ...]) -> None:
    gram, kept, problems = standardised.T @ standardised, [0], []
    for j in range(1, len(terms)):
        slopes = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, j])
        if gram[j, j] - gram[kept, j] @ slopes > 1e-10 * gram[j, j]:
            kept.append(j)
            continue
        partners = [repr(terms[k]) for k, slope in zip(kept, slopes, strict=True) if k and abs(slope) > 1e-6]
        cause = f"it follows from the intercept and {listing(partners)}" if partners else "it is constant"
        problems.append(f"The term {terms[j]!r} is redundant: {cause}. Leave it out of the formula.")
    if problems:
        raise DataError(*problems)


def repeated(counts: np.ndarray) -> np.ndarray:
    """The rows from which to learn knots and scales: one for each person, or in proportion if they are very many."""
    scaled = np.maximum(np.round(counts * min(1, _LEARNT_FROM / counts.sum())).astype(int), 1)
    return np.append(np.arange(len(counts)), np.repeat(np.arange(len(counts)), scaled - 1))


def learn(template: Template, covariates: pd.DataFrame, rows: RowNames) -> Design:
    """Fix a design on the training data, whose columns are named as in the template."""
    levels = {
        alias: _learn_levels(name, covariates[name], alias.startswith("f"), rows)
        for alias, name in _aliases(template).items()
        if alias.startswith("f") or isinstance(covariates[name].dtype, pd.CategoricalDtype)
    }
    safety.check_meaning(template, levels)
    values, terms, parts, state = _evaluate(Design(template, levels), covariates, rows)
    standardiser = _standardiser(values, parts)
    _check_rank(values @ standardiser, terms)
    return replace(Design(template, levels), state=state, terms=terms, standardiser=standardiser)


def apart_from(made: Design, fixed: Iterable[str]) -> Design:
    """With no column centred on these terms, so that each of their coefficients can be fixed by itself."""
    if not (places := [made.terms.index(term) for term in fixed if term in made.terms]):
        return made
    standardiser = made.standardiser.copy()
    standardiser[places] = np.diag(np.diag(standardiser))[places]
    return replace(made, standardiser=standardiser)


def factor_levels(designs: Iterable[Design]) -> dict[str, list[str]]:
    """The training levels of each variable that is a factor."""
    return {d.template.restore(alias): levels for d in designs for alias, levels in d.levels.items()}
