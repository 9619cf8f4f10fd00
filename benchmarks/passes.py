"""The passes over matrices and vectors in a late step of the brain, beside what the memory's bandwidth allows."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from firedrake.petsc import PETSc

import biotfd
import runs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from brain_mpet import brain_problem  # noqa: E402

# PETSc counts two operations for each entry that it reads. Factors in supernodes store no index for it.
EVENTS = {"products": (["MatMult", "MatMultAdd", "MatMultTranspose"], 12), "triangular solves": (["MatSolve"], 8)}


def bandwidth() -> float:
    """The bytes a second that one core reads, from arrays far larger than its caches."""
    rows = np.ones((32, 1_000_000))
    clock = []
    for _ in range(6):
        clock.append(time.perf_counter())
        rows @ rows[0]
    return rows.nbytes / np.diff(clock).min()


def counters() -> dict[str, float]:
    """The time, and what PETSc has read so far."""
    found = {"ms": 1e3 * time.perf_counter()}
    for name, (events, size) in EVENTS.items():
        infos = [PETSc.Log.Event(event).getPerfInfo() for event in events]
        found[name] = sum(info["count"] for info in infos)
        found[f"MB in {name}"] = sum(info["flops"] for info in infos) / 2 * size / 1e6
    return found


def main() -> None:
    """Print the means over the fourth and the fifth beat, by the sweeps of a step."""
    PETSc.Log.begin()
    stepper = biotfd.BDFStepper(brain_problem(biotfd.read_mesh(runs.BRAIN, scale=1e-3)), 2, 1 / 64)
    stepper.run(3)
    first = counters()
    table = pd.DataFrame([first, *(counters() for _ in stepper.steps(5))]).diff().dropna()
    table = table.groupby(stepper.log.sweeps[-len(table) :].to_numpy()).mean().rename_axis("sweeps")
    unknowns = stepper.scheme.unknowns
    # The basis is read twice and its images once; taking in a correction reads both about twice as often.
    basis = len(stepper.scheme.solver.linear.recycler.vectors)
    once = 3 * unknowns.size + unknowns.content_layout.size
    table["MB in the recycled basis"] = 8e-6 * basis * (once + (table.index > 0) * 2 * (once + unknowns.size))
    speed = bandwidth()
    table["ms at the bandwidth"] = table.filter(like="MB").sum(axis=1) * 1e9 / speed
    print(f"one core reads {speed / 1e9:.1f} GB/s; a state has {8e-6 * unknowns.size:.2f} MB")
    runs.show(table.T)


if __name__ == "__main__":
    main()
