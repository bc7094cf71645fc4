"""Run `tsm predict`, `tsm schedule` and `tsm strategies` on a saved fit: what each prints and writes."""

from typing import Any

import pandas as pd

import tsm_jax as tsm
from tsm_jax.cli.console import Flags, echo_whole, load, say, show, tell, write
from tsm_jax.cli.job import data_section
from tsm_jax.cli.options import OF_LIFE_TABLE, OF_THE_FILE
from tsm_jax.cli.study import Study
from tsm_jax.core.curves import CURVES
from tsm_jax.data.cohort import Data, recipe
from tsm_jax.errors import DataError, is_watched, listing, printable
from tsm_jax.fits.estimate import result_of
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.statement import three_state
from tsm_jax.output import files
from tsm_jax.quantities.graphs import histories
from tsm_jax.quantities.questions import newcomers, requests
from tsm_jax.workflows.analyses.choice import FILES, exported

_PERIOD = ("start", "mortality", "age", "ages", "unit")
_PLOTS = ("schedule.png", "overdiagnosis.png")
_OF_A_STRATEGY = ("attendance", "after", "discount", "disease", "dead", "disease_deaths")
_MEANINGS = {
    "state1": "still state 1",
    "state2": "diagnosed with state 2",
    "state3": "diagnosed with state 3",
    "visits": "visits attended",
    "missed": "state 2 or worse, not found",
    "died": "died undiagnosed",
    "overdiagnosed": "state 2 found, but harmless",
    "lead_time": "time from finding to state 3",
    "reached 3": "all state 3, found or not",
}


def _in_users_words(table: pd.DataFrame, loaded: Any) -> pd.DataFrame:
    """For reading. Files keep the columns and the names that programs expect."""
    wording, table = result_of(loaded).structure.wording, table.copy()
    if "outcome" in table and set(table["outcome"]) <= set(_MEANINGS):
        table.insert(list(table).index("outcome") + 1, "meaning", table["outcome"].map(_MEANINGS).map(wording.named))
    if wording.age is not None and "time" in table and "age" not in table:
        table.insert(list(table).index("time") + 1, "age", table["time"] + wording.age)
    if "times" in table:
        table["times"] = table["times"].str.replace(" ", ", ")
    return table.rename(columns={"state3": wording.states[2] or "state3"})


def _how_to_read(loaded: Any, flags: Flags) -> list[str]:
    wording, lines = result_of(loaded).structure.wording, []
    if flags["versus"] is not None:
        lines.append("Each figure is a difference: that under --visits, less that under --versus.")
    if _given(flags, *_OF_A_STRATEGY) and not isinstance(loaded.model, Multistate):
        lines += [f"State {number} is {name}." for number, name in enumerate(wording.states, 1) if name]
    if flags["waits"] is not None:
        lines.append(f"Each estimate is the risk of {wording.state(3)} after that wait.")
    return lines + [f"Times are in {wording.unit}."] * bool(wording.unit)


def _people(loaded: Any, flags: Flags) -> Data:
    """As the flags say, or else as the fit's own were read."""
    section, structure = data_section(flags["people"], flags | {"found": None}), result_of(loaded).structure
    if section.model_fields_set <= {"path", *OF_THE_FILE}:
        of_its_kind = histories if isinstance(loaded.model, Multistate) else newcomers
        tell(data := of_its_kind.histories_in(structure, flags["people"], **_given(flags, *OF_THE_FILE)))
        return data
    try:
        return load(section, loaded.model)
    except DataError as error:
        raise DataError(*error.problems, *[newcomers.AS_VISITS] * (flags["person"] is None)) from None


def _predictions(loaded: Any, flags: Flags) -> pd.DataFrame:
    is_graph = isinstance(loaded.model, Multistate)
    if flags["times"] is not None:
        flags = flags | {"curves": None} if is_graph and tuple(flags["curves"]) == CURVES else flags
        return loaded.predict(**_given(flags, "people", "times", "curves", "id", "ages", *OF_THE_FILE))
    data = _people(loaded, flags)
    person = flags["person"] or (recipe(data).arguments or {}).get("person")
    is_one_column = isinstance(person, str) and "," not in person
    options = {"id": flags["id"] or (person if is_one_column else None)}
    options |= {} if is_graph else {"found": flags["found"] or "refuse"}
    if flags["rules"]:
        return loaded.return_intervals(data, flags["rules"], flags["otherwise"], **options)
    return loaded.risk(data, flags["waits"], **options)


def predict(flags: Flags) -> bool:
    loaded, out, overwrite = tsm.load(flags["fit"]), flags["out"], flags["overwrite"]
    if out is not None:
        files.prepare(out.parent, [out.name], overwrite)
    table = _predictions(loaded, flags)
    if out is None:
        echo_whole(printable(files.as_csv(table)))
    else:
        files.write_csv(out, table, overwrite, private=True)
        say(f"Wrote {out.name} to {out.parent}.")
    return loaded.converged


def _given(flags: Flags, *names: str) -> dict[str, Any]:
    return {name: flags[name] for name in names if flags[name] is not None}


def _schedule_table(loaded: Any, flags: Flags, at: requests.At) -> pd.DataFrame:
    if flags["visits"] is not None:
        asked = _given(flags, "visits", "versus", "horizon", "by_round", *_OF_A_STRATEGY, *_PERIOD)
        return loaded.schedule(at=at, **asked)
    since = [*(flags["earlier"] or ()), flags["since"]]
    if flags["waits"] is not None:
        return loaded.next_visit(since, flags["waits"], at=at, **_given(flags, "ages"))
    question = {"threshold": flags["threshold"], "probability": 0.95} | _given(flags, "probability")
    wait = loaded.longest_wait(since, **question, at=at, **_given(flags, "ages"))
    return pd.DataFrame([{"since": flags["since"], **question, "longest_wait": wait}])


def schedule(flags: Flags) -> bool:
    loaded, searching = tsm.load(flags["fit"]), flags["best"] is not None
    if searching:
        three_state(loaded.model, "--best")
    groups = {", ".join(f"{name}={value}" for name, value in at.items()): at for at in flags["at"]} or {"cohort": None}
    if flags["out"] is not None:
        may_overdiagnose = searching and bool(flags["mortality"] or loaded.model.indolent)
        plots = _PLOTS[: 1 + may_overdiagnose]
        files.prepare(flags["out"], ["schedule.csv", *plots * searching], flags["overwrite"])
    times = flags["visits"] or [flags["since"] or flags["horizon"] or 0]
    if (age := result_of(loaded).structure.baseline_age) and not flags["ages"]:
        say(f"Times count from age {age:g}, so this is about age {listing(f'{age + time:g}' for time in times)}.")
    if choices := {name.removeprefix("life_table_"): each for name, each in _given(flags, *OF_LIFE_TABLE).items()}:
        flags = flags | {"mortality": tsm.read_life_table(flags["mortality"], **choices)}
    if searching:
        found = tsm.frontier(
            loaded, flags["best"], flags["horizon"], groups=groups, **_given(flags, "min_gap", *_PERIOD)
        )
        table, figures = found.table, {"schedule.png": found.plot()}
        if "overdiagnosed" in table and flags["out"] is not None:
            figures["overdiagnosis.png"] = found.plot("overdiagnosed")
    else:
        tables = {label: _schedule_table(loaded, flags, at) for label, at in groups.items()}
        table, figures = pd.concat(tables, names=["group"]).reset_index(level=0), {}
    for note in [] if is_watched() else table.attrs.get("notes", []):
        say(note)
    if flags["out"] is not None:
        write(flags["out"], {"schedule.csv": table, **figures}, flags["overwrite"], _PLOTS * flags["overwrite"])
    for line in _how_to_read(loaded, flags):
        say(line)
    show(_in_users_words(table, loaded))
    return loaded.converged


def strategies(flags: Flags) -> bool:
    study, loaded, out = Study.load(flags["config"]), tsm.load(flags["fit"]), flags["out"]
    names = *FILES, "acceptability.csv", "information.csv", "frontier.png", "acceptability.png"
    files.prepare(out, names, flags["overwrite"])
    thresholds = None if study.thresholds is None else requests.numbers("thresholds", study.thresholds)
    choice = study.run(loaded, flags["config"].parent)
    for note in choice.notes:
        say(note)
    tables = *exported(choice), choice.acceptability(thresholds), choice.value_of_information(thresholds)
    figures = choice.plot("frontier"), choice.plot("acceptability", thresholds)
    write(out, dict(zip(names, (*tables, *figures), strict=True)), flags["overwrite"])
    show(choice.table[["strategy", "cost", "effect", "status", "icer"]])
    return loaded.converged
