"""Pore pressure in a deep seabed under a standing wave, as a periodic state, beside the closed-form solution."""

import numpy as np
from firedrake import Constant, SpatialCoordinate, TensorRectangleMesh, cos
from matplotlib.figure import Figure

import biotfd
import study
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, Solid, Traction

PERIOD = 10.0  # s
WAVELENGTH = 100.0  # m
AMPLITUDE = 1e4  # Pa on the bed
# Fine sand with a little gas in its pores.
STORAGE = 4e-8  # 1/Pa
MOBILITY = 1e-8  # m²/(Pa s)
omega = 2 * np.pi / PERIOD
k = 2 * np.pi / WAVELENGTH
sand = Solid.from_young(E=3e7, nu=0.3)

args = biotfd.parse_args(study.parser(__doc__))
mesh = TensorRectangleMesh(
    np.linspace(0, WAVELENGTH / 2, 25), -1.5 * WAVELENGTH * np.linspace(1, 0, 61) ** 3, quadrilateral=True
)
t = Constant(0.0)
x, _ = SpatialCoordinate(mesh)
wave = AMPLITUDE * cos(k * x) * cos(omega * t)
bcs = [Displacement((1, 2), 0, component=0), Displacement(3, 0), Traction(4, (0, -wave)), Pressure(4, wave)]
problem = BiotProblem(mesh, sand, Network(alpha=1, storage=STORAGE, mobility=MOBILITY), bcs=bcs, time=t)

stepper = BDFStepper(problem, order=4, dt=PERIOD / 40)
cycles = biotfd.periodic_state(stepper, PERIOD)
depths = np.linspace(0, 12, 25)
times = np.arange(4) / 8 * PERIOD
recorder = biotfd.Recorder(problem, probes={f"{depth:g}": (0, -depth) for depth in depths})
for _ in stepper.sample(times):
    recorder.record()
computed = recorder.table.filter(like="pressure@").to_numpy()


def exact(depth: np.ndarray) -> np.ndarray:
    """The closed-form pressure under a crest, by time and depth.

    It has a part that fades over the wavelength, and a boundary layer that drains through the bed.
    """
    modulus = sand.lmbda + 2 * sand.mu
    softness = STORAGE * (sand.lmbda + sand.mu)
    decay = np.sqrt(k**2 + 1j * omega * (STORAGE + 1 / modulus) / MOBILITY)
    layer = softness / (1 + softness - 2 * sand.mu * k / (modulus * (decay + k)))
    profile = (1 - layer) * np.exp(-k * depth) + layer * np.exp(-decay * depth)
    return AMPLITUDE * np.outer(np.exp(1j * omega * times), profile).real


def draw(figure: Figure) -> None:
    """Plot the pressure over the depth, beside the closed form."""
    figure.set_figwidth(6)
    ax = figure.subplots()
    fine = np.linspace(0, depths[-1], 200)
    for time, ours, theirs in zip(times, computed, exact(fine), strict=True):
        ax.plot(theirs / 1e3, fine, "k-", linewidth=0.8)
        ax.plot(ours / 1e3, depths, "o", fillstyle="none", label=f"t = {time:g} s")
    ax.set(xlabel="pore pressure under a crest [kPa]", ylabel="depth [m]", title="lines: closed form")
    ax.invert_yaxis()
    ax.legend()


errors = abs(computed - exact(depths)).max(axis=1) / AMPLITUDE
table = recorder.table.filter(regex="^t$|pressure@").assign(error=errors)
study.publish(
    "seabed", table, draw, args.output, f"{cycles} cycles; largest error {errors.max():.2%} of the amplitude"
)
