"""Higher-order splitting for Biot and multiple-network poroelasticity, on Firedrake and PETSc."""

from biotfd import presets
from biotfd.errors import CheckpointError, ConvergenceError, MeshError
from biotfd.forms.problem import EllipticParabolicProblem
from biotfd.mesh.reader import read_mesh
from biotfd.physics.biot import BiotProblem
from biotfd.physics.conditions import Displacement, ElasticSupport, Flux, Pressure, Robin, Traction
from biotfd.physics.materials import Network, Solid, Well
from biotfd.stepping.log import Step
from biotfd.stepping.stepper import BDFStepper
