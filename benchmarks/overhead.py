"""A small 2D problem: the time a step spends outside PETSc's solve, and the memory over 2,000 steps."""

import resource
import time

import firedrake as fd
from firedrake.petsc import PETSc

from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, Solid, Traction


def measure(travelling: bool) -> None:
    """Print the time a step spends inside and outside KSPSolve, and the growth of the memory."""
    mesh = fd.UnitSquareMesh(16, 16)
    t = fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    # A product of a function of t and one of x is assembled once. A travelling wave is assembled in every step.
    wave = fd.sin(x - t) if travelling else fd.sin(t) * x
    bcs = [
        Displacement(3, 0),
        Traction(4, fd.as_vector([0, -fd.sin(t)])),
        Pressure(4, wave if travelling else fd.sin(t)),
    ]
    stepper = BDFStepper(
        BiotProblem(mesh, Solid(1, 1), Network(1, 1, 1, source=wave * y), bcs=bcs, time=t), 2, 0.01
    )
    stepper.run(until=2)

    def snapshot() -> tuple[float, float, float]:
        solve = PETSc.Log.Event("KSPSolve").getPerfInfo()["time"]
        return time.perf_counter(), solve, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    before = snapshot()
    stepper.run(until=22)
    total, solve, memory = (after - earlier for after, earlier in zip(snapshot(), before, strict=True))
    print(
        f"{'travelling' if travelling else 'separable'} data: {solve / 2:.2f} ms a step in KSPSolve, "
        f"{(total - solve) / 2:.2f} ms outside; memory grew by {memory:.1f} MB"
    )


if __name__ == "__main__":
    PETSc.Log.begin()
    measure(travelling=False)
    measure(travelling=True)
