"""The package's errors and warnings, and the wording that they share."""

import difflib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache, wraps
from numbers import Integral, Real
from typing import Any, Self, SupportsInt, TypeVar, cast

_SINGULAR = {"people": "person", "rows": "row", "warnings": "warning", "are": "is", "were": "was", "have": "has"}
_SINGULAR |= {verb: f"{verb}s" for verb in ("begin", "repeat")}


_LONGEST = 1500
Function = TypeVar("Function", bound=Callable[..., Any])


def _shortened(problem: str) -> str:
    """A message that quotes a huge argument keeps its cause and its remedy."""
    return problem if len(problem) <= _LONGEST else f"{problem[:300]} … {problem[-200:]}"


class DataError(ValueError):
    """Bad input. The message names the cause and a remedy; `problems` lists each cause."""

    def __init__(self, *problems: str) -> None:
        self.problems = tuple(map(_shortened, problems))
        super().__init__(*self.problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n- ".join((f"{len(self.problems)} problems:", *self.problems))


class FitWarning(UserWarning):
    """A result was returned, but it needs care."""


class Note(str):
    """A warning or a remark, with the words in which it may be handed on: counts, and never an ID or a cell of a row.

    A note that is a plain string has not said that it is safe, so it is left out of reports and shareable fits.
    """

    shared: str

    def __new__(cls, text: str, shared: str | None = None) -> Self:
        note = super().__new__(cls, text)
        note.shared = str(text) if shared is None else shared
        return note


def in_plural(words: str) -> str:
    plurals = {singular: plural for plural, singular in _SINGULAR.items()}
    return " ".join(plurals.get(word, word) for word in words.split(" "))


def safe(notes: Iterable[str]) -> list[Any]:
    """Notes that may be handed on as they are."""
    return [note if isinstance(note, Note) else Note(note) for note in notes]


SIZE, REMEDY, CODE = "How much: ", "What to do: ", "    "


def caution(what: str, size: str, remedy: str, *code: str) -> str:
    """A warning about a fit, with a line each for what is wrong, how much, what to do, and any code that does it."""
    return "\n".join([what, *[SIZE + size] * bool(size), REMEDY + remedy, *(CODE + line for line in code)])


def without_size(caution: str) -> Note:
    """A caution about people, which is handed on without the line that quotes them."""
    if isinstance(caution, Note):
        return caution
    return Note(caution, "\n".join(line for line in caution.split("\n") if not line.startswith(SIZE)))


def warn(message: str) -> None:
    """Warn at the line of the caller's own code. A context manager that decorates a function adds a frame too."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("tsm_jax.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def is_watched() -> bool:
    """Whether someone sees the output as it comes, in a terminal or a notebook."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


@cache
def remark(message: str) -> None:
    """Tell someone who is watching what needs no warning, once."""
    if is_watched():
        print(printable(message), file=sys.stderr)


def quietly() -> warnings.catch_warnings:
    """Hold back fit warnings that have already been given."""
    return warnings.catch_warnings(action="ignore", category=FitWarning)


def printable(text: object) -> str:
    """Text with control characters shown as escapes, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in str(text))


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items joined by commas, cut short with a count."""
    items = list(items)
    shown = ", ".join(str(item)[:80] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: SupportsInt, words: str) -> str:
    """A count before a plural noun and any verb, as in "people have a finding". For one, those two become singular."""
    if int(count) == 1:
        words = " ".join(_SINGULAR.get(word, word) for word in words.split(maxsplit=2))
    return f"{int(count):,} {words}"


def unknown(kind: str, name: object, options: Iterable[object]) -> str:
    """The message for a wrong name: the nearest right one, and the choices."""
    names = [str(option) for option in options]
    folded = {option.casefold(): option for option in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    choices = f"The choices are {listing(map(repr, names), 20)}." if names else "There are none."
    return f"Unknown {kind} {name!r}.{hint} {choices}"


def choose(kind: str, name: object, options: Iterable[str]) -> str:
    """Return `name` if it is one of `options`."""
    names: Sequence[str] = list(options)
    if not isinstance(name, str) or name not in names:
        raise DataError(unknown(kind, name, names))
    return name


def with_known_arguments(function: Function) -> Function:
    """Refuse an argument that it lacks, such as one of another reader, as any other wrong name is refused."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: Any, **named: Any) -> Any:
        for name in named:
            choose(f"argument of {function.__name__}:", name, known)
        return function(*arguments, **named)

    checked.__kwdefaults__ = function.__kwdefaults__  # type: ignore[attr-defined]
    return cast(Function, checked)


def whole(name: str, value: object, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and (isinstance(value, Integral) or float(value).is_integer()):  # type: ignore[arg-type]
        number = int(value)  # type: ignore[call-overload]
        if low <= number <= high:
            return number
    raise DataError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")


def yes_or_no(name: str, value: object) -> bool:
    if value not in (True, False):
        raise DataError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def within(name: str, value: object, low: float = 0.0, high: float = float("inf")) -> float:
    """Return `value` if it is a number strictly between `low` and `high`."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    bounds = [f"above {low:g}"] * (low > -float("inf")) + [f"below {high:g}"] * (high < float("inf"))
    raise DataError(f"{name} must be a finite number {' and '.join(bounds)}".strip() + f", not {value!r}.")
