"""Sweeps of Richardson and the accelerated preset over coupling strength, mobility and the number of networks."""

import math
from collections.abc import Iterable
from itertools import product

import firedrake as fd
import numpy as np
import pandas as pd

import runs
from biotfd import (
    BDFStepper,
    BiotProblem,
    ConvergenceError,
    Displacement,
    Network,
    Pressure,
    Solid,
    Traction,
    presets,
)

COUPLINGS = (1e-2, 1, 1e2, 1e4, math.inf)  # infinity is zero storage
MOBILITIES = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1)


def problem(mesh: fd.MeshGeometry, networks: int, coupling: float, mobility: float) -> BiotProblem:
    """P2/P1 in a box that is clamped on three sides, loaded and drained on top. Σ α²M / (λ + μ) is `coupling`."""
    t = fd.Constant(0.0)
    x, _ = fd.SpatialCoordinate(mesh)
    storage = 1 / (2 * networks * coupling)
    names = [f"network {j}" for j in range(networks)]
    source = fd.sin(3 * t) * x / fd.Constant(networks)
    return BiotProblem(
        mesh,
        Solid(lmbda=1, mu=1),
        {name: Network(1 / networks, storage, mobility * (1 + j), source) for j, name in enumerate(names)},
        exchange=dict.fromkeys(zip(names, names[1:], strict=False), mobility),
        bcs=[
            Displacement((1, 2, 3), 0),
            Traction(4, fd.as_vector([0, -fd.sin(2 * t) * x])),
            *(Pressure(4, 0, network=name) for name in names),
        ],
        time=t,
    )


def table(cases: Iterable[tuple[int, float, float]], cells: int = 16) -> pd.DataFrame:
    """16 steps of BDF-2. `excess` is the distance from the coupled solution over that solution's own time error."""
    mesh = fd.UnitSquareMesh(cells, cells)
    rows = []

    def solve(case: tuple, steps: int, options: dict) -> tuple[list[np.ndarray], pd.Series]:
        stepper = BDFStepper(problem(mesh, *case), 2, 1 / steps, solver_parameters=options)
        stepper.run(until=1)
        u, *pressures = (field.dat.data_ro for field in stepper.problem.fields.values())
        return [u, np.array(pressures)], stepper.log.sweeps

    for case in cases:
        exact = solve(case, 128, presets.COUPLED)[0]
        coupled = solve(case, 16, presets.COUPLED)[0]
        for name, options in (("Richardson", {}), ("accelerated", presets.ACCELERATED)):
            row = {"solver": name, **dict(zip(("networks", "coupling", "mobility"), case, strict=True))}
            try:
                fields, sweeps = solve(case, 16, options)
            except ConvergenceError:
                rows.append(row | {"mean": math.inf, "most": math.inf})
                continue
            shares = [
                np.linalg.norm(a - b) / np.linalg.norm(b - c)
                for a, b, c in zip(fields, coupled, exact, strict=True)
            ]
            rows.append(row | {"mean": sweeps.mean(), "most": sweeps.max(), "excess": max(shares)})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    results = table(product((1, 2, 4), COUPLINGS, MOBILITIES))
    print("The worst over all mobilities: mean sweeps a step, most in one step, and the excess error")
    runs.show(results.pivot_table(["mean", "most", "excess"], ["networks", "coupling"], "solver", aggfunc="max"))
