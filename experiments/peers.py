"""The speed of the R packages that the benchmark compares with; NaN for one that is not installed.

Their ESS per iteration takes long runs to measure and does not depend on the machine, so only their time is taken.
"""

import math
import shutil
import subprocess
from functools import cache
from pathlib import Path

VERSIONS = {"BayesTSM": "1.0", "BayesPIM": "1.0", "baclava": "1.1"}
"""The versions whose ESS per iteration is known."""
ESS_PER_ITERATION = {"BayesPIM": 0.0064, "baclava": 0.006}
"""The smallest bulk ESS of each chain, on `pim_visits` and `breast_visits`. Uncertain by about 20% and 40%."""
CHAINS = 2


@cache
def is_installed(package: str) -> bool:
    """Any version will do of a package that is only timed."""
    wanted = f"== '{VERSIONS[package]}'" if package in VERSIONS else ">= '0.0'"
    probe = ["Rscript", "-e", f"stopifnot(packageVersion('{package}')[, 1:2] {wanted})"]
    return shutil.which("Rscript") is not None and subprocess.run(probe, capture_output=True).returncode == 0


def seconds_of(package: str, count: int, *arguments: object) -> list[float]:
    """The `count` timings that its script prints."""
    if not is_installed(package):
        return [math.nan] * count
    command = ["Rscript", Path(__file__).with_name(f"time_{package.lower()}.R"), *arguments]
    output = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return list(map(float, output.stdout.rpartition("seconds")[2].split()))


@cache
def iterations_per_second(package: str, short: int, long: int, *arguments: object) -> float:
    """Of each of two chains side by side, from the difference between a long and a short run."""
    first, second = seconds_of(package, 2, *arguments, short, long)
    return (long - short) / (second - first)
