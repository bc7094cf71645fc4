"""A grid's folder, for resuming: a file per finished chunk, what a shard has left, and refusal of a changed config."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.errors import DataError, listing
from tsm_jax.output import files
from tsm_jax.version import __version__
from tsm_jax.workflows.grid.plan import Analysis, Cell, Chunk, Plan, number_for
from tsm_jax.workflows.grid.rows import COLUMNS, NUMBERS
from tsm_jax.workflows.grid.summaries import PLOTS, TABLES

FORMAT_VERSION = 3
"""Earlier versions lack some keys of the configuration, whose defaults give what they had."""
OUTPUTS = ("results.csv", "timings.csv", *(f"{name}.csv" for name in TABLES), *(f"{name}.png" for name in PLOTS))


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = int(record["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        remedy = "Restore it, or use a new folder." if path.name == "grid.json" else "Delete it and run again."
        raise DataError(f"{str(path)!r} is damaged ({error}). {remedy}") from None
    if version > FORMAT_VERSION:
        raise DataError(f"{str(path)!r} has format version {version}, newer than this release reads. Upgrade tsm_jax.")
    return record


def _differences(old: Any, new: Any, place: str = "") -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    elif old != new:
        was, now = (
            "absent" if v is None else "a table" if isinstance(v, Mapping) else json.dumps(v) for v in (old, new)
        )
        yield f"{place} was {was} and is now {now}"


class Folder:
    def __init__(self, path: files.PathLike, plan: Plan) -> None:
        """Refuses a folder that belongs to another configuration. More replicates are welcome."""
        self.path, self.plan = Path(path), plan
        self._chunks, self._manifest = self.path / "chunks", self.path / "grid.json"
        # Looked for first: another shard may be creating the folder, and it writes the manifest first.
        taken = [name for name in (*OUTPUTS, "chunks") if (self.path / name).exists()]
        if self._manifest.exists():
            stored = Plan.parse(_read(self._manifest)["config"], "the folder's grid.json")
            changes = list(_differences(stored.identity(), plan.identity()))
            if any(chunk.stop > plan.replicates for chunk, _ in self._stored()):
                changes.append(f"replicates was {stored.replicates} and is now {plan.replicates}")
            if changes:
                raise DataError(
                    f"The folder {str(self.path)!r} holds a grid with a different configuration: "
                    f"{'; '.join(changes)}. Restore the configuration or choose a new folder. Only replicates may "
                    "grow, and chunk and memory_gb change."
                )
        elif taken:
            raise DataError(
                f"The folder {str(self.path)!r} has {listing(taken)} but no grid.json. Choose a new folder."
            )

    def claim(self) -> None:
        record = {"format_version": FORMAT_VERSION, "config": self.plan.model_dump(mode="json")}
        files.write_json(self._manifest, record, overwrite=True)
        files.prepare(self._chunks, [], overwrite=True)

    def _stored(self) -> list[tuple[Chunk, Path]]:
        cells = {f"{number_for(*cell):012x}": cell for cell in self.plan.cells()}
        matches = (re.fullmatch(r"(\w+)-(\d+)-(\d+)\.json", path.name) for path in self._chunks.glob("*.json"))
        return sorted(
            (Chunk(cells[m[1]], int(m[2]), int(m[3])), self._chunks / m[0]) for m in matches if m and m[1] in cells
        )

    def pending(self, shard: tuple[int, int] = (1, 1)) -> list[Chunk]:
        """The replicates that no stored chunk has. A shard's share does not depend on what is stored."""
        done: dict[Cell, set[int]] = defaultdict(set)
        for chunk, _ in self._stored():
            done[chunk.cell].update(range(chunk.start, chunk.stop))
        missing = []
        for cell, start, stop in list(self.plan.chunks())[shard[0] - 1 :: shard[1]]:
            for have, run in groupby(range(start, stop), done[cell].__contains__):
                replicates = list(run)
                missing += [] if have else [Chunk(cell, replicates[0], replicates[-1] + 1)]
        return missing

    def store(self, chunk: Chunk, result: dict[str, Any]) -> None:
        record = {"format_version": FORMAT_VERSION, "tsm_jax_version": __version__, **result}
        name = f"{number_for(*chunk.cell):012x}-{chunk.start}-{chunk.stop}.json"
        files.write_text(self._chunks / name, json.dumps(record, separators=(",", ":")), overwrite=True)

    def collect(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """All results by cell, replicate and analysis, in the configuration's order; and the timings."""
        stored, tables, timings = self._stored(), [], []
        places: dict[Any, int] = {analysis: i for i, analysis in enumerate(self.plan.analyses())}
        for cell in self.plan.cells():
            reached = 0
            for chunk, path in (entry for entry in stored if entry[0].cell == cell):
                record = _read(path)
                table = pd.DataFrame(record["rows"], columns=COLUMNS).astype(dict.fromkeys(NUMBERS, float))
                table = table[table["replicate"].between(reached, self.plan.replicates - 1)]  # chunks may overlap
                order = [places[key] for key in zip(*(table[name] for name in Analysis._fields), strict=True)]
                tables.append(table.iloc[np.lexsort([order, table["replicate"]])])
                span = {**cell._asdict(), "first": chunk.start, "replicates": chunk.stop - chunk.start}
                timings += [
                    span | entry | {"tsm_jax_version": record["tsm_jax_version"]} for entry in record["seconds"]
                ]
                reached = max(reached, chunk.stop)
        return pd.concat(tables, ignore_index=True), pd.DataFrame(timings)
