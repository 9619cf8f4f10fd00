import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, pi, sin
from scipy.optimize import brentq

from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    ElasticSupport,
    Flux,
    Network,
    Pressure,
    Robin,
    Solid,
    Traction,
    Well,
    analysis,
    fluid_balance,
    presets,
)
from biotfd.reference import Manufactured, Terzaghi, Toy
from support import distance, footing, layers, slope, solved, square, values

MESHES = {
    "triangles": lambda n: fd.UnitSquareMesh(n, n),
    "quadrilaterals": lambda n: fd.UnitSquareMesh(n, n, quadrilateral=True),
    "tetrahedra": lambda n: fd.UnitCubeMesh(n, n, n),
    "hexahedra": lambda n: fd.UnitCubeMesh(n, n, n, hexahedral=True),
    "prisms": lambda n: fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), n),
}


COLUMN = [Displacement((1, 2), 0, component=0), Displacement(3, 0)]


@pytest.mark.parametrize(
    ("cells", "degree", "sizes"),
    [
        ("triangles", (1, 1), (8, 16)),
        ("triangles", (2, 1), (8, 16)),
        ("triangles", (3, 2), (4, 8)),
        ("quadrilaterals", (2, 1), (8, 16)),
        ("tetrahedra", (2, 1), (3, 6)),
        ("hexahedra", (2, 1), (3, 6)),
        ("prisms", (2, 1), (3, 6)),
    ],
)
def test_spatial_rates(cells, degree, sizes):
    errors = []
    for n in sizes:
        mesh, t = MESHES[cells](n), fd.Constant(0.0)
        x = fd.SpatialCoordinate(mesh)
        u, p = (
            t * fd.as_vector([sin(x[i] + 2 * x[(i + 1) % len(x)]) for i in range(len(x))]),
            t * cos(x[0] + sum(x)),
        )
        exact = Manufactured(mesh, Solid(1, 1), Network(0.7, 0.5, 0.3), u, p, time=t)
        problem = exact.problem(degree=degree)
        BDFStepper(problem, 1, 0.5).run(1)
        errors.append(exact.errors(problem))
    assert (slope(1 / np.array(sizes), errors) > np.array([degree[0], degree[1] + 1]) - 0.2).all()


def locking_case(cells, nu, formulation):
    """After Lee, Piersanti, Mardal and Rognes (2019)."""
    mesh, t, solid = square(cells), fd.Constant(0.0), Solid.from_young(1, nu)
    x, y = fd.SpatialCoordinate(mesh)
    s = sin(pi * x) * sin(pi * y)
    swelling = s / fd.Constant(solid.mu + solid.lmbda)
    u = t * fd.as_vector(
        [sin(2 * pi * y) * (cos(2 * pi * x) - 1) + swelling, sin(2 * pi * x) * (1 - cos(2 * pi * y)) + swelling]
    )
    exact = Manufactured(
        mesh, solid, dict.fromkeys("12", Network(1, 1, 1)), u, {"1": -t * s, "2": -2 * t * s}, time=t
    )
    stepper = BDFStepper(exact.problem(formulation=formulation), 2, 0.125)
    stepper.run(0.5)
    return exact.errors(stepper.problem), stepper.log.sweeps.mean()


def test_total_pressure_does_not_lock():
    sizes = np.array([8, 16, 32])
    errors = [locking_case(n, 0.49999, "total_pressure")[0] for n in sizes]
    assert (slope(1 / sizes, errors) > 1.9).all()
    assert locking_case(32, 0.49999, "standard")[0][0] > 10 * errors[-1][0]


def test_total_pressure_sweeps_do_not_grow_with_lambda():
    sweeps = [locking_case(8, nu, "total_pressure")[1] for nu in (0.3, 0.49, 0.4999, 0.49999999)]
    assert max(sweeps[1:]) <= sweeps[0] < 10


@pytest.mark.parametrize("degree", [(1, 1), (2, 1)])
@pytest.mark.parametrize("quadrilateral", [True, False])
@pytest.mark.parametrize("storage", [1 / 16, 1e-4])
def test_pressure_stabilization_removes_the_overshoot(degree, quadrilateral, storage):
    column = Terzaghi(storage=storage)

    def overshoot(stabilized):
        problem = column.problem(32, quadrilateral=quadrilateral, degree=degree, pressure_stabilization=stabilized)
        stepper = BDFStepper(problem, 2, 1e-6, solver_parameters={} if stabilized else presets.COUPLED)
        return max(problem.pressure.dat.data_ro.max() for _ in stepper.steps(3e-6)) / column.initial_pressure - 1

    assert overshoot(True) < 0.01 and overshoot(False) > 0.2


def test_pressure_stabilization_keeps_the_accuracy():
    column = Terzaghi()
    problem = column.problem(64, degree=(1, 1), pressure_stabilization=True)
    BDFStepper(problem, 3, 0.02).run(0.1 * column.consolidation_time)
    assert column.pressure_error(problem) < 1e-3


def layered_column_error(cells):
    """cos(ω₁y) below and a·sin(ω₂(1 - y)) above decay together if pressure and flux match at y = ½."""
    mesh, modulus, mobility = layers(cells), {1: 4.0, 2: 1.0}, {1: 1.0, 2: 0.25}
    diffusivity = {i: mobility[i] / (0.1 + 1 / modulus[i]) for i in (1, 2)}

    def mismatch(rate):
        w1, w2 = (math.sqrt(rate / diffusivity[i]) for i in (1, 2))
        return mobility[1] * w1 * math.tan(w1 / 2) - mobility[2] * w2 / math.tan(w2 / 2)

    rate = brentq(mismatch, 0.01, 2)
    w1, w2 = (math.sqrt(rate / diffusivity[i]) for i in (1, 2))
    y = fd.SpatialCoordinate(mesh)[1]
    shape = fd.conditional(y < 0.5, cos(w1 * y), math.cos(w1 / 2) / math.sin(w2 / 2) * sin(w2 * (1 - y)))
    problem = BiotProblem(
        mesh,
        Solid(lmbda={i: m / 2 for i, m in modulus.items()}, mu={i: m / 4 for i, m in modulus.items()}),
        Network(1, 0.1, mobility),
        bcs=[*COLUMN, Pressure(4, 0)],
        initial_pressure=shape,
        initial_displacement="equilibrium",
    )
    BDFStepper(problem, 4, 0.05).run(1)
    return fd.errornorm(math.exp(-rate) * shape, problem.pressure) / fd.norm(problem.pressure)


def test_a_layered_column_converges_to_its_eigenfunction():
    coarse, fine = map(layered_column_error, (32, 64))
    assert fine < 5e-4 and coarse / fine == pytest.approx(4, rel=0.1)


def test_all_kinds_of_material_value_agree():
    mesh = layers()
    y = fd.SpatialCoordinate(mesh)[1]
    step = fd.conditional(y < 0.5, 2.0, 0.5)

    def run(value, mobility=None):
        networks = {"a": Network(0.5, value, mobility or value), "b": Network(0.5, 1, 1, source=1)}
        bcs = [*COLUMN, Traction(4, (0, -1)), Pressure(4, 0, network="a")]
        return solved(
            BiotProblem(mesh, Solid.from_young(value, 0.3), networks, exchange={("a", "b"): value}, bcs=bcs), 1, 0.5
        )

    function = fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(step)
    expected = run(function)
    assert distance(run(step), expected) < 1e-10
    assert distance(run({1: 2, 2: fd.Constant(0.5)}, mobility={1: [[7, 0], [0, 2]], 2: 0.5}), expected) < 1e-7
    assert distance(run(fd.Constant(2.0)), run({(1, 2): 2})) < 1e-10


def test_flux_robin_springs_and_tensor_mobility_against_an_exact_solution():
    mesh, t = square(), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    n = fd.FacetNormal(mesh)
    u, p = (1 + t) * fd.as_vector([x * y, x * x - y]), (1 + 2 * t) * (1 + x + 3 * y)
    exact = Manufactured(mesh, Solid(1, 2), Network(0.5, 0.1, [[2, 0.5], [0.5, 1]]), u, p, time=t)
    flux, springs = exact.fluxes["pressure"], 3 * fd.outer(n, n)
    problem = exact.problem(
        bcs=[
            ElasticSupport(1, 5),
            ElasticSupport(3, springs),
            Traction(1, exact.traction + 5 * u),
            Traction(3, exact.traction + springs * u),
            Traction((2, 4), exact.traction),
            Flux((1, 2, 3), flux),
            Robin(4, conductance=2, pressure=p - flux / 2),
        ]
    )
    BDFStepper(problem, 1, 0.5, solver_parameters=presets.COUPLED).run(1)
    assert max(exact.errors(problem)) < 1e-10
    assert problem.boundary_flux(2) == pytest.approx(-3 * (2 + 1.5))
    assert problem.volume_change() == pytest.approx(2 * (0.5 - 1))


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_gravity_gives_a_hydrostatic_column(formulation):
    mesh = layers()
    depth = 1 - fd.SpatialCoordinate(mesh)[1]
    network = Network(1, 0.1, {1: 1, 2: 3}, density=1000)
    options = {"gravity": (0, -10), "body_force": (0, -2500 * 10), "formulation": formulation}
    problem = BiotProblem(mesh, Solid(2, 3), network, bcs=[*COLUMN, Pressure(4, 0)], **options)
    BDFStepper(problem, 1, 100.0).run(1000)
    assert fd.errornorm(1e4 * depth, problem.pressure) < 1e-6
    assert fd.norm(problem.darcy_flux()) < 1e-6
    assert fd.norm(problem.stress()[1, 1] + 2.5e4 * depth) < 1e-6
    assert fd.norm(problem.stress(effective=True)[1, 1] + 1.5e4 * depth) < 1e-6


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_initial_states(formulation):
    column = Terzaghi()
    undrained = column.problem(formulation=formulation)
    drained = column.problem(formulation=formulation, initial_displacement="equilibrium")
    assert drained.displacement.dat.data_ro[:, 1].min() == pytest.approx(-1.25)
    for problem in (undrained, drained):
        BDFStepper(problem, 1, 1e-3).advance()
    assert np.median(undrained.pressure.dat.data_ro) == pytest.approx(0.697674, rel=1e-5)
    assert abs(drained.pressure.dat.data_ro).max() < 1e-10


@pytest.mark.parametrize(("options", "defect"), [({"biot_tol": 1e-12}, 1e-10), ({}, 1e-4)], ids=str)
def test_the_fluid_balance_closes(options, defect):
    mesh, t = square(), fd.Constant(0.0)
    problem = BiotProblem(
        mesh,
        Solid(1, 1),
        {"a": Network(0.5, 0.1, 1, source=sin(t), density=1), "b": Network(0.4, 0, 0.1, density=2)},
        exchange={("a", "b"): 2},
        bcs=[
            Displacement(3, 0),
            Traction(4, (0, -t)),
            Pressure(4, t, "a"),
            Flux(1, -0.3, "b"),
            Robin(2, 1, 0.5, "b"),
        ],
        wells=[Well((0.3, 0.5), -2 * t, "b")],
        gravity=(0, -1),
        time=t,
    )
    stepper = BDFStepper(problem, 3, 1 / 16, solver_parameters=options)
    stepper.run(1)
    balance = fluid_balance(stepper)
    assert balance.source.tolist() == pytest.approx([math.sin(1), -2])
    assert balance.exchange.sum() == pytest.approx(0, abs=1e-12) and balance.stored.abs().min() > 0.01
    assert balance.defect.abs().max() < defect


def test_the_balance_outflow_is_the_steady_source():
    stepper = BDFStepper(footing(load=lambda t: 0 * t, source=lambda t: 3), 1, 1e4)
    stepper.run(1e5)
    assert fluid_balance(stepper).outflow.item() == pytest.approx(3)


def test_the_coupling_strength():
    toy, line = (
        Toy(omega=2),
        BiotProblem(fd.UnitIntervalMesh(8), Solid(2, 3), Network(0.6, 1 / 16, 1), bcs=[Displacement(1, 0)]),
    )
    assert analysis.coupling_strength(toy.problem()) == pytest.approx(toy.compliance)
    assert analysis.coupling_strength(line) == pytest.approx(0.6**2 * 16 / (2 + 2 * 3))
    assert analysis.coupling_strength(footing(storage=0)) == math.inf


def test_the_observed_contraction_obeys_the_papers_bound():
    L = 0.8**2 / 2
    stepper = BDFStepper(footing(), 2, 0.1, solver_parameters={"biot_stabilization": L, "biot_tol": 1e-9})
    stepper.run(1)
    log = stepper.log
    assert 0.1 < log.contraction.max() < analysis.contraction_bound(L, storage=0.5)
    assert (log.sweeps <= analysis.predicted_sweeps(log.first_increment, log.tolerance, log.contraction) + 1).all()


def test_fields_have_names():
    problem = footing(formulation="total_pressure")
    assert list(problem.fields) == ["displacement", "total_pressure", "pressure"]
    assert problem.pressure is problem.pressures["pressure"] and not any(field.any() for field in values(problem))
