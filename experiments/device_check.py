"""Check that tsm_jax is right on this machine's accelerator, and time it beside the CPU.

    python experiments/device_check.py --out DIR [paper] [grids] [real] [graphs] [more]

With no parts it runs them all, the most valuable first. Results go to DIR/device_check.json as they come.
It exits with 1 if any case fails. `docs/how-to/accelerators.md` explains the table.
"""

import argparse
import json
import multiprocessing
import platform
import sys
import time
import traceback
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # so that a checkout needs no installing

import jax
import numpy as np
import pandas as pd
from device_cases import PARTS, Case, miss

import tsm_jax as tsm
from tsm_jax.inference.runtime import devices
from tsm_jax.output import files

Record = dict[str, Any]
_COMPILING = "/jax/core/compile/backend_compile_duration"


def measured(case: Case, small: bool) -> Record:
    """One run of a case. Programs may compile side by side, so their seconds can exceed the run's."""
    compiles: list[float] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event == _COMPILING:
            compiles.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    began = time.perf_counter()
    try:
        answer = case.work(small)
    except Exception:
        return {"error": traceback.format_exc()}
    times = {"seconds": time.perf_counter() - began, "compile_seconds": sum(compiles), "programs": len(compiles)}
    numbers = {name: np.asarray(getattr(answer, name), float).tolist() for name in ("estimates", "tolerances")}
    misses = {name: float(np.nan_to_num(size, nan=1e9, posinf=1e9)) for name, size in answer.misses.items()}
    return {
        "hardware": jax.devices()[0].device_kind,
        **times,
        "replicates": answer.replicates,
        "misses": misses,
        **numbers,
    }


def serve(case: Case, side: str, rehearse: bool, line: Connection) -> None:
    """A process's whole life: it runs its case each time that it is asked to."""
    warnings.simplefilter("ignore", tsm.FitWarning)
    if side == "cpu" or rehearse:
        jax.config.update("jax_platforms", "cpu")
    if side != "cpu" and rehearse:
        jax.default_backend = lambda: "gpu"
    with suppress(EOFError):
        while line.recv():
            line.send(measured(case, rehearse))


class Worker:
    """One case on one side, in a process of its own, so that it starts cold and a crash stops nothing else."""

    def __init__(self, case: Case, side: str, rehearse: bool, runs: list[Record]) -> None:
        context = multiprocessing.get_context("spawn")
        self.side, self.runs = side, runs
        self.line, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(case, side, rehearse, theirs), daemon=True)
        self.process.start()
        theirs.close()

    def begin(self, minutes: float) -> None:
        self.deadline = time.monotonic() + 60 * minutes
        self.line.send(True)

    def finish(self) -> None:
        try:
            has_answered = self.line.poll(max(0, self.deadline - time.monotonic()))
            self.runs.append(self.line.recv() if has_answered else {"error": "out of time; raise --minutes"})
        except (EOFError, OSError):
            self.runs.append({"error": "its process died"})
        if "error" in self.runs[-1]:
            self.process.kill()
            self.process.join()

    def end(self) -> None:
        self.line.close()
        self.process.join()


def verdict(sides: dict[str, list[Record]]) -> str:
    """ "ok", or the first thing that is wrong."""
    for side, runs in sides.items():
        for run in runs:
            if "error" in run:
                return f"FAILED on the {side}: {run['error'].strip().splitlines()[-1][:70]}"
            if wrong := [name for name, size in run["misses"].items() if size > 1]:
                return f"FAILED on the {side}: {', '.join(wrong)}"
    device, cpu = sides["device"][0], sides["cpu"][0]
    if device["estimates"] and not miss(device["estimates"], cpu["estimates"], cpu["tolerances"]) <= 1:
        return "FAILED: the device and the CPU disagree"
    if "device again" in sides and sides["device again"][0]["estimates"] != device["estimates"]:
        return "ok, but another process gave other digits"
    return "ok"


def summary(name: str, record: Record) -> Record:
    row = {"case": name}
    for side in ("device", "cpu"):
        first, *later = record["sides"].get(side) or [{}]
        timed = later[0] if later and "error" not in later[0] else {"seconds": np.nan, "replicates": 1}
        row[f"{side}: compile"] = first.get("compile_seconds", np.nan)
        row[f"{side}: run"] = timed["seconds"] / timed["replicates"]
    return row | {"gain": row["cpu: run"] / row["device: run"], "verdict": record["verdict"]}


def check(cases: list[Case], options: argparse.Namespace, report: Record) -> None:
    """All compile at once. Each is then timed while the others wait."""

    def save() -> None:
        files.write_text(options.out / "device_check.json", json.dumps(report, indent=1), overwrite=True)

    workers: dict[str, list[Worker]] = {}
    for case in cases:
        is_absent = case.needs is not None and not case.needs.exists()
        sides = [] if is_absent else ["device", "cpu"] + ["device again"] * case.is_repeated
        record = {"verdict": "unfinished" if sides else "skipped: no data", "sides": {side: [] for side in sides}}
        report["cases"][case.name] = record
        workers[case.name] = [Worker(case, side, options.rehearse, runs) for side, runs in record["sides"].items()]
    everyone = [worker for own in workers.values() for worker in own]
    save()
    for worker in everyone:
        worker.begin(options.minutes)
    for worker in everyone:
        worker.finish()
        save()
    for name, own in workers.items():
        for worker in own:
            if worker.process.is_alive() and worker.side != "device again":
                worker.begin(options.minutes)
                worker.finish()
            worker.end()
        record = report["cases"][name]
        record["verdict"] = verdict(record["sides"]) if own else record["verdict"]
        save()
        print(f"{name}: {record['verdict']}", file=sys.stderr, flush=True)


def arguments() -> tuple[argparse.Namespace, list[Case]]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR")
    parser.add_argument("--rehearse", action="store_true", help="run small, in an accelerator's shapes, on the CPU")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the cases whose names hold this")
    parser.add_argument("--minutes", default=8.0, type=float, help="give up on a run after this long (default 8)")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(PARTS)}")
    chosen = [case for part in dict.fromkeys(options.parts or PARTS) for case in PARTS[part]]
    if not (cases := [case for case in chosen if options.only.casefold() in case.name.casefold()]):
        parser.error(f"no case's name holds {options.only!r}; they are: {'; '.join(case.name for case in chosen)}")
    if not options.rehearse and devices.on_cpu():
        parser.error("JAX finds no accelerator. Install its plugin, or give --rehearse to try the check on the CPU")
    return options, cases


def main() -> None:
    devices.share_the_gpu()
    options, cases = arguments()
    device = "a rehearsal on the CPU" if options.rehearse else jax.devices()[0].device_kind
    versions = {"tsm_jax": tsm.__version__, "jax": jax.__version__, "python": platform.python_version()}
    report: Record = {"device": device, "cores": devices.cores(), **versions, "cases": {}}
    at_once = max(1, devices.cores() // 2)
    for start in range(0, len(cases), at_once):
        check(cases[start : start + at_once], options, report)
    table = pd.DataFrame([summary(name, record) for name, record in report["cases"].items()])
    print(f"{device}, beside {devices.cores()} cores. Times are in seconds, and a grid's run is for one replicate.")
    print(table.to_string(index=False, na_rep="", float_format="{:.3g}".format))
    sys.exit(int(table["verdict"].str.startswith("FAILED").any()))


if __name__ == "__main__":
    main()
