"""The brain with one mobility for each cell: what the value of a misfit and its gradient cost, in forward runs."""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import pandas as pd
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

import biotfd
import runs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from brain_mpet import END, brain_problem  # noqa: E402


def misfit(factor: fd.Function, steps: int, every: int) -> Any:
    """Run the brain, and sum ∫ |u|² over every so many steps. `factor` multiplies the mobilities."""
    problem = brain_problem(factor.function_space().mesh(), mobility_factor=factor)
    size = fd.inner(problem.displacement, problem.displacement) * fd.dx
    stepper = biotfd.BDFStepper(problem, 2, END / steps)
    return sum(fd.assemble(size) for count, _ in enumerate(stepper.steps(END), 1) if count % every == 0)


def measure(mesh_file: Path, steps: int, every: int) -> pd.DataFrame:
    """The seconds and the peak memory of a forward run, a taped run, a replay and two gradients."""
    cells = fd.FunctionSpace(biotfd.read_mesh(mesh_file, scale=1e-3), "DG", 0)
    rows = {}
    factor = fd.Function(cells).assign(1)
    other = fd.Function(cells).assign(1.2)

    def timed(name: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = work()
        rows[name] = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        return result

    timed("forward run", lambda: misfit(factor, steps, every))
    continue_annotation()
    functional = timed("taped run", lambda: ReducedFunctional(misfit(factor, steps, every), Control(factor)))
    pause_annotation()
    timed("gradient", functional.derivative)
    timed("value at other mobilities", lambda: functional(other))
    timed("gradient there", functional.derivative)
    functional.tape.clear_tape()
    table = pd.DataFrame(rows, index=["seconds", "peak_GB"]).T
    return table.assign(forward_runs=table.seconds / table.seconds["forward run"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=Path, default=runs.BRAIN)
    parser.add_argument("--every", type=int, default=1, help="the steps from one term of the misfit to the next")
    args = biotfd.parse_args(parser)
    measure(runs.COARSE_BRAIN, 2, 1)  # fills the compiler caches
    runs.show(measure(args.mesh, 64, args.every))
