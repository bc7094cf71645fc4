"""The public surface as plain data. At a release, `python -m tests.surface` prints the record to keep."""

import dataclasses
import inspect
import json
import typing

import click

import tsm_jax as tsm
from tsm_jax.cli.job import Job
from tsm_jax.cli.main import main
from tsm_jax.cli.study import Study
from tsm_jax.model.config import Section
from tsm_jax.model.simulation.scenarios import Scenario
from tsm_jax.workflows.grid.plan import Plan

MADE_BY_USERS = (tsm.AFT, tsm.Model)
ANALYSES = ("baselines", "compare", "frontier", "grid", "prior_sensitivity", "strategies")


def arguments(function):
    """Each argument's position, if it may be given by position, and its default."""
    found = {}
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        stars = {argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}.get(argument.kind)
        place = "keyword" if argument.kind is argument.KEYWORD_ONLY else f"position {position}"
        default = "required" if argument.default is argument.empty else f"default {argument.default!r}"
        found[stars or argument.name] = "any" if stars else f"{place}, {default}"
    return found


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {}
    for name in (name for name in (*dir(kind), *fields) if not name.startswith("_")):
        member = getattr(kind, name, None)
        found[name] = arguments(member) if inspect.isfunction(member) else "attribute"
    return found


def names():
    found = {}
    for name in tsm.__all__:
        value = getattr(tsm, name)
        if inspect.isfunction(value):
            found[name] = arguments(value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            found[name] = dict.fromkeys((base.__name__ for base in value.__mro__), "base")
        elif inspect.isclass(value):
            found[name] = members(value) | ({"()": arguments(value)} if value in MADE_BY_USERS else {})
        else:
            found[name] = "attribute"
    return found


def results():
    """The classes and functions that public functions return."""
    found = {}
    for name in ANALYSES:
        returned = getattr(tsm, name).__annotations__["return"]
        found[name] = members((typing.get_args(returned) or [returned])[0])
    model, people = tsm.Model(tsm.AFT("weibull"), tsm.AFT("weibull")), tsm.simulate("p0-medium", n=20)
    return found | {name: arguments(getattr(tsm, name)(model, people)) for name in ("log_posterior", "numpyro_model")}


def flags(command):
    found = {}
    positional = [flag for flag in command.params if isinstance(flag, click.Argument)]
    for flag in command.params:
        info = flag.to_info_dict()
        need = "required" if flag.required else f"default {info['default']!r}"
        entry = {"takes": f"{flag.type.name}{', repeated' * flag.multiple}, {need}"}
        entry |= dict.fromkeys(getattr(flag.type, "choices", ()), "choice")
        spellings = [f"argument {positional.index(flag)}"] if flag in positional else flag.opts + flag.secondary_opts
        found |= dict.fromkeys(spellings, entry)
    return found


def choices(kind):
    """The members of a union that a validator chooses from, or else the kind itself."""
    return typing.get_args(kind.__origin__) if typing.get_origin(kind) is typing.Annotated else (kind,)


def keys(section):
    """The keys of a TOML table, and of the tables inside it."""
    found = {}
    for name, field in section.model_fields.items():
        kinds = [each for kind in (field.annotation, *typing.get_args(field.annotation)) for each in choices(kind)]
        inner = [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, Section)]
        if inner:
            found[name] = {"is": "required" if field.is_required() else "optional"} | keys(inner[0])
        elif name != "version":
            found[name] = "required" if field.is_required() else f"default {field.default!r}"
    return found


def surface():
    return {
        "names": names(),
        "results": results(),
        "commands": {name: flags(command) for name, command in main.commands.items()},
        "configs": {"fit": keys(Job), "scenario": keys(Scenario), "grid": keys(Plan), "strategies": keys(Study)},
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
