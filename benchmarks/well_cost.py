"""What a step costs with a hundred wells that have a radius, over one with a single well."""

import time

import firedrake as fd
import numpy as np
import pandas as pd

import runs
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, Solid, TimeSeries, Well

STEPS = 16


def measure(mesh: fd.MeshGeometry, count: int, kind: str) -> dict[str, float]:
    """The seconds of the set-up, and of a step after the first few."""
    start = time.perf_counter()
    t = fd.Constant(0.0)
    lines = np.linspace(0.083, 0.913, 10)
    wells = []
    for k, (x, y) in enumerate([(x, y) for x in lines for y in lines][:count]):
        point = (x, y) if mesh.geometric_dimension == 2 else [(x, y, 0.2), (x, y, 0)]
        rate = TimeSeries(t, [0, 1], [1, 1 + k / 100]) if kind == "own series" else 1 + k / 100
        limit = (-1) ** k if kind == "limits" else None
        wells.append(Well(point, (-1) ** k * rate, pressure=limit, radius=None if kind == "no radius" else 1e-4))
    bcs = [Displacement("on_boundary", 0), Pressure(1, 0)]
    time_given = {"time": t} if kind == "own series" else {}
    problem = BiotProblem(mesh, Solid(10, 10), Network(1, 1, 1), bcs=bcs, wells=wells, **time_given)
    clock = [time.perf_counter() for _ in BDFStepper(problem, 2, 0.01).steps(STEPS * 0.01)]
    return {"set_up": clock[0] - start, "seconds": (clock[-1] - clock[3]) / (len(clock) - 4)}


def main() -> None:
    """Print the cost of a step, for each mesh and each kind of well."""
    meshes = {"64² triangles": fd.UnitSquareMesh(64, 64), "24²×3 tetrahedra": fd.BoxMesh(24, 24, 3, 1, 1, 0.2)}
    rows = {}
    for name, mesh in meshes.items():
        plain = min((measure(mesh, 1, "no radius") for _ in range(2)), key=lambda run: run["seconds"])
        for kind in ("rates", "own series", "limits"):
            one, hundred = (
                min((measure(mesh, count, kind) for _ in range(2)), key=lambda run: run["seconds"])
                for count in (1, 100)
            )
            ratio = hundred["seconds"] / one["seconds"]
            rows[name, kind] = {
                "step": one["seconds"],
                "over no radius": one["seconds"] / plain["seconds"],
                "100 over 1": ratio,
                "set-up of 100": hundred["set_up"],
            }
    runs.show(pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
