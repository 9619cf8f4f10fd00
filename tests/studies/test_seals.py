"""Long times behind seals whose leak is lost in the round-off of the matrix, against resistors in series."""

from functools import cache
from itertools import product

import firedrake as fd
import numpy as np
import pytest

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    Flux,
    Network,
    Pressure,
    Robin,
    Solid,
    TimeSeries,
    Traction,
    TransientProblem,
    Well,
    periodic_state,
    presets,
    steady_state,
)
from inverse_problems import misfit, number, reduced
from support import sweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SOLVERS = {"default": {}, "multigrid": {"biot_block_solver": "multigrid"}, "coupled": presets.COUPLED}


@cache
def grid(quadrilateral=False):
    return fd.UnitSquareMesh(7, 20, quadrilateral=quadrilateral)


def within(mesh, low, high):
    y = fd.SpatialCoordinate(mesh)[1]
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(fd.And(y > low, y < high), 1, 0))


def seals(mesh, *layers):
    """A mobility of 1.7, but in layers (low, high, mobility)."""
    mobility = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1.7)
    for low, high, value in layers:
        mobility.dat.data[within(mesh, low, high).dat.data_ro > 0] = value
    return mobility


def body(mesh, mobility, *flow_bcs, source=0.0, density=None, **options):
    bcs = [Displacement((1, 2), 0, component=0), Displacement(3, 0), Traction(4, (0, -1)), *flow_bcs]
    return BiotProblem(mesh, Solid(1, 1), Network(1, 0.1, mobility, source, density=density), bcs=bcs, **options)


def level(problem, low, high):
    return fd.assemble(problem.pressure * within(problem.mesh, low, high) * fd.dx) / (high - low)


KINDS = {
    "triangles": (False, {}),
    "quadrilaterals": (True, {}),
    "conservative": (True, {"flow": "conservative"}),
    "high order": (False, {"degree": (3, 2), "formulation": "total_pressure"}),
}


@pytest.mark.parametrize(
    ("kind", "solver"),
    sweep(
        list(product(KINDS, SOLVERS)), *((kind, "default") for kind in list(KINDS)[:3]), ("triangles", "multigrid")
    ),
)
@pytest.mark.parametrize("tight", [1e-9, 1e-12, 1e-16])
def test_two_seals_share_the_pressure_by_their_resistances(kind, solver, tight):
    """One is a single cell thick. The resistances are 0.05 and 0.2 / 3, and the source adds 0.25 / (20 + 15)."""
    mesh, options = grid(KINDS[kind][0]), KINDS[kind][1]
    mobility = seals(mesh, (0.2, 0.25, tight), (0.5, 0.7, 3 * tight))
    source = fd.Constant(tight) * within(mesh, 0.25, 0.5)
    problem = body(mesh, mobility, Pressure(3, 2), Pressure(4, 0.5), source=source, **options)
    steady_state(problem, solver_parameters=SOLVERS[solver])
    assert level(problem, 0.25, 0.5) == pytest.approx((2 * 20 + 0.5 * 15 + 0.25) / 35, rel=2e-5)


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_pockets_in_a_row_come_to_rest_under_gravity(quadrilateral):
    mesh = grid(quadrilateral)
    mobility = seals(mesh, (0.2, 0.3, 1e-12), (0.5, 0.55, 1e-16), (0.7, 0.8, 1e-14))
    steady_state(problem := body(mesh, mobility, Pressure(4, 0.5), density=1, gravity=(0, -3)))
    assert problem.pressure.dat.data_ro == pytest.approx(3.5 - 3 * mesh.coordinates.dat.data_ro[:, 1], abs=1e-6)


def test_a_seal_may_fade_in_over_many_cells():
    y = fd.SpatialCoordinate(grid())[1]
    graded = fd.Function(fd.FunctionSpace(grid(), "DG", 0)).interpolate(10 ** (-16 * fd.sin(np.pi * y) ** 2))
    steady_state(problem := body(grid(), graded, Pressure(4, 0.5)))
    assert problem.pressure.dat.data_ro == pytest.approx(0.5, abs=1e-6)


def test_the_chambers_of_a_sealed_body_share_their_fluid():
    mobility = seals(grid(), (0.4, 0.5, 1e-16))
    start = fd.conditional(fd.SpatialCoordinate(grid())[1] < 0.42, 3, 0)
    problem, open_one = (body(grid(), each, initial_pressure=start) for each in (mobility, 1.0))
    steady_state(problem)
    steady_state(open_one)
    assert problem.pressure.dat.data_ro == pytest.approx(open_one.pressure.dat.data_ro, rel=1e-6)


@pytest.mark.parametrize("outlet", ["membrane", "resistance"])
def test_the_seal_may_be_a_boundary_condition(outlet):
    cavity = {"resistance": 1e16, "outlet_pressure": 0.5, "conductance": np.inf}
    condition = Robin(4, 1e-16, 0.5) if outlet == "membrane" else Compartment(4, 0.1, **cavity)
    steady_state(problem := body(grid(), 1.7, condition, source=2e-16))
    assert problem.pressure.dat.data_ro == pytest.approx(2.5, rel=1e-6)


def test_networks_that_exchange_fluid_share_a_pocket():
    mobility = seals(grid(), (0.4, 0.6, 1e-16))
    networks = {"a": Network(0.6, 0.1, mobility), "b": Network(0.4, 0.1, 3 * mobility)}
    bcs = [Displacement(3, 0), Pressure(4, 1, network="a"), Pressure(4, 5, network="b")]
    problem = BiotProblem(grid(), Solid(1, 1), networks, exchange={("a", "b"): 2 * within(grid(), 0, 0.4)}, bcs=bcs)
    steady_state(problem)
    below = grid().coordinates.dat.data_ro[:, 1] < 0.4
    assert problem.pressures["a"].dat.data_ro[below] == pytest.approx((1 + 3 * 5) / 4, rel=1e-6)


@pytest.mark.parametrize("thickness", sweep([0.05, 0.2], 0.05))
def test_a_mobility_that_depends_on_the_pressure(thickness):
    """By Kirchhoff's transform, p + p²/2 falls across the seal by its resistance times the source."""
    mobility = seals(grid(), (0.4, 0.4 + thickness, 1e-16))
    source = fd.Constant(1e-15 / thickness) * within(grid(), 0, 0.4)
    problem = body(grid(), lambda state: mobility * (1 + state.pressure), Pressure(4, 0), source=source)
    steady_state(problem)
    assert level(problem, 0, 0.4) == pytest.approx(2, rel=1e-4)


def test_a_run_drains_a_pocket_at_the_rate_of_its_seal():
    """It stores 0.1 + 1/3 in 0.4 and in a third of the seal, which is one cell."""
    problem = body(grid(), seals(grid(), (0.4, 0.45, 1e-16)), Pressure(4, 0))
    rate = 1e-16 / 0.05 / ((0.1 + 1 / 3) * (0.4 + 0.05 / 3))
    BDFStepper(problem, 3, 0.01 / rate).run(0.5 / rate)
    before = level(problem, 0, 0.4)
    BDFStepper(problem, 4, 0.01 / rate, rtol=1e-6).run(1.5 / rate)
    assert level(problem, 0, 0.4) / before == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.parametrize("tight", sweep([1e-6, 1e-9, 1e-12, 1e-16], 1e-9, 1e-16))
@pytest.mark.parametrize("thickness", [0.05, 0.2])
def test_a_pocket_takes_the_mean_of_a_periodic_pressure(tight, thickness):
    t = fd.Constant(0.0)
    tide = TimeSeries(t, [0, 0.25], [3, 1], kind="step", period=1)
    stepper = BDFStepper(
        body(grid(), seals(grid(), (0.4, 0.4 + thickness, tight)), Pressure(4, tide), time=t), 2, 1 / 16
    )
    assert periodic_state(stepper, 1) < 15
    # The steps after a jump weigh the two values not quite by their durations.
    assert level(stepper.problem, 0, 0.4) == pytest.approx(1.5, abs=0.05)
    reference = BDFStepper(
        body(grid(), seals(grid(), (0.4, 0.4 + thickness, 1e-7)), Pressure(4, tide), time=t), 2, 1 / 16
    )
    periodic_state(reference, 1)
    assert level(stepper.problem, 0, 0.4) == pytest.approx(level(reference.problem, 0, 0.4), rel=1e-4)


@pytest.mark.parametrize("tight", sweep([1e-8, 1e-10, 1e-12, 1e-16], 1e-10))
@pytest.mark.parametrize("thickness", [0.05, 0.2])
def test_so_does_it_in_own_equations(tight, thickness):
    space, t = fd.FunctionSpace(grid(), "CG", 1), fd.Constant(0.0)
    T, s = fd.Function(space), fd.TestFunction(space)
    F = seals(grid(), (0.4, 0.4 + thickness, tight)) * fd.inner(fd.grad(T), fd.grad(s)) * fd.dx
    problem = TransientProblem(T * s * fd.dx, F, T, bcs=fd.DirichletBC(space, 2 + fd.sin(2 * np.pi * t), 4), time=t)
    periodic_state(stepper := BDFStepper(problem, 2, 1 / 8), 1)
    means = [fd.assemble(T * within(grid(), 0, 0.4) * fd.dx) / 0.4 for _ in stepper.steps(1)]
    assert np.mean(means) == pytest.approx(2, rel=1e-4)


def test_a_faint_sink_empties_a_body_in_the_end():
    space = fd.FunctionSpace(grid(), "CG", 1)
    T, s = fd.Function(space).assign(1), fd.TestFunction(space)
    F = (fd.inner(fd.grad(T), fd.grad(s)) + fd.Constant(1e-14) * (T - 3) * s) * fd.dx
    steady_state(TransientProblem(T * s * fd.dx, F, T))
    assert T.dat.data_ro == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("openings", [[0, 1], [1, 0]], ids=["shut at first", "open at first"])
def test_a_faint_outlet_that_is_open_at_times(openings):
    gate = TimeSeries(t := fd.Constant(0.0), [0, 0.5], openings, kind="step", period=1)
    periodic_state(stepper := BDFStepper(body(grid(), 1.7, Robin(4, 1e-16 * gate, 2), time=t), 2, 1 / 8), 1)
    assert level(stepper.problem, 0, 1) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("study", ["steady", "periodic"])
def test_a_replay_may_tighten_a_seal(study):
    def script():
        problem = body(grid(), 1 - seal + tight * seal, Pressure(4, 2))
        steady_state(problem) if study == "steady" else periodic_state(BDFStepper(problem, 1, 0.25), 1)
        return fd.assemble(problem.pressure * fd.dx)

    seal = within(grid(), 0.4, 0.6)
    assert reduced(script, [tight := number(1e-2, grid())])([number(1e-16, grid())]) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("tight", sweep([1e-17, 1e-19, 1e-21], 1e-19))
@pytest.mark.parametrize("study", ["steady", "periodic"])
def test_two_networks_in_si_units_near_the_contrast_where_a_pocket_is_held(study, tight):
    """All that the well gives leaves through the seal of the first network."""
    mobility = seals(grid(), (0.4, 0.6, 1.7 * tight / 1e-9))
    networks = {"a": Network(0.6, 1e-10, 1e-9 / 1.7 * mobility), "b": Network(0.4, 1e-10, 1e-9)}
    options = {
        "exchange": {("a", "b"): 1e-13 * within(grid(), 0, 0.4)},
        "wells": [Well((0.3, 0.2), 5e5 * tight, "b")],
    }
    bcs = [Displacement(3, 0), Pressure(4, 0, network="a")]
    problem = BiotProblem(grid(), Solid(4e8, 4e8), networks, bcs=bcs, **options)
    multigrid = {"solver_parameters": SOLVERS["multigrid"]}
    steady_state(problem, **multigrid) if study == "steady" else periodic_state(
        BDFStepper(problem, 2, 0.25, **multigrid), 1
    )
    below = grid().coordinates.dat.data_ro[:, 1] < 0.4
    assert problem.pressures["a"].dat.data_ro[below] == pytest.approx(1e5, rel=1e-5)


@pytest.mark.parametrize(("conductance", "start"), sweep([(1, 0.5), (1e-3, 3), (1e-16, 3)], (1, 0.5)))
def test_a_check_valve_lets_out_what_is_above_its_threshold_and_no_more(conductance, start):
    valve = Flux(4, lambda state: fd.Constant(conductance) * fd.max_value(state.pressure - 1, 0))
    steady_state(
        problem := body(grid(True), 1.7, valve, initial_pressure=start, initial_displacement="equilibrium")
    )
    assert level(problem, 0, 1) == pytest.approx(min(start, 1), rel=1e-5)


def test_a_sealed_body_at_rest_takes_long_steps():
    stepper = BDFStepper(
        body(grid(True), 1.7, initial_pressure=0.7, initial_displacement="equilibrium"), 3, 1.0, rtol=1e-4
    )
    assert all(len(stepper.log) < 150 for _ in stepper.steps(1e13))
    assert level(stepper.problem, 0, 1) == pytest.approx(0.7, rel=1e-8)


def test_where_round_off_decides_it_says_so():
    """The wells cancel to 1e-16 of their rates, which is as much as leaks."""
    wells = [Well((0.21, 0.13), 10), Well((0.73, 0.31), -10)]
    with pytest.warns(UserWarning, match="round-off makes up .* behind a seal"):
        steady_state(body(grid(True), seals(grid(True), (0.4, 0.6, 1e-16)), Pressure(4, 0.5), wells=wells))


def test_so_it_does_of_more_pockets_than_it_can_follow():
    mesh = fd.UnitSquareMesh(24, 24, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    rock = fd.And(fd.cos(16 * np.pi * x) < -0.9, fd.cos(16 * np.pi * y) < -0.9)
    mobility = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(rock, 1, 1e-13))
    with pytest.warns(UserWarning, match="more than 40 pockets"):
        BDFStepper(body(mesh, mobility, Pressure(4, 0)), 1, 1e8).advance()


def test_the_gradient_behind_such_a_seal_is_refused():
    def script():
        steady_state(problem := body(grid(), seals(grid(), (0.4, 0.6, 1e-16)), Pressure(4, top)))
        return misfit(problem)

    with pytest.raises(NotImplementedError, match="behind a seal"):
        reduced(script, [top := number(0.5, grid())]).derivative()
