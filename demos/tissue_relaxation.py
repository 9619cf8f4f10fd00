"""Brain tissue is compressed between slippery plates and held. The force relaxes by creep and by drainage."""

import numpy as np
import pandas as pd
from firedrake import TensorRectangleMesh
from matplotlib.figure import Figure
from scipy.special import ive

import biotfd
import study
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, Solid

RADIUS = 4e-3  # m
HEIGHT = 5e-3  # m
STRAIN = 0.05
LMBDA = 100.0  # Pa
MU = 300.0  # Pa
RELAXATION = [(500.0, 1.0), (200.0, 10.0)]  # Pa, s
MOBILITY = 1e-11  # m²/(Pa s)
TIMES = np.geomspace(0.03, 1e4, 34)

args = biotfd.parse_args(study.parser(__doc__))
radii = RADIUS * (1 - np.linspace(1, 0, 41) ** 3)
mesh = TensorRectangleMesh(radii, np.linspace(0, HEIGHT, 3), quadrilateral=True)


def run(relaxation: list, drained: bool) -> pd.DataFrame:
    """The force on the upper plate, and the pressure on the axis."""
    bcs = [Displacement(3, 0, component=1), Displacement(4, -STRAIN * HEIGHT, component=1)]
    problem = BiotProblem(
        mesh,
        Solid(LMBDA, MU, relaxation=relaxation),
        Network(alpha=1, storage=0, mobility=MOBILITY),
        bcs=[*bcs, Pressure(2, 0)] if drained else bcs,
        axisymmetric=True,
    )
    recorder = biotfd.Recorder(problem, probes={"axis": (0, HEIGHT / 2)})
    forces = []
    for _ in BDFStepper(problem, order=4, dt=1e-3, rtol=1e-4).sample(TIMES):
        recorder.record()
        forces.append(-problem.reaction(4)[1])
    return pd.DataFrame({"t": TIMES, "force": forces, "pressure": recorder.table["pressure@axis"]})


def transform(s: np.ndarray, relaxation: list, drained: bool) -> np.ndarray:
    """The force in Laplace's variable (Armstrong, Lai and Mow 1984), with the shear modulus of that variable."""
    mu = MU + sum(modulus * s * time / (1 + s * time) for modulus, time in relaxation)
    constrained = LMBDA + 2 * MU / 3 + 4 * mu / 3
    x = RADIUS * np.sqrt(s / (constrained * MOBILITY))
    leak = drained * 2 * mu / constrained * ive(1, x) / (x * ive(0, x))
    return np.pi * RADIUS**2 * STRAIN / s * mu * (3 - 4 * leak) / (1 - leak)


def exact(t: float, relaxation: list, drained: bool) -> float:
    """Its inverse, on the fixed Talbot contour (Abate and Valkó 2004)."""
    count = 24
    radius = 2 * count / (5 * t)
    angle = np.arange(1, count) * np.pi / count
    cot = 1 / np.tan(angle)
    points = np.append(radius, radius * angle * (cot + 1j))
    weights = np.append(0.5, 1 + 1j * (angle + (angle * cot - 1) * cot))
    return radius / count * (weights * np.exp(t * points) @ transform(points, relaxation, drained)).real


cases = {"creep and drainage": (RELAXATION, True), "creep alone": (RELAXATION, False), "drainage alone": ([], True)}
table = pd.concat(
    run(*case).assign(case=name, exact=[exact(t, *case) for t in TIMES]) for name, case in cases.items()
)


def draw(figure: Figure) -> None:
    """Plot the force beside the Laplace solution, and the pressure."""
    left, right = figure.subplots(1, 2)
    for (name, rows), marker, size in zip(table.groupby("case", sort=False), "ox+", (8, 5, 6), strict=True):
        left.semilogx(rows.t, 1e3 * rows.exact, "k-", linewidth=0.8)
        left.semilogx(rows.t, 1e3 * rows.force, marker, markersize=size, fillstyle="none", label=name)
        right.semilogx(rows.t, rows.pressure, marker + "-", markersize=size, fillstyle="none", linewidth=0.8)
    left.set(xlabel="time [s]", ylabel="force on the plate [mN]", ylim=0, title="lines: Laplace solution")
    left.legend()
    right.set(xlabel="time [s]", ylabel="pore pressure on the axis [Pa]")


error = abs(table.force / table.exact - 1).max()
study.publish("tissue_relaxation", table, draw, args.output, f"largest error of the force: {error:.3%}")
