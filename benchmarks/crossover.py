"""Where the coupled solve wins: the time of a split run over that of a coupled one, on a square."""

import math
import time
from itertools import product

import firedrake as fd
import pandas as pd

import robustness
import runs
from biotfd import BDFStepper, presets

SOLVERS = {"default": {}, "accelerated": presets.ACCELERATED}


def seconds(cells: int, coupling: float, options: dict, steps: int = 64) -> float:
    """The wall time of one BDF-2 run, its set-up included."""
    mesh = fd.UnitSquareMesh(cells, cells)
    start = time.perf_counter()
    problem = robustness.problem(mesh, networks=1, coupling=coupling, mobility=1e-4)
    BDFStepper(problem, 2, 1 / steps, solver_parameters=options).run(until=1)
    return time.perf_counter() - start


if __name__ == "__main__":
    seconds(4, 1, {})  # fills the compiler caches
    rows = {}
    for cells, coupling in product((16, 64, 128), (1e-2, 1, math.inf)):
        coupled = seconds(cells, coupling, presets.COUPLED)
        rows[cells, coupling] = {name: seconds(cells, coupling, each) / coupled for name, each in SOLVERS.items()}
    runs.show(pd.DataFrame(rows).T.rename_axis(["cells across", "coupling"]))
