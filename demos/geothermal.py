"""A geothermal pair of wells from above: the cold front, and the stress that it causes. The values are made up."""

import firedrake as fd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import study
from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Heat,
    Network,
    Pressure,
    Recorder,
    Solid,
    Well,
    parse_args,
    plot_field,
)

YEAR = 3.156e7  # s
APART = 600.0  # m, between the wells
RATE = 4e-4  # m³/s for each metre of the aquifer's thickness
ROCK = 2.5e6  # J/(m³ K), with its water
WATER = 4.2e6  # J/(m³ K)
# When the front would arrive without conduction: Gringarten and Sauty, J. Geophys. Res. 80 (1975).
ARRIVAL = np.pi / 3 * ROCK / WATER * APART**2 / RATE

args = parse_args(study.parser(__doc__))
outward = np.concatenate([np.linspace(0, 800, 41), np.geomspace(800, 6000, 12)[1:]])
# The line through the wells is one of symmetry, so half of each rate flows here.
mesh = fd.TensorRectangleMesh(np.union1d(-outward, outward), outward, quadrilateral=True)
problem = BiotProblem(
    mesh,
    Solid.from_young(E=2e10, nu=0.25),
    Network(alpha=0.8, storage=2e-10, mobility=5e-10),
    heat=Heat(2.5, ROCK, fluid_capacity=WATER, solid_expansion=1e-5, pore_expansion=1e-4, initial=90),
    wells=[Well((-APART / 2, 0), RATE / 2, temperature=40), Well((APART / 2, 0), -RATE / 2)],
    bcs=[Displacement(3, 0, component=1), Displacement((1, 2, 4), 0), Pressure((1, 2, 4), 0)],
)
tension = (problem.stress()[0, 0] + problem.stress()[1, 1]) / 2e6
recorder = Recorder(
    problem, probes={"producer": (APART / 2, 0), "cold": (-APART / 2 + 30, 30)}, extra={"MPa": tension}
)
for _ in BDFStepper(problem, order=2, dt=YEAR / 2).sample(np.arange(41) * YEAR):
    recorder.record()
table = pd.DataFrame(
    {
        "years": recorder.table.t / YEAR,
        "produced_C": recorder.table["temperature@producer"],
        "tension_MPa": recorder.table["MPa@cold"],
    }
)


def draw(figure: Figure) -> None:
    """Plot the final temperature and stress, and the temperature of the water that is produced."""
    axes = figure.subplot_mosaic("TH;SH")
    plot_field(problem.temperature, label="after 40 years [°C]", ax=axes["T"])
    plot_field(tension, label="horizontal tension [MPa]", ax=axes["S"])
    for ax in (axes["T"], axes["S"]):
        ax.set(xlim=(-800, 600), ylim=(0, 550), xlabel="x [m]", ylabel="y [m]")
        ax.plot([-APART / 2, APART / 2], [0, 0], "ko", markerfacecolor="white", clip_on=False)
    axes["H"].plot(table.years, table.produced_C)
    axes["H"].axvline(ARRIVAL / YEAR, color="black", linestyle="--", label="arrival without conduction")
    axes["H"].set(xlabel="years", ylabel="produced water [°C]")
    axes["H"].legend()


study.publish("geothermal", table, draw, args.output, table[::5].to_string(index=False))
