"""This checkout beside an earlier commit, which git must have: the brain, many beats of it, and a small problem."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import runs

#: The script of each case, its arguments, and how often it runs.
CASES: dict[str, tuple[str, tuple, int]] = {
    "brain": ("brain_run.py", (runs.BRAIN,), 3),
    "beats": ("brain_run.py", (runs.BRAIN, "--until", 20), 1),
    "refined": ("brain_run.py", (runs.BRAIN, "--refine", "--until", 24 / 64), 1),
    "small": ("small_run.py", (), 3),
    "travelling": ("small_run.py", ("--travelling",), 2),
}


def run(checkout: Path, script: str, *arguments: object) -> dict[str, Any]:
    """With the package of that checkout, and with its script if it has one."""
    own = checkout / "benchmarks" / script
    command = [sys.executable, own if own.exists() else runs.HERE / script, *arguments]
    return runs.measured(command, os.environ | {"PYTHONPATH": str(checkout)})


def main(earlier: Path, names: list[str]) -> None:
    """Print the cost of each case for both, and how far their results lie apart."""
    checkouts = {"earlier": earlier, "now": runs.HERE.parent}
    for name in names:
        script, arguments, rounds = CASES[name]
        short = [runs.COARSE_BRAIN if each == runs.BRAIN else each for each in arguments]
        for checkout in checkouts.values():
            run(checkout, script, *short, "--until", 2 / 64)  # fills the compiler caches
        results = runs.fastest(
            {key: partial(run, each, script, *arguments) for key, each in checkouts.items()}, rounds
        )
        table = pd.DataFrame(results).T[["seconds", "peak_GB", "sweeps_per_step"]].astype(float)
        apart = abs(np.divide(results["now"]["norms"], results["earlier"]["norms"]) - 1).max()
        print(f"{name}: the norms of the fields are {apart:.1e} apart")
        runs.show(table.assign(speed=table.seconds["earlier"] / table.seconds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)} (default: all)")
    parser.add_argument("--commit", default="cafe70e")
    args = parser.parse_args()
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"unknown case {unknown.pop()!r}")
    archive = subprocess.run(
        ["git", "archive", args.commit], cwd=runs.HERE.parent, check=True, stdout=subprocess.PIPE
    )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], cwd=folder, check=True, input=archive.stdout)
        main(Path(folder), args.cases or list(CASES))
