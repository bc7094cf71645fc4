"""Parse a formula, and refuse what is unsafe or would be misread. It lists the functions that a formula may use.

Column names are replaced by plain aliases, so no name is ever code. What remains may use only
arithmetic, comparisons and the functions in `FUNCTIONS`, with bounded sizes.
"""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from tsm_jax import limits
from tsm_jax.data.columns.text import clean
from tsm_jax.errors import DataError, listing, unknown
from tsm_jax.model.formulas.transforms import as_level

SIZED = ("bs", "cr", "poly")
FUNCTIONS = ("C", "I", "Treatment", "abs", "center", "exp", "log", "log2", "log10", "scale", "sqrt", *SIZED)
ALIAS = re.compile(r"\b([vf])(\d+)_\b")
"""v0_ is the first variable, and f0_ is that variable as the factor in C(...)."""

_NAME = r"[^\W\d][\w.]*"
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_MAX_SIZE = 30
_FROM_R = {"factor": "C", "as.factor": "C", "relevel": "C", "ns": "cr"}
_FROM_SURVIVAL = {
    "strata": "for an effect of each stratum write C(site); for stratified sampling, read the data with strata=",
    "cluster": "read the data with cluster= (--cluster); for an effect of each cluster write C(clinic)",
    "offset": "there are no offsets, except in tsm.numpyro_model",
    "pspline": "write bs(age, df=4) or cr(age, df=3)",
    "rcs": "write cr(age, df=3)",
}


class Template(NamedTuple):
    text: str
    """The formula with aliases in place of names."""
    variables: tuple[str, ...]

    def restore(self, text: str) -> str:
        return ALIAS.sub(lambda match: self.variables[int(match[2])], text)


def _refuse(what: str) -> DataError:
    return DataError(
        f"The formula is not allowed: {what}. A formula may use column names (awkward ones in `backticks`), "
        f"+ - * : and the functions {', '.join(FUNCTIONS)}."
    )


def to_template(formula: str | Iterable[str], columns: Iterable[str]) -> Template:
    """Swap names for aliases. A list names columns; text may name awkward `columns` unquoted."""
    if not isinstance(formula, str):
        names = tuple(dict.fromkeys(map(clean, formula)))
        return Template(" + ".join(f"v{i}_" for i in range(len(names))), names)
    if len(formula) > limits.FORMULA_CHARACTERS:
        raise _refuse(f"it is longer than {limits.FORMULA_CHARACTERS:,} characters")
    awkward = [name for name in columns if not re.fullmatch(rf"{_NAME}|[\d.]*|\W", name)]
    spelled = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True))) or "(?!)"
    token = re.compile(
        rf"`(?P<quoted>[^`]+)`|(?<!\w)(?P<awkward>(?i:{spelled}))(?!\w)|'[^']*'|\"[^\"]*\"|\d[\w.]*"
        rf"|(?P<word>{_NAME})(?P<use>\s*(?:\(|=(?!=)))?"
    )
    variables: list[str] = []

    def swap(match: re.Match[str]) -> str:
        if match["use"]:
            return match[0].removeprefix("np.")
        name = match["quoted"] or match["awkward"] or match["word"]
        if name is None or match["word"] in ("True", "False"):
            return match[0]
        if clean(name) not in variables:
            variables.append(clean(name))
        as_factor = re.search(r"\bC\s*\(\s*$", match.string[: match.start()])
        return f"{'f' if as_factor else 'v'}{variables.index(clean(name))}_"

    text = token.sub(swap, clean(formula).removeprefix("~")).replace("\n", " ").strip()
    template = Template("" if text == "1" else text, tuple(variables))
    check(template)
    return template


def _parse(text: str) -> ast.expr:
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise _refuse("it cannot be parsed") from None


def _number(node: ast.expr) -> float | None:
    inner = node.operand if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) else node
    return inner.value if isinstance(inner, ast.Constant) and isinstance(inner.value, int | float) else None


def _is_literal(node: ast.expr) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return len(node.elts) <= limits.FACTOR_LEVELS and all(map(_is_literal, node.elts))
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str) and not set(node.value) & set("`\\{}")
    return is_text or _number(node) is not None


def _check_call(node: ast.Call) -> None:
    name = ast.unparse(node.func)
    if name in _FROM_R:
        raise _refuse(f"write {_FROM_R[name]}() for {name}()")
    if name in _FROM_SURVIVAL:
        raise _refuse(f"{name}() is not available: {_FROM_SURVIVAL[name]}")
    if name not in FUNCTIONS:
        raise _refuse(unknown("function", name, FUNCTIONS).partition(" The choices")[0].rstrip(".?"))
    if name == "C" and not (node.args and re.fullmatch(r"f\d+_", ast.unparse(node.args[0]))):
        raise _refuse("C() takes a column name first")
    if name not in ("C", "scale", *SIZED) and len(node.args) + len(node.keywords) != 1:
        raise _refuse(f"{name}() takes one argument")
    if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in node.keywords):
        raise _refuse(f"{name}() has an argument that is not one of its options")
    sizes = [*node.args[1:], *(k.value for k in node.keywords if k.arg in ("df", "degree"))] if name in SIZED else []
    if any(not _is_literal(size) or (_number(size) or 0) > _MAX_SIZE for size in sizes):
        raise _refuse(f"the size of {name}() must be a number up to {_MAX_SIZE}")
    for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
        if not _is_literal(argument):
            _check_python(argument)


def _check_python(node: ast.expr) -> None:
    if isinstance(node, ast.Call):
        _check_call(node)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, _OPERATORS):
        if isinstance(node.op, ast.Pow) and not ALIAS.search(ast.unparse(node.left)):
            raise _refuse("only a column can be raised to a power")
        if isinstance(node.op, ast.Add) and all(isinstance(side, ast.Compare) for side in (node.left, node.right)):
            raise _refuse("adding two comparisons would mean 'or'; to count them, write 1 * (a > 0) + (b > 0)")
        _check_python(node.left)
        _check_python(node.right)
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        _check_python(node.operand)
    elif isinstance(node, ast.Compare) and all(isinstance(op, _COMPARISONS) for op in node.ops):
        for side in (node.left, *node.comparators):
            if not _is_literal(side):
                _check_python(side)
    elif _number(node) is None and not (isinstance(node, ast.Name) and ALIAS.fullmatch(node.id)):
        raise _refuse("it holds something other than columns, numbers and + - * / **")


def check_python(text: str) -> None:
    """Check one of the expressions that formulaic is about to evaluate."""
    _check_python(_parse(text))


def _most_terms(node: ast.expr) -> float:
    """Check the formula's own grammar, and bound the terms that it expands to."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, (*_OPERATORS, ast.MatMult)):
        left, right = _most_terms(node.left), _most_terms(node.right)
        if isinstance(node.op, ast.Pow):
            if _number(node.right) not in (2, 3) or left == 1:
                raise _refuse("only a sum of terms can be raised, to 2 or 3; for a square, write I(x**2)")
            return left ** (_number(node.right) or 1)
        return left + right if isinstance(node.op, ast.Add | ast.Sub) else min(left + right + left * right, 1e9)
    if not isinstance(node, ast.Call | ast.Name | ast.Constant | ast.UnaryOp):
        raise _refuse("put comparisons and arithmetic inside I(...)")
    _check_python(node)
    return 1


def _as_python(template: Template) -> str:
    """With Python's operators for the formula's : and ^."""
    return re.sub(r"'[^']*'|\"[^\"]*\"|[:^]", lambda m: {":": "@", "^": "**"}.get(m[0], m[0]), template.text)


def check(template: Template) -> None:
    try:
        if template.text and _most_terms(_parse(_as_python(template))) > 50 * limits.DESIGN_COLUMNS:
            raise _refuse(f"it expands to more than the limit of {limits.DESIGN_COLUMNS} design columns")
    except (RecursionError, OverflowError):
        raise _refuse("it has too many terms") from None


def _multiplied(node: ast.expr) -> list[str]:
    """The factors of a product of terms."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.MatMult):
        return _multiplied(node.left) + _multiplied(node.right)
    return [ast.unparse(node)]


def _check_squares(node: ast.expr, template: Template, factors: Collection[str]) -> None:
    """formulaic takes age*age for age."""
    if isinstance(node, ast.BinOp):
        names = [name for name in _multiplied(node) if ALIAS.fullmatch(name) and name not in factors]
        for name in (template.restore(name) for name in names if names.count(name) > 1):
            raise _refuse(f"{name} times itself would be just {name}; for a square, write {name} + I({name}**2)")
        _check_squares(node.left, template, factors)
        _check_squares(node.right, template, factors)


def _check_levels(call: ast.Call, template: Template, levels: Mapping[str, list[str]]) -> None:
    """formulaic merges a level that is left out of `levels=` into the reference."""
    alias = ast.unparse(call.args[0])
    name, present = template.restore(alias), levels[alias]
    if len(call.args) > 1 and isinstance(call.args[1], ast.List | ast.Tuple):
        raise _refuse(f"to order the levels, write C({name}, levels=[...])")
    for given in (keyword.value for keyword in call.keywords if keyword.arg == "levels"):
        if not isinstance(given, ast.List | ast.Tuple) or not _is_literal(given):
            raise _refuse(f"levels must be a list, as in C({name}, levels={present!r})")
        listed = list(map(as_level, ast.literal_eval(given)))
        if strange := [level for level in listed if level not in present]:
            raise DataError(unknown(f"level of {name!r} in levels=:", strange[0], present))
        if absent := [level for level in present if level not in listed]:
            raise DataError(
                f"levels= leaves out {listing(map(repr, absent))} of {name!r}, which would be merged into the "
                "reference. List every level, or merge them in the data."
            )


def check_meaning(template: Template, levels: Mapping[str, list[str]]) -> None:
    """Refuse what would be evaluated, but not as it was meant. `levels` holds those of each factor, by alias."""
    if not template.text:
        return
    tree = _parse(_as_python(template))
    _check_squares(tree, template, levels)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "C":
            _check_levels(node, template, levels)
