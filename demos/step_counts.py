"""What error control costs on smooth problems: its steps, beside the equal steps that reach the same error."""

import argparse
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from firedrake.petsc import PETSc

import biotfd
from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    Network,
    Pressure,
    Solid,
    Traction,
    TransientProblem,
)
from biotfd.reference import Manufactured

END = 2.0
FIRST_STEP = 1e-3
TOLERANCES = (1e-4, 1e-7)


@cache
def square() -> fd.MeshGeometry:
    return fd.UnitSquareMesh(4, 4)


def moving_solid(pressure: Callable[[Any, Any], Any]) -> BiotProblem:
    """The solid moves from the start, and the pressure is given as a function of x and t."""
    t = fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(square())
    u = fd.as_vector([fd.exp(-t) * x * x, fd.sin(t + 1) * x * y])
    return Manufactured(square(), Solid(1, 1), Network(1, 0.1, 0.1), u, pressure(x, t), time=t).problem()


def footing(
    load: Callable[[Any], Any] = lambda t: fd.sin(t) ** 6,
    mobility: Any = 0.1,
    background: float = 0.0,
    cavity: bool = False,
    **options: Any,
) -> BiotProblem:
    """A drained top under a load that sets in smoothly."""
    t = fd.Constant(0.0)
    push = fd.as_vector([0, -load(t) * fd.SpatialCoordinate(square())[0]])
    bcs = [Displacement(3, 0), Traction(4, push), Pressure(4, background)]
    if cavity:
        bcs.append(Compartment(1, 0.1, conductance=1, resistance=2, inflow=load(t)))
    options |= {"initial_pressure": background, "initial_displacement": "equilibrium"}
    return BiotProblem(square(), Solid(1, 1), Network(0.8, 0.5, mobility), bcs=bcs, time=t, **options)


def heat_and_tracer(supply: Callable[[Any], Any]) -> TransientProblem:
    """A temperature that swings, and a tracer that it releases by this function of the time."""
    t = fd.Constant(0.0)
    Q = fd.FunctionSpace(square(), "CG", 1)
    w = fd.Function(Q * Q)
    w.sub(0).assign(293)
    w.sub(1).assign(1)
    T, c = fd.split(w)
    s, q = fd.TestFunctions(Q * Q)
    x = fd.SpatialCoordinate(square())[0]
    diffusion = 0.01 * fd.inner(fd.grad(T), fd.grad(s)) + 0.01 * fd.inner(fd.grad(c), fd.grad(q))
    F = (diffusion - x * fd.cos(2 * t) * s - supply(t) * (T - 293) * q) * fd.dx
    return TransientProblem((T * s + c * q) * fd.dx, F, w, time=t, splits={"heat": [0], "tracer": [1]})


PROBLEMS: dict[str, Callable[[], TransientProblem]] = {
    "pressure that moves": partial(moving_solid, lambda x, t: fd.sin(2 * t) * (2 - x)),
    "pressure that is level at first": partial(moving_solid, lambda x, t: fd.cos(2 * t) * (2 - x)),
    "pressure that starts as t³": partial(moving_solid, lambda x, t: 1 + t**3 * x),
    "pressure that stands still": partial(moving_solid, lambda x, t: 1 + 0 * t * x),
    "footing": footing,
    "five cycles": partial(footing, lambda t: fd.sin(2.5 * np.pi * t) ** 6),
    "background of 10⁴": partial(footing, background=1e4),
    "stiff flow": partial(footing, mobility=1e3),
    "total pressure": partial(footing, formulation="total_pressure"),
    "cavity": partial(footing, cavity=True),
    "nonlinear mobility": partial(footing, mobility=lambda state: 0.1 * fd.exp(2 * state.pressure)),
    "tracer that starts as t⁴": partial(heat_and_tracer, lambda t: t**2),
    "tracer that stands still": partial(heat_and_tracer, lambda t: fd.Constant(0.0) * t),
}


def _sampled(stepper: BDFStepper) -> list[np.ndarray]:
    """For each field, a row of its changes at each of the times that are compared."""
    fields = stepper.problem.fields.values()
    start = [field.dat.data_ro.copy() for field in fields]
    changes = [
        [(field.dat.data_ro - first).ravel() for field, first in zip(fields, start, strict=True)]
        for _ in stepper.sample(END * np.arange(1, 9) / 8)
    ]
    return [np.array(each) for each in zip(*changes, strict=True)]


def _size(rows: np.ndarray) -> float:
    """The largest root mean square of a row."""
    comm = square().comm
    return float(np.sqrt(comm.allreduce(np.sum(rows**2, axis=1)).max() / comm.allreduce(rows.shape[1])))


def _with_equal_steps(build: Callable[[], TransientProblem], count: int) -> list[np.ndarray]:
    return _sampled(BDFStepper(build(), 5, END / count, solver_parameters=biotfd.presets.COUPLED))


def rows(name: str) -> list[dict[str, Any]]:
    build = PROBLEMS[name]
    reference = _with_equal_steps(build, 2048 if name == "five cycles" else 768)
    moves = np.array(list(map(_size, reference)))
    # A field that stands still is measured against the others.
    scales = np.maximum(moves, 1e-3 * moves.max())

    def error_of(fields: list[np.ndarray]) -> float:
        return max(np.array([_size(ours - right) for ours, right in zip(fields, reference, strict=True)]) / scales)

    error_after = cache(lambda count: error_of(_with_equal_steps(build, count)))
    found = []
    for rtol in TOLERANCES:
        stepper = BDFStepper(build(), 5, FIRST_STEP, rtol=rtol)
        error = error_of(_sampled(stepper))
        log = stepper.log
        count = next((n for n in 2 ** np.arange(3, 9) if error_after(n) <= error), 256)
        found.append(
            {
                "problem": name,
                "rtol": rtol,
                "error": error,
                "steps": len(log),
                "rejected": (~log.accepted).sum(),
                # The start lasts until a step is half as long as the one in the middle of the run.
                "start": (log.accepted & (log.dt >= log.dt[log.t >= END / 2].iloc[0] / 2)).argmax(),
                "equal_steps": round(count * (error_after(count) / error) ** (1 / 5)),
            }
        )
    return found


def table() -> pd.DataFrame:
    return pd.DataFrame([row for name in PROBLEMS for row in rows(name)])


if __name__ == "__main__":
    biotfd.parse_args(argparse.ArgumentParser(description=__doc__))
    PETSc.Sys.Print(table().to_string(index=False))
