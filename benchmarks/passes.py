"""The passes over matrices and vectors in a late step of the brain, beside what the memory's bandwidth allows."""

import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
from firedrake.petsc import PETSc

import biotfd
import runs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from brain_mpet import brain_problem  # noqa: E402

# The bytes of a matrix for two operations that PETSc counts. One product serves the three networks at once.
BYTES = {"MatMult": 12, "MatMultTranspose": 12, "MatMatMultNum": 12 / 3}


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
    infos = {event: PETSc.Log.Event(event).getPerfInfo() for event in BYTES}
    return {
        "ms": 1e3 * time.perf_counter(),
        "passes over matrices": sum(info["count"] for info in infos.values()),
        "MB in matrices": sum(info["flops"] / 2e6 * BYTES[event] for event, info in infos.items()),
    }


def new_vectors(work: Callable[[], object], least: int) -> int:
    """The bytes of all arrays that the work makes, from `least` bytes up. Each is written once and read once."""
    total = before = 0

    def after_instruction(frame: FrameType, *_: object) -> Any:
        nonlocal total, before
        frame.f_trace_opcodes = True
        now, peak = tracemalloc.get_traced_memory()
        total += peak - before if peak - before >= least else 0
        tracemalloc.reset_peak()
        before = now
        return after_instruction

    sys._getframe().f_trace_opcodes = True  # else Python 3.12 reports none
    tracemalloc.start()
    sys.settrace(after_instruction)
    work()
    sys.settrace(None)
    tracemalloc.stop()
    return total


def main() -> None:
    """Print the means over the steps of the fourth and the fifth beat that take no sweep."""
    PETSc.Log.begin()
    stepper = biotfd.BDFStepper(brain_problem(biotfd.read_mesh(runs.BRAIN, scale=1e-3)), 2, 1 / 64)
    stepper.run(3)
    first = counters()
    table = pd.DataFrame([first, *(counters() for _ in stepper.steps(5))]).diff().dropna()
    is_quiet = stepper.log.sweeps[-len(table) :].to_numpy() == 0
    means = table[is_quiet].mean()
    unknowns = stepper.scheme.unknowns
    # The basis is read twice, and its images under the content and the flow once each.
    basis = len(stepper.scheme.solver.linear.recycler.vectors)
    means["MB in the recycled basis"] = 8e-6 * basis * (3 * unknowns.size + unknowns.content_layout.size)
    made = new_vectors(stepper.advance, unknowns.size)
    while stepper.log.sweeps.iloc[-1]:
        made = new_vectors(stepper.advance, unknowns.size)
    means["passes over other vectors, in states"] = 2 * made / (8 * unknowns.size)
    means["MB in other vectors"] = 2e-6 * made
    speed = bandwidth()
    means["ms for all at the bandwidth"] = means.filter(like="MB").sum() * 1e9 / speed
    means["ms of a step with a sweep"] = table.ms[~is_quiet].mean()
    print(f"one core reads {speed / 1e9:.1f} GB/s; a state has {8e-6 * unknowns.size:.2f} MB")
    runs.show(means.to_frame("without a sweep"))


if __name__ == "__main__":
    main()
