"""An infusion test: 1.5 ml/min go into the ventricles for 30 minutes, and drain against 10 mmHg/(ml/min).

SI units; pressures count from rest. E, ν, α and the permeability are those of "Human intracranial pulsatility
during the cardiac cycle: a computational modelling framework" (Causemann and others), from the standard
configuration of its code. The storage is that of water in a fifth of the volume: their 1e-6/Pa would let the
ventricles swell by 3 ml, and strain their wall by 40%.
"""

import numpy as np
from firedrake import Constant, Function, FunctionSpace, grad, inner, ln, sqrt, sym
from matplotlib.figure import Figure
from ufl.classes import Expr

import biotfd
import study
from biotfd import BDFStepper, BiotProblem, Compartment, Displacement, Network, Solid, State, TimeSeries

ML = 1e-6
MINUTE = 60.0
MMHG = 133.322
RATE = 1.5 * ML / MINUTE
RESISTANCE = 10 * MMHG / (ML / MINUTE)
# The pressure at rest lies this far above the one at which the pressure–volume curve has its pole.
RESTING = 10 * MMHG
ELASTANCE = 0.2 / ML


def taken_up(state: State) -> Expr:
    """The volume that the skull and the spine take up (Marmarou, Shulman and Rosende 1978)."""
    return ln(1 + state.compartments["csf"] / RESTING) / ELASTANCE


parser = study.parser(__doc__)
parser.add_argument("--mesh", default=study.DATA / "brain_coarse.msh", help="in millimetres")
args = biotfd.parse_args(parser)
mesh = biotfd.read_mesh(args.mesh, scale=1e-3)
t = Constant(0.0)
pump = TimeSeries(t, [0, 30 * MINUTE, 60 * MINUTE], [RATE, 0, 0], kind="step")
problem = BiotProblem(
    mesh,
    Solid.from_young(E=1500, nu=0.479),
    Network(alpha=1, storage=0.2 / 2.2e9, mobility=1e-16 / 0.8e-3),
    bcs=[
        Displacement("skull", 0),
        Compartment("ventricles", 0, resistance=RESISTANCE, inflow=pump, content=taken_up, name="csf"),
    ],
    time=t,
    degree=(1, 1),
    pressure_stabilization=True,
)

strain = sym(grad(problem.displacement))
by_cell = Function(FunctionSpace(mesh, "DG", 0))


def largest_strain() -> float:
    """The largest Frobenius norm of the strain in any cell."""
    return max(mesh.comm.allgather(by_cell.interpolate(sqrt(inner(strain, strain))).dat.data_ro.max()))


recorder = biotfd.Recorder(problem, integrals={"strain": largest_strain})
for _ in BDFStepper(problem, order=3, dt=MINUTE, rtol=1e-3).sample(np.arange(61) * MINUTE, progress=True):
    recorder.record()
table = recorder.table.assign(minutes=lambda rows: rows.t / MINUTE, mmHg=lambda rows: rows.csf / MMHG)
plateau = RATE * RESISTANCE / MMHG


def draw(figure: Figure) -> None:
    """Plot the ventricles' pressure and the largest strain over time."""
    pressure, strains = figure.subplots(1, 2)
    pressure.plot(table.minutes, table.mmHg, label="ventricles")
    pressure.axhline(plateau, color="k", linestyle=":", label="rate × resistance")
    pressure.set(xlabel="time [min]", ylabel="rise of the pressure [mmHg]")
    pressure.legend()
    strains.plot(table.minutes, table.strain)
    strains.set(xlabel="time [min]", ylabel="largest strain in a cell")


summary = f"peak {table.mmHg.max():.2f} of {plateau:g} mmHg; largest strain {table.strain.max():.2g}"
study.publish("infusion", table, draw, args.output, summary)
assert table.strain.max() < 0.05, "the strains are too large for a linear model"
