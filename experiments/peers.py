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
    probe = ["Rscript", "-e", f"stopifnot(packageVersion('{package}')[, 1:2] == '{VERSIONS[package]}')"]
    return shutil.which("Rscript") is not None and subprocess.run(probe, capture_output=True).returncode == 0


@cache
def iterations_per_second(package: str, short: int, long: int, *arguments: object) -> float:
    """Of each of two chains side by side, from the difference between a long and a short run."""
    if not is_installed(package):
        return math.nan
    command = ["Rscript", Path(__file__).with_name(f"time_{package.lower()}.R"), *arguments, short, long]
    output = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    first, second = map(float, output.stdout.rpartition("seconds")[2].split())
    return (long - short) / (second - first)
