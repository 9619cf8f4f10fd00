"""Subsidence over a disc reservoir in dry rock, from a made-up production history, beside Geertsma's formula."""

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import study
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Recorder, Solid, TimeSeries, Well, parse_args

DEPTH = 2000.0  # m, to the middle of the reservoir
RADIUS = 3000.0  # m
THICKNESS = 100.0  # m
FAR = 1e5  # m
E = 1e10  # Pa
NU = 0.25
ALPHA = 0.8
DAY = 86400.0
YEAR = 365.25 * 86400

args = parse_args(study.parser(__doc__))
# Cells grow away from the reservoir, until the far boundaries no longer matter.
away = np.geomspace(50, FAR, 30).cumsum() / 4
radii = np.concatenate([np.linspace(0, RADIUS, 31), RADIUS + away])
top = -DEPTH + THICKNESS / 2
bottom = -DEPTH - THICKNESS / 2
heights = np.concatenate([bottom - away[::-1], [bottom, -DEPTH], np.linspace(top, 0, 21)])
mesh = fd.TensorRectangleMesh(radii, heights)
t = fd.Constant(0.0)
r, z = fd.SpatialCoordinate(mesh)
inside = fd.conditional(fd.And(r < RADIUS, abs(z + DEPTH) < THICKNESS / 2), 1, 0)
mesh = fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inside)], [1])

production = TimeSeries.read(t, study.DATA / "production.csv", column="production", kind="step")  # m³/day
solid = Solid.from_young(E, NU)
problem = BiotProblem(
    mesh,
    solid,
    Network(ALPHA, storage=5e-10, mobility=2e-9, regions=1),
    bcs=[Displacement((2, 3), 0)],
    wells=[Well([(0, bottom), (0, top)], rate=-production / DAY)],
    time=t,
    axisymmetric=True,
)

r = fd.SpatialCoordinate(mesh)[0]
mean_pressure = problem.pressure * r / fd.assemble(r * fd.dx(1)) * fd.dx(1)
recorder = Recorder(problem, probes={"centre": (0, 0)}, integrals={"reservoir": mean_pressure})
for _ in BDFStepper(problem, order=2, dt=YEAR / 8).sample(np.linspace(0, production.times[-1], 41)):
    recorder.record()

# Geertsma: the centre sinks by 2 c_m (1 - ν) H (1 - D/√(D² + R²)) for each pascal of depletion, with the
# compaction coefficient c_m and the reservoir's thickness H, depth D and radius R.
compaction = ALPHA / (solid.lmbda + 2 * solid.mu)
per_pascal = 2 * compaction * (1 - NU) * THICKNESS * (1 - DEPTH / np.hypot(DEPTH, RADIUS))
table = recorder.table.assign(
    years=lambda rows: rows.t / YEAR,
    subsidence=lambda rows: -rows["displacement_y@centre"],
    geertsma=lambda rows: -per_pascal * rows.reservoir,
)[["years", "reservoir", "subsidence", "geertsma"]]


def draw(figure: Figure) -> None:
    """Plot the reservoir's pressure, and the subsidence beside Geertsma's."""
    pressure, surface = figure.subplots(1, 2)
    pressure.plot(table.years, table.reservoir / 1e6)
    pressure.set(xlabel="years", ylabel="change of the mean reservoir pressure [MPa]")
    surface.plot(table.years, 1e3 * table.geertsma, "k-", label="Geertsma")
    surface.plot(table.years, 1e3 * table.subsidence, "o", fillstyle="none", label="biotfd")
    surface.set(xlabel="years", ylabel="subsidence at the centre [mm]")
    surface.legend()


study.publish("subsidence", table, draw, args.output, table.tail(1).to_string(index=False))
