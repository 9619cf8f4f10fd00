"""Injection under a caprock, where the pressure opens the rock's permeability. The values are made up."""

import firedrake as fd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ufl.classes import Expr

import study
from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Network,
    Pressure,
    Recorder,
    Solid,
    State,
    Well,
    parse_args,
    plot_field,
)

BASE = -1050.0  # m, the height of the reservoir's base
TOP = -1000.0  # m, that of its top
CAP = -900.0  # m, that of the caprock's top
FAR = 2000.0  # m, the radius of the model
RATE = 0.01  # m³/s
DAY = 86400.0  # s
MOBILITY = {"sandstone": 2e-11, "shale": 2e-19}  # m²/(Pa s)
OPENING = 3e-7  # 1/Pa: the permeability doubles for each 2.3 MPa

args = parse_args(study.parser(__doc__))
radii = np.concatenate([[0], np.geomspace(2, FAR, 48)])
heights = np.concatenate(
    [np.linspace(BASE, TOP, 5), TOP + np.geomspace(0.25, CAP - TOP, 16), np.linspace(CAP, 0, 7)[1:]]
)
mesh = fd.TensorRectangleMesh(radii, heights, quadrilateral=True)
r, z = fd.SpatialCoordinate(mesh)
at_rest = fd.conditional(fd.And(z > TOP, z < CAP), MOBILITY["shale"], MOBILITY["sandstone"])


def opening(state: State) -> Expr:
    """The mobility K₀ exp(OPENING p), with its value at rest K₀ and the overpressure p."""
    return at_rest * fd.exp(OPENING * state.pressure)


def inject(mobility: object) -> tuple[BiotProblem, pd.DataFrame]:
    """Inject for a year, and return the problem and its probes. The pressure counts from the hydrostatic one."""
    problem = BiotProblem(
        mesh,
        Solid.from_young(E=1e10, nu=0.25),
        Network(alpha=0.8, storage=1e-10, mobility=mobility),
        bcs=[Displacement(3, 0), Displacement(2, 0, component=0), Pressure((2, 4), 0)],
        wells=[Well([(0, BASE), (0, TOP)], RATE)],
        axisymmetric=True,
        flow="conservative",
    )
    recorder = Recorder(problem, probes={"well": (1, (BASE + TOP) / 2 + 1), "surface": (0, 0)})
    for _ in BDFStepper(problem, order=3, dt=10, rtol=1e-3).sample(np.geomspace(0.01, 365, 30) * DAY):
        recorder.record()
    return problem, recorder.table


_, fixed = inject(at_rest)
problem, opened = inject(opening)
table = pd.DataFrame(
    {
        "days": opened.t / DAY,
        "fixed_MPa": fixed["pressure@well"] / 1e6,
        "opening_MPa": opened["pressure@well"] / 1e6,
        "uplift_mm": 1e3 * opened["displacement_y@surface"],
    }
)


def draw(figure: Figure) -> None:
    """Plot the final overpressure, and its history at the well with and without opening."""
    field, history = figure.subplots(1, 2)
    plot_field(problem.pressure / 1e6, label="overpressure after a year [MPa]", ax=field)
    field.set(xlim=(0, 200), ylim=(BASE, TOP + 30), aspect="auto", xlabel="radius [m]", ylabel="height [m]")
    field.axhline(TOP, color="white", linestyle=":")
    field.text(100, TOP + 20, "caprock", color="white", horizontalalignment="center")
    history.semilogx(table.days, table.fixed_MPa, "k--", label="fixed permeability")
    history.semilogx(table.days, table.opening_MPa, label="opened by the pressure")
    history.set(xlabel="days", ylabel="overpressure at the well [MPa]")
    history.legend()


study.publish("caprock", table, draw, args.output, table.tail(1).to_string(index=False))
