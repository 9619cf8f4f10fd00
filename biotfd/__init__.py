"""Higher-order splitting for Biot and multiple-network poroelasticity, on Firedrake and PETSc.

The public interface is what `__all__` lists, here and in `analysis`, `presets` and `reference`.
"""

from biotfd import analysis, compiler, presets
from biotfd.errors import CheckpointError, ConvergenceError, MeshError
from biotfd.fields.reader import read_field
from biotfd.input_limits import limits
from biotfd.mesh.reader import convert_mesh, read_mesh
from biotfd.output.balance import fluid_balance
from biotfd.output.cli import parse_args
from biotfd.output.field_plot import plot_field
from biotfd.output.history_plot import plot_history
from biotfd.output.paraview import ParaViewWriter
from biotfd.output.recorder import Recorder
from biotfd.output.resuming import resumable
from biotfd.output.tables import write_csv
from biotfd.output.transport_balance import heat_balance, solute_balance
from biotfd.physics.biot import BiotProblem
from biotfd.physics.compartment import Compartment
from biotfd.physics.conditions import (
    Displacement,
    ElasticSupport,
    Flux,
    NormalLoad,
    Pressure,
    RigidPlate,
    Robin,
    Traction,
)
from biotfd.physics.materials import Network
from biotfd.physics.parts import Part
from biotfd.physics.solids.solid import Solid
from biotfd.physics.state import State
from biotfd.physics.transport.conditions import Concentration, HeatFlux, Influent, Temperature
from biotfd.physics.transport.materials import Heat, Solute
from biotfd.physics.wells.well import Well
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.problems.transient import TransientProblem
from biotfd.running.stepper import BDFStepper
from biotfd.series.time_series import TimeSeries
from biotfd.stepping.log import Step
from biotfd.studies.periodic import periodic_state
from biotfd.studies.steady import steady_state

compiler.avoid_wrong_kernels()
compiler.identify_once()

__all__ = [
    "BDFStepper",
    "BiotProblem",
    "CheckpointError",
    "Compartment",
    "Concentration",
    "ConvergenceError",
    "Displacement",
    "ElasticSupport",
    "EllipticParabolicProblem",
    "Flux",
    "Heat",
    "HeatFlux",
    "Influent",
    "MeshError",
    "Network",
    "NormalLoad",
    "ParaViewWriter",
    "Part",
    "Pressure",
    "Recorder",
    "RigidPlate",
    "Robin",
    "Solid",
    "Solute",
    "State",
    "Step",
    "Temperature",
    "TimeSeries",
    "Traction",
    "TransientProblem",
    "Well",
    "analysis",
    "convert_mesh",
    "fluid_balance",
    "heat_balance",
    "limits",
    "parse_args",
    "periodic_state",
    "plot_field",
    "plot_history",
    "presets",
    "read_field",
    "read_mesh",
    "resumable",
    "solute_balance",
    "steady_state",
    "write_csv",
]
