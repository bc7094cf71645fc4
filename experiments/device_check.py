"""Check that tsm_jax is right on this machine's accelerator, and time it beside the CPU.

    python experiments/device_check.py --out DIR [paper] [grids] [real] [graphs] [more]

With no parts it runs them all, the most valuable first. Results go to DIR/device_check.json as they come.
It exits with 1 if any case fails or is unfinished. `docs/how-to/accelerators.md` explains the table.
"""

import argparse
import json
import multiprocessing
import platform
import signal
import sys
import time
import traceback
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection, wait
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
_RESULTS, _A_DAY = "device_check.json", 86_400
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
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}".splitlines()[0], "traceback": traceback.format_exc()}
    times = {"seconds": time.perf_counter() - began, "compile_seconds": sum(compiles), "programs": len(compiles)}
    numbers = {name: np.asarray(getattr(answer, name), float).tolist() for name in ("estimates", "tolerances")}
    misses = {name: float(np.nan_to_num(size, nan=1e9, posinf=1e9)) for name, size in answer.misses.items()}
    return {
        "hardware": jax.devices()[0].device_kind,
        **times,
        "replicates": answer.replicates,
        "flagged": answer.flagged,
        "misses": misses,
        **numbers,
    }


def serve(case: Case, side: str, rehearse: bool, line: Connection) -> None:
    """A process's whole life: it runs its case each time that it is asked to."""
    warnings.simplefilter("ignore", tsm.FitWarning)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    jax.config.update("jax_enable_compilation_cache", False)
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

    def begin(self) -> None:
        with suppress(OSError):  # `finish` tells of a process that has died
            self.line.send(True)

    def finish(self) -> None:
        try:
            self.runs.append(self.line.recv())
        except (EOFError, OSError):
            self.runs.append({"error": "its process died"})

    def end(self) -> None:
        """An idle one ends by itself once its line is closed."""
        self.line.close()
        self.process.join(2)
        self.process.kill()
        self.process.join()


def verdict(sides: dict[str, list[Record]]) -> str:
    """The first thing that is wrong, or else a phrase that begins with ok."""
    if not sides:
        return "skipped: no data"
    for side, runs in sides.items():
        for run in runs:
            if "error" in run:
                return f"FAILED on the {side}: {run['error'][:90]}"
            if wrong := [name for name, size in run["misses"].items() if size > 1]:
                return f"FAILED on the {side}: {', '.join(wrong)}"
    if not sides["device"]:
        return "UNFINISHED"
    if not sides["cpu"]:
        return "ok, but not compared with the CPU"
    (device, *timed), cpu = sides["device"], sides["cpu"][0]
    is_alike = len(device["estimates"]) == len(cpu["estimates"])
    if not is_alike or (cpu["estimates"] and not miss(device["estimates"], cpu["estimates"], cpu["tolerances"]) <= 1):
        return "FAILED: the device and the CPU disagree"
    if any(run["estimates"] != device["estimates"] for run in sides.get("device again", ())):
        return "ok, but another process gave other digits"
    return "ok, but the timed run compiled too" if any(run["programs"] for run in timed) else "ok"


def summary(name: str, record: Record) -> Record:
    row = {"case": name}
    for side in ("device", "cpu"):
        first, timed, *_ = [*record["sides"].get(side, ()), {}, {}]
        row[f"{side}: cold"] = first.get("seconds", np.nan)
        row[f"{side}: compile"] = first.get("compile_seconds", np.nan)
        row[f"{side}: run"] = timed.get("seconds", np.nan) / timed.get("replicates", 1)
    return row | {"gain": row["cpu: run"] / row["device: run"], "verdict": record["verdict"]}


class Check:
    """Cases, with their results so far."""

    def __init__(self, cases: list[Case], options: argparse.Namespace, about: Record) -> None:
        self.options, self.deadline = options, time.monotonic() + 60 * options.minutes
        self.records: dict[str, Record] = {}
        self.report = about | {"cases": self.records}
        for case in cases:
            is_absent = case.needs is not None and not case.needs.exists()
            names = [] if is_absent else ["device", "cpu"] + ["device again"] * case.is_repeated
            sides: dict[str, list[Record]] = {side: [] for side in names}
            if case.on_cpu_as in self.records:
                sides["cpu"] = self.records[case.on_cpu_as]["sides"]["cpu"]
            self.records[case.name] = {"sides": sides}
        self.save()

    def save(self) -> None:
        for record in self.records.values():
            record["verdict"] = verdict(record["sides"])
        files.write_text(self.options.out / _RESULTS, json.dumps(self.report, indent=1), overwrite=True)

    def _run(self, workers: list[Worker]) -> None:
        waiting = {worker.line: worker for worker in workers}
        for worker in workers:
            worker.begin()
        while waiting:
            if not (ready := wait(list(waiting), min(max(0, self.deadline - time.monotonic()), _A_DAY))):
                raise TimeoutError
            for line in ready:
                waiting.pop(line).finish()
            self.save()

    def side_by_side(self, cases: list[Case]) -> None:
        """All compile at once. Each is then timed while the others wait."""
        workers = [
            Worker(case, side, self.options.rehearse, runs)
            for case in cases
            for side, runs in self.records[case.name]["sides"].items()
            if side != "cpu" or case.on_cpu_as not in self.records
        ]
        try:
            self._run(workers)
            for worker in workers:
                if worker.side != "device again" and "error" not in worker.runs[0]:
                    self._run([worker])
        finally:
            for worker in workers:
                worker.end()
        for case in cases:
            print(f"{case.name}: {self.records[case.name]['verdict']}", file=sys.stderr, flush=True)


def arguments() -> tuple[argparse.Namespace, list[Case]]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace the results that are there")
    parser.add_argument("--rehearse", action="store_true", help="run small, in an accelerator's shapes, on the CPU")
    parser.add_argument("--only", action="append", metavar="TEXT", help="only the cases whose names hold one such")
    parser.add_argument(
        "--minutes", default=np.inf, type=float, metavar="N", help="stop after this long, with what is done"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(PARTS)}")
    chosen = [case for part in dict.fromkeys(options.parts or PARTS) for case in PARTS[part]]
    texts = options.only or [""]
    if not (cases := [case for case in chosen if any(text.casefold() in case.name.casefold() for text in texts)]):
        parser.error(f"no case's name holds that; they are: {'; '.join(case.name for case in chosen)}")
    if not options.rehearse and devices.on_cpu():
        parser.error("JAX finds no accelerator. Install its plugin, or give --rehearse to try the check on the CPU")
    try:
        files.prepare(options.out, [_RESULTS], options.overwrite)
    except tsm.DataError as error:
        parser.error(str(error))
    return options, cases


def main() -> None:
    devices.share_the_gpu()
    options, cases = arguments()
    device = "a rehearsal on the CPU" if options.rehearse else jax.devices()[0].device_kind
    versions = {"tsm_jax": tsm.__version__, "jax": jax.__version__, "python": platform.python_version()}
    check = Check(cases, options, {"device": device, "cores": devices.cores(), **versions})
    at_once = max(1, devices.cores() // 2)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(TimeoutError, KeyboardInterrupt):
        for part in dict.fromkeys(options.parts or PARTS):  # a part's cases take about equally long to compile
            own = [case for case in cases if case in PARTS[part]]
            for start in range(0, len(own), at_once):
                check.side_by_side(own[start : start + at_once])
    table = pd.DataFrame([summary(name, record) for name, record in check.records.items()])
    print(f"{device}, beside {devices.cores()} cores. Times are in seconds, and a grid's run is for one replicate.")
    print(table.to_string(index=False, na_rep="", float_format="{:.3g}".format))
    sys.exit(int(table["verdict"].str.startswith(("FAILED", "UNFINISHED")).any()))


if __name__ == "__main__":
    main()
