"""A pumping test: the transmissivity, the storativity and the skin are fitted to made-up drawdowns.

As in hydrogeology, the pressure is a head in metres. So the mobility is the transmissivity, the storage is the
storativity, and the compliance of the bore is the area of its water level.
"""

import numpy as np
import pandas as pd
from firedrake import Function, FunctionSpace, TensorRectangleMesh, VertexOnlyMesh, assemble, dx, exp, interpolate
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from matplotlib.figure import Figure
from scipy.optimize import minimize

import biotfd
import study
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Solid, Well

RATE = 5e-3  # m³/s
RADIUS = 0.1  # m
PIEZOMETER = (30, 0)  # m

args = biotfd.parse_args(study.parser(__doc__))
readings = pd.read_csv(study.DATA / "pumping_test.csv", skiprows=1)
readings.columns = ["t", "well", "piezometer"]
# A quarter of the aquifer, with the well in its corner.
lines = np.concatenate([np.arange(0, 30, 3), 30 * 1.2 ** np.arange(31)])
mesh = TensorRectangleMesh(lines, lines, quadrilateral=True)
probe = FunctionSpace(VertexOnlyMesh(mesh, [PIEZOMETER]), "DG", 0)


def drawdowns(log_transmissivity: Function, log_storativity: Function, skin: Function) -> list[tuple[float, float]]:
    """In the well and in the piezometer, at the times of the readings."""
    well = Well((0, 0), -RATE / 4, radius=RADIUS, skin=skin, compliance=np.pi * RADIUS**2 / 4, name="pump")
    aquifer = Network(alpha=0, storage=exp(log_storativity), mobility=exp(log_transmissivity))
    bcs = [Displacement("on_boundary", 0)]
    problem = BiotProblem(mesh, Solid(1, 1), aquifer, bcs=bcs, wells=[well], degree=(1, 1))
    stepper = BDFStepper(problem, order=3, dt=np.diff(readings.t, prepend=0))
    return [
        (-problem.wells["pump"].pressure, -assemble(assemble(interpolate(problem.pressure, probe)) * dx))
        for _ in stepper.sample(readings.t)
    ]


numbers = FunctionSpace(mesh, "R", 0)
guess = [Function(numbers, val=value) for value in (np.log(3e-3), np.log(1e-3), 0.0)]
continue_annotation()
pairs = zip(np.ravel(np.array(drawdowns(*guess), dtype=object)), readings.to_numpy()[:, 1:].ravel(), strict=True)
misfit = sum((computed - float(read)) ** 2 for computed, read in pairs)
functional = ReducedFunctional(misfit, [Control(each) for each in guess])
pause_annotation()


def misfit_and_gradient(values: np.ndarray) -> tuple[float, list[float]]:
    """Firedrake's own `minimize` would divide this gradient by the area of the aquifer, and stop early."""
    value = functional([Function(numbers, val=each) for each in values])
    return value, [each.dat.data_ro.item() for each in functional.derivative()]


bounds = [(-12, 0), (-14, -2), (-1, 20)]
found = minimize(misfit_and_gradient, list(map(float, guess)), jac=True, bounds=bounds, tol=1e-4)
best = [Function(numbers, val=each) for each in found.x]

fitted = {"transmissivity": np.exp(float(best[0])), "storativity": np.exp(float(best[1])), "skin": float(best[2])}
table = readings.join(pd.DataFrame(drawdowns(*best), columns=["well_fit", "piezometer_fit"])).assign(**fitted)
summary = "transmissivity {transmissivity:.2e} m²/s, storativity {storativity:.2e}, skin {skin:.2f}".format(
    **fitted
)


def draw(figure: Figure) -> None:
    """Plot each drawdown s with its derivative ds/d(ln t), which levels off at rate/(4π transmissivity)."""
    for ax, place in zip(figure.subplots(1, 2, sharey=True), ("well", "piezometer"), strict=True):
        for column, styles in ((place, ("C0o", "C1^")), (f"{place}_fit", ("k-", "k--"))):
            derivative = np.gradient(table[column], np.log(table.t))
            ax.loglog(table.t, table[column], styles[0], table.t, derivative, styles[1], fillstyle="none")
        ax.set(xlabel="time [s]", title=place, ylim=(0.01, 20))
    figure.axes[0].set_ylabel("drawdown and its derivative [m]")
    figure.axes[1].legend(["made-up drawdown", "its derivative", "fitted drawdown", "its derivative"])
    figure.suptitle(summary)


study.publish("pumping_test", table, draw, args.output, summary)
