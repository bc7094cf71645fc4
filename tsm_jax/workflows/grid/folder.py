"""A grid's folder, for resuming: a file per finished chunk, what a shard has left, and refusal of a changed config."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.errors import DataError, listing, warn
from tsm_jax.model.config import with_stated_clocks
from tsm_jax.output import files
from tsm_jax.version import __version__
from tsm_jax.workflows.grid.plan import Analysis, Cell, Chunk, Plan, number_for
from tsm_jax.workflows.grid.rows import COLUMNS, NUMBERS
from tsm_jax.workflows.grid.summaries import PLOTS, TABLES

FORMAT_VERSION = 4
OUTPUTS = ("results.csv", "timings.csv", *(f"{name}.csv" for name in TABLES), *(f"{name}.png" for name in PLOTS))


def _from_version_3(config: dict[str, Any]) -> dict[str, Any]:
    """The paper's prior was the usual one. Earlier versions lack some keys, whose defaults give what they had."""
    config["models"] = {name: with_stated_clocks(model) for name, model in config.get("models", {}).items()}
    for model in config["models"].values():
        model["prior"] = None if model.get("prior") == "paper" else model.get("prior")
    return config | {"prior": "paper"}


def _stored_plan(manifest: Path) -> Plan:
    try:
        record = json.loads(manifest.read_text(encoding="utf-8"))
        version, config = int(record["format_version"]), dict(record["config"])
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(f"{str(manifest)!r} is damaged ({error}). Restore it, or use a new folder.") from None
    if version > FORMAT_VERSION:
        raise DataError(
            f"{str(manifest)!r} has format version {version}, newer than this release reads. Upgrade tsm_jax."
        )
    return Plan.parse(_from_version_3(config) if version <= 3 else config, "the folder's grid.json")


def _checksum(name: str, record: dict[str, Any]) -> str:
    """Of a chunk, with its file's name, which says whose replicates it holds."""
    return hashlib.sha256(json.dumps([name, record]).encode()).hexdigest()


def _chunk_in(path: Path) -> dict[str, Any] | None:
    """None if it is damaged. Versions before 4 have no checksum."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["format_version"] <= 3 and "checksum" not in record:
            return record if {"rows", "seconds"} <= record.keys() else None
        return record if record.pop("checksum") == _checksum(path.name, record) else None
    except (ValueError, KeyError, TypeError):
        return None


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
            stored = _stored_plan(self._manifest)
            self.plan = plan.model_copy(update={"prior": plan.prior or stored.prior})
            changes = list(_differences(stored.identity(), self.plan.identity()))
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
        """Make it ready to take chunks. A damaged one is removed, and so is run again."""
        config = self.plan.model_dump(mode="json") | {"prior": self.plan.usual_prior}
        files.write_json(self._manifest, {"format_version": FORMAT_VERSION, "config": config}, overwrite=True)
        files.prepare(self._chunks, [], overwrite=True)
        if damaged := [path for _, path in self._stored() if _chunk_in(path) is None]:
            warn(f"Damaged chunks are run again: {listing(path.name for path in damaged)}.")
        for path in damaged:
            path.unlink(missing_ok=True)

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
        record["checksum"] = _checksum(name, record)
        files.write_text(self._chunks / name, json.dumps(record, separators=(",", ":")), overwrite=True)

    def collect(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """All results by cell, replicate and analysis, in the configuration's order; and the timings."""
        stored, tables, timings = self._stored(), [], []
        places: dict[Any, int] = {analysis: i for i, analysis in enumerate(self.plan.analyses())}
        for cell in self.plan.cells():
            reached = 0
            for chunk, path in (entry for entry in stored if entry[0].cell == cell):
                if (record := _chunk_in(path)) is None:
                    raise DataError(f"{str(path)!r} is damaged. Run the grid again, which mends it.")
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
