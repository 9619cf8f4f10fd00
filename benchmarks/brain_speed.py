"""The brain on one core: biotfd's default, paper mode and coupled LU beside both DOLFINx schemes."""

import argparse
import os
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import runs

MODES = {
    "biotfd default": (),
    "biotfd paper mode": ("-biot_tol_constant", 1),
    "biotfd coupled": ("-biot_splitting", "coupled"),
}


def python_3_12() -> str:
    """The path of a Python 3.12, which DOLFINx's wheel needs."""
    pyenv = sorted(Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/3.12*/bin/python"))
    if (python := str(pyenv[-1]) if pyenv else shutil.which("python3.12")) is None:
        raise SystemExit("DOLFINx's wheel needs Python 3.12; put python3.12 on the PATH, or pass --no-peer")
    return python


def peer(mesh: Path, scheme: str, steps: int = 64) -> dict[str, Any]:
    """The measurements of one run of the brain in DOLFINx."""
    home = runs.peer_environment("dolfinx", "dolfinx-solver-real==0.11.*", python=python_3_12)
    environment = runs.WITHOUT_FIREDRAKE | {"LD_LIBRARY_PATH": str(home / "lib")}
    result = runs.measured([home / "bin/python", runs.HERE / "dolfinx_brain.py", mesh, scheme, steps], environment)
    return result | {"norms": [result["u_L2"], *result["p_L2"]]}


def main(args: argparse.Namespace) -> None:
    """Print each scheme's cost, and its distance from the coupled solution."""
    runs.warm_up()
    cases = {name: partial(runs.brain, args.mesh, *options) for name, options in MODES.items()}
    if not args.no_peer:
        peer(runs.COARSE_BRAIN, "split", steps=2)
        cases["DOLFINx loop"] = partial(peer, args.mesh, "split")
        cases["DOLFINx coupled"] = partial(peer, args.mesh, "coupled")
    rivals = runs.fastest({name: cases[name] for name in ("biotfd default", "DOLFINx loop") if name in cases})
    results = {name: rivals.get(name) or case() for name, case in cases.items()}
    coupled = results["biotfd coupled"]
    table = pd.DataFrame(results).T[["seconds", "peak_GB", "sweeps_per_step"]].astype(float)
    table["time / default"] = table.seconds / table.seconds["biotfd default"]
    table["norms - coupled"] = [
        abs(np.divide(run["norms"], coupled["norms"]) - 1).max() for run in results.values()
    ]
    table["fields - coupled"] = [
        runs.distance(run, coupled) if "fields" in run else np.nan for run in results.values()
    ]
    runs.show(table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=Path, default=runs.BRAIN)
    parser.add_argument("--no-peer", action="store_true", help="leave DOLFINx out")
    main(parser.parse_args())
