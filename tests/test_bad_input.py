import math

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    ConvergenceError,
    Displacement,
    ElasticSupport,
    EllipticParabolicProblem,
    Network,
    Pressure,
    Recorder,
    RigidPlate,
    Solid,
    Traction,
    Well,
    read_mesh,
)
from support import COARSE_BRAIN, footing, layers, square

FLUID, CLAMP = Network(1, 1, 1), Displacement(3, 0)
TWO = {"blood": FLUID, "water": FLUID}
X = fd.SpatialCoordinate(square())
SCALARS = fd.FunctionSpace(square(), "CG", 1)
GUESS = fd.Function(SCALARS)


def problem(networks=FLUID, solid=None, mesh=None, bcs=(CLAMP,), **options):
    return BiotProblem(mesh or square(), solid or Solid(1, 1), networks, bcs=bcs, **options)


def stepper(order=2, dt=0.1, **options):
    return BDFStepper(footing(), order, dt, **options)


def start(*arguments, **options):
    return BDFStepper(problem(*arguments, **options), 1, 0.1)


def forms(**changes):
    p, q = fd.TrialFunction(SCALARS), fd.TestFunction(SCALARS)
    mass = p * q * fd.dx
    return EllipticParabolicProblem(
        **dict.fromkeys("abcd", mass) | {name: make(p, q) for name, make in changes.items()}
    )


def two_bodies():
    """Two squares apart, with springs under the left one alone."""
    points = np.array([(x + shift, y) for shift in (0, 2) for y in (0, 1) for x in (0, 1)])
    mesh = fd.Mesh(plex_from_cell_list(2, [(0, 1, 2), (1, 3, 2), (4, 5, 6), (5, 7, 6)], points, fd.COMM_WORLD))
    return start(
        mesh=mesh, bcs=[ElasticSupport("on_boundary", fd.conditional(fd.SpatialCoordinate(mesh)[0] < 1.5, 1, 0))]
    )


def sealed(**networks):
    return start(networks or Network(1, 0, 1), bcs=[Displacement("on_boundary", 0)])


CASES = {
    "unknown boundary 7.*1, 2, 3, 4, 'on_boundary'": lambda: problem(bcs=[Displacement(7, 0)]),
    "unknown boundary 'scull'.*'skull'.*'ventricles'": lambda: problem(
        mesh=read_mesh(COARSE_BRAIN), bcs=[Pressure("scull", 0)]
    ),
    "unknown network 'oil'.*'blood', 'water'": lambda: problem(TWO, bcs=[Pressure(1, 0, network="oil")]),
    "network= is needed": lambda: problem(TWO, bcs=[Pressure(1, 0)]),
    "unknown network 'air'": lambda: problem(TWO, exchange={("blood", "air"): 1}),
    "unknown network 'gas'": lambda: problem(TWO, initial_pressure={"gas": 1}),
    "only once": lambda: problem(TWO, exchange={("blood", "water"): 1, ("water", "blood"): 2}),
    "exchange.*not negative": lambda: problem(TWO, exchange={("blood", "water"): -1}),
    "unknown region 'clay'": lambda: problem(Network(1, {"clay": 1}, 1)),
    "order must be.*not 0": lambda: stepper(order=0),
    "order must be.*not 6": lambda: stepper(order=6),
    "order must be.*not 2.5": lambda: stepper(order=2.5),
    "dt must be positive": lambda: stepper(dt=0),
    "dt must be finite": lambda: stepper(dt=math.nan),
    "every step in dt must be positive": lambda: stepper(dt=[0.1, -0.1]),
    "rtol must be positive": lambda: stepper(rtol=-1),
    "max_dt.*rtol": lambda: stepper(max_dt=1),
    "before the stepper's time": lambda: stepper().run(until=-1),
    "until must be finite": lambda: stepper().steps(until=math.inf),
    "after the steps given": lambda: stepper(dt=[0.1, 0.2]).run(until=1),
    "rising order": lambda: stepper().sample([1, 0.5]),
    "2 states for order 2": lambda: stepper(starting_values=[(0, 0)]),
    "mu must be finite and positive": lambda: Solid(1, 0),
    "lmbda must be finite": lambda: Solid(math.inf, 1),
    "nu must be.*below 0.5": lambda: Solid.from_young(1, 0.5),
    "storage must be.*not negative": lambda: Network(1, -1, 1),
    "mobility must be.*not negative": lambda: Network(1, 1, fd.Constant(-1)),
    "mobility.*eigenvalue or entry -1": lambda: Network(1, 1, [[1, 2], [2, 1]]),
    "storage of 'pressure' must be.*not negative": lambda: problem(Network(1, X[0] - 0.5, 1)),
    "alpha must be a scalar": lambda: Network((1, 2), 1, 1),
    "alpha must be a number": lambda: Network("1", 1, 1),
    r"mobility of 'pressure' must be.*\(2, 2\)": lambda: problem(Network(1, 1, np.eye(3))),
    "Traction value must be a vector": lambda: problem(bcs=[Traction(1, 5)]),
    r"Displacement value must be.*\(2,\), not.*\(3,\)": lambda: problem(bcs=[Displacement(1, (0, 0, 0))]),
    "Pressure value must be a scalar": lambda: problem(bcs=[Pressure(1, X)]),
    "component must be an integer from 0 to 1": lambda: problem(bcs=[Displacement(1, 0, component=2)]),
    "body_force must be a vector": lambda: problem(body_force=1),
    "source of 'pressure' must be finite": lambda: problem(Network(1, 1, 1, source=math.nan)),
    "initial_pressure is not finite": lambda: problem(initial_pressure=fd.sqrt(X[0] - 2)),
    "equilibrium": lambda: problem(initial_displacement="equilibrum"),
    "another mesh": lambda: problem(Network(1, fd.SpatialCoordinate(square(3))[0], 1)),
    "degree must be a pair": lambda: problem(degree=2),
    "total_pressure.*from 2": lambda: problem(degree=(1, 1), formulation="total_pressure"),
    "unknown formulation": lambda: problem(formulation="mixed"),
    "time must be a scalar firedrake.Constant": lambda: problem(time=0.0),
    "gravity needs a density": lambda: problem(gravity=(0, -1)),
    "bcs must hold Displacement": lambda: problem(bcs=[fd.DirichletBC(SCALARS, 0, 1)]),
    "Well at.*outside the mesh": lambda: problem(wells=[Well((1.01, 0.5), 1)]),
    "probe 'far' at.*outside the mesh": lambda: Recorder(problem(), probes={"far": (2, 2)}),
    "unexpected keyword argument 'degre'": lambda: problem(degre=(1, 1)),
    "unexpected keyword argument 'tol'": lambda: stepper(tol=1),
    "did you mean -biot_splitting": lambda: stepper(solver_parameters={"biot_spliting": "coupled"}),
    "unknown -biot_splitting 'fixed'.*fixed_stress": lambda: stepper(solver_parameters={"biot_splitting": "fixed"}),
    "-biot_tol needs a number": lambda: stepper(solver_parameters={"biot_tol": "small"}),
    "-biot_stabilization must be": lambda: stepper(solver_parameters={"biot_stabilization": -1}),
    "PETSc refused.*gmress": lambda: stepper(solver_parameters={"ksp_type": "gmress"}),
    "undrained split, storage": lambda: BDFStepper(
        footing(storage=0), 1, 1, solver_parameters={"biot_splitting": "undrained"}
    ),
    "nowhere.msh does not exist": lambda: read_mesh("nowhere.msh"),
    "scale must be positive": lambda: read_mesh(COARSE_BRAIN, scale=0),
    "nowhere.h5 does not exist": lambda: stepper().restore("nowhere.h5"),
    "mobility depends on the solution": lambda: Network(1, 1, fd.exp(fd.TrialFunction(SCALARS))),
    "depends on the solution, through": lambda: problem(Network(1, 1, fd.exp(GUESS)), initial_pressure=GUESS),
    "form b is not linear": lambda: forms(b=lambda p, q: p * p * q * fd.dx),
    "a must be a bilinear": lambda: forms(a=lambda p, q: GUESS * q * fd.dx),
    "no support against rigid motion": lambda: start(bcs=[]),
    "has no support": lambda: start(bcs=[Displacement(3, 0, component=1)]),
    "no support.*Add a Displacement": lambda: problem(bcs=[], initial_displacement="equilibrium"),
    "support.*undetermined": lambda: start(bcs=[], formulation="total_pressure"),
    "no support.*floating=True": lambda: start(bcs=[Traction(4, (0, 1))]),
    r"do not balance.*force is \(0, 1\)": lambda: start(bcs=[Traction(4, (0, 1))], floating=True),
    "floating=True cannot.*wall is open": lambda: start(bcs=[Compartment(1, 1)], floating=True),
    "undrained split cannot.*Compartment": lambda: BDFStepper(
        problem(bcs=[CLAMP, Compartment(1, 1)]), 1, 1, solver_parameters={"biot_splitting": "undrained"}
    ),
    "without stabilisation cannot": lambda: BDFStepper(
        problem(bcs=[CLAMP, Compartment(1, 0)]), 1, 1, solver_parameters={"biot_splitting": "drained"}
    ),
    "is undetermined up to a constant": lambda: start(
        Network(1, 0, 1), bcs=[Displacement((2, 3, 4), 0), Compartment(1, 0, conductance=1)]
    ),
    "compliance of a Compartment must": lambda: Compartment(1, -1),
    "resistance of a Compartment must": lambda: Compartment(1, 1, resistance=0),
    "name of its own": lambda: problem(bcs=[Compartment(1, 1), Compartment(2, 1)]),
    "inflow of 'compartment'.*not on position": lambda: problem(bcs=[Compartment(1, 1, inflow=X[0])]),
    "joins a Compartment and a network": lambda: problem(
        bcs=[Compartment(1, 1)], exchange={("pressure", "compartment"): 1}
    ),
    "infinite conductance touch": lambda: problem(
        bcs=[Compartment(at, 1, conductance=math.inf, name=str(at)) for at in (1, 4)]
    ),
    "RigidPlate touches": lambda: problem(bcs=[Displacement(1, 0), RigidPlate(4, 1, 1)]),
    "RigidPlate moves along the axis": lambda: problem(bcs=[RigidPlate(2, 1, 0)], axisymmetric=True),
    "needs a 2D mesh": lambda: problem(mesh=fd.UnitIntervalMesh(2), axisymmetric=True),
    "x is the radius.*-1": lambda: problem(mesh=fd.RectangleMesh(2, 2, 1, 1, originX=-1), axisymmetric=True),
    r"initial_stress must be.*\(3, 3\)": lambda: problem(initial_stress=np.eye(2), axisymmetric=True),
    'initial_stress must be a tensor or "equilibrium"': lambda: problem(initial_stress="rest"),
    r"no node at \(0.3, 0.0\).*nearest is at \(0.25, 0.0\)": lambda: problem(bcs=[Displacement((0.3, 0.0), 0)]),
    "Well.*outside the regions": lambda: problem(
        Network(1, 1, 1, regions=1), mesh=layers(), wells=[Well((0.5, 0.8), 1)]
    ),
    "bulk modulus": lambda: Solid(-1, 1),
    "nu must be.*above -1": lambda: Solid.from_young(1, -1),
    "a piece of it": two_bodies,
    "'pressure' is undetermined": sealed,
    "'dry' is undetermined": lambda: sealed(wet=FLUID, dry=Network(0.5, 0, 1)),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        CASES[message]()


def test_a_coefficient_that_turns_negative_stops_the_run():
    running = BDFStepper(footing(mobility=lambda t: 0.25 - t), 1, 0.1)
    with pytest.raises(ValueError, match="mobility.*-0.05"):
        running.run(1)
    assert running.t == pytest.approx(0.2)


def test_a_sealed_body_without_storage_is_accepted_if_it_can_swell():
    swelling = problem(Network(1, 0, 1, source=2))
    BDFStepper(swelling, 1, 0.1).advance()
    assert swelling.volume_change() == pytest.approx(0.2, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmress"},
        {"pc_type": "cholesky", "pc_factor_mat_solver_type": "nothing"},
        {"pc_type": "mg", "pc_mg_levels": 2},
        {"fieldsplit_flow_pc_type": "amgx"},
        {"fieldsplit_flow": {"pc_type": "lu", "pc_factor_mat_solver_type": "nothing"}},
        {"fieldsplit_mechanics": {"pc_type": "python", "pc_python_type": "no.Such"}},
        {"ksp_type": "cg", "ksp_pc_side": "right"},
    ],
    ids=str,
)
def test_what_petsc_refuses_is_told_in_words(options):
    with pytest.raises((ValueError, ConvergenceError), match="PETSc") as refusal:
        stepper(solver_parameters=options).advance()
    assert "error code" not in str(refusal.value) and "no reason" not in str(refusal.value)
