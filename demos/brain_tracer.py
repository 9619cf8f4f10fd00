"""A tracer enters the brain from its surface, and clears through the networks. The values are made up.

Fluid flows in along the arteries, through the tissue, and out along the veins.
"""

import firedrake as fd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import study
from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Influent,
    Network,
    Pressure,
    Recorder,
    Solid,
    Solute,
    parse_args,
    plot_field,
    read_mesh,
)

HOUR = 3600.0  # s
PEAK = 4 * HOUR  # of the concentration around the brain, which then is 1 mol/m³
POROSITY = {"periarterial": 0.02, "tissue": 0.14, "perivenous": 0.02}
MOBILITY = {"periarterial": 1e-10, "tissue": 2e-14, "perivenous": 1e-10}  # m²/(Pa s)

args = parse_args(study.parser(__doc__))
mesh = read_mesh(study.DATA / "brain_coarse.msh", scale=1e-3)
t = fd.Constant(0.0)
problem = BiotProblem(
    mesh,
    Solid(9.08e3, 5.48e2),
    {name: Network(0.3, 1e-6, MOBILITY[name], porosity=POROSITY[name]) for name in POROSITY},
    exchange={("periarterial", "tissue"): 5e-7, ("tissue", "perivenous"): 5e-7},
    solutes={"tracer": Solute(1.3e-10)},
    bcs=[
        Displacement("skull", 0),
        Pressure("skull", 60, "periarterial"),
        Pressure("on_boundary", 0, "perivenous"),
        Influent("skull", t / PEAK * fd.exp(1 - t / PEAK), network="periarterial"),
    ],
    time=t,
    degree=(1, 1),
)
stepper = BDFStepper(problem, order=2, dt=HOUR / 2)
amounts = {name: 1e6 * share * problem.concentration("tracer", name) * fd.dx for name, share in POROSITY.items()}
recorder = Recorder(
    problem, integrals=amounts | {"leaving": lambda: 1e6 * HOUR * stepper.outflow("on_boundary", solute="tracer")}
)
snapshots = {}
for time in stepper.sample(np.arange(0, 48.1, 0.5) * HOUR):
    recorder.record()
    if time / HOUR in (4, 16):
        snapshots[time / HOUR] = problem.concentration("tracer", "tissue").copy(deepcopy=True)
table = pd.DataFrame({"hours": recorder.table.t / HOUR}).join(recorder.table.drop(columns="t"))


def draw(figure: Figure) -> None:
    """Plot the tracer in the tissue on a cut at two times, and its amount in each network."""
    *cuts, history = figure.subplots(1, 3)
    for ax, (hours, tracer) in zip(cuts, snapshots.items(), strict=True):
        label = f"in the tissue after {hours:g} h [mol/m³]"
        plot_field(tracer, cut=("z", 0.012), label=label, length_unit=("mm", 1e-3), ax=ax)
    for name in POROSITY:
        history.plot(table.hours, table[name], label=name)
    history.set(xlabel="hours", ylabel="amount [µmol]")
    history.legend()


study.publish("brain_tracer", table, draw, args.output, table[::16].to_string(index=False))
