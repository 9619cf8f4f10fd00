"""Flow that depends on the solution, against exact solutions and ordinary differential equations."""

import math
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from biotfd import (
    BDFStepper,
    BiotProblem,
    CheckpointError,
    Compartment,
    ConvergenceError,
    Displacement,
    EllipticParabolicProblem,
    Flux,
    Network,
    Pressure,
    Robin,
    Solid,
    TimeSeries,
    Traction,
    fluid_balance,
    periodic_state,
    presets,
    steady_state,
)
from biotfd.reference import Manufactured
from support import (
    column,
    distance,
    factorizations,
    finished,
    layers,
    mean,
    slope,
    softening,
    solved,
    square,
    sweep,
    tank,
    values,
    with_moving_boundaries,
)

TIGHT = presets.COUPLED | {"snes_rtol": 1e-13}
FLOWS = pytest.mark.parametrize("flow", ["continuous", "conservative"])
HELD = Displacement("on_boundary", 0)


@cache
def manufactured():
    """It lies in P2/P1, and the quadrature is exact for its laws."""
    mesh, t = square(), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([fd.sin(2 * t + 1) * (x * x + y), fd.exp(-t) * (x * y + y * y)])
    p = {"a": fd.cos(2 * t) * (1 + x - y), "b": fd.sin(t + 0.5) * (2 * y - x)}
    networks = {
        "a": Network(
            0.6, 0.5, lambda state: 0.1 + 0.1 * state.pressures["a"] ** 2 + 0.02 * fd.div(state.displacement) ** 2
        ),
        "b": Network(0.3, 1.0, lambda state: 0.05 + 0.002 * fd.tr(state.stress()) ** 2),
    }
    exchange = {("a", "b"): lambda state: 0.4 + state.pressures["b"] ** 2}
    return Manufactured(mesh, Solid(1, 0.7), networks, u, p, time=t, exchange=exchange)


@pytest.mark.parametrize("order", sweep(range(1, 6), 2, 5))
def test_each_order_is_seen(order):
    exact, sizes = manufactured(), [1 / 16, 1 / 32]
    errors = np.array(
        [exact.errors(finished(with_moving_boundaries(exact), 1, order=order, dt=dt)) for dt in sizes]
    )
    assert [slope(sizes, each) for each in errors.T] == pytest.approx([order] * 2, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"snes_type": "picard"}], ids=["newton", "picard"])
@pytest.mark.parametrize(("order", "steps"), sweep([(1, 8), (3, 16), (5, 64)], (3, 16)))
def test_the_iteration_adds_little_to_the_time_error_and_does_no_more(order, steps, options):
    exact, errors, logs = manufactured(), [], []
    for each in (options, options | {"snes_rtol": 1e-12}):
        problem = with_moving_boundaries(exact)
        stepper = BDFStepper(problem, order, 1 / steps, solver_parameters=each)
        stepper.run(1)
        errors.append(exact.errors(problem))
        logs.append(stepper.log)
    assert errors[0] == pytest.approx(errors[1], rel=0.1)
    assert logs[0].sweeps.sum() < 0.7 * logs[1].sweeps.sum()


@pytest.mark.parametrize("rtol", sweep([1e-3, 1e-5], 1e-3))
def test_the_error_follows_rtol(rtol):
    exact = manufactured()
    problem = finished(with_moving_boundaries(exact), 1, order=5, dt=0.01, rtol=rtol)
    assert exact.errors(problem)[1] < 3 * rtol


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        *({"snes_type": name} for name in ("newtonls", "picard", "nrichardson", "anderson", "newtontr")),
        {"snes_linesearch_type": "bt"},
        {"snes_mf_operator": None},
        {"snes_lag_jacobian": 2},
        {"ksp_type": "richardson"},
        {"biot_splitting": "undrained"},
        {"biot_block_solver": "multigrid"},
        {"biot_tol": 1e-6},
        presets.COUPLED,
    ],
    ids=str,
)
def test_every_method_gives_the_same_answer(options):
    assert distance(solved(softening(), **options), solved(softening(), **TIGHT)) < 1e-4


def test_newton_needs_fewer_iterations_than_picard_and_both_keep_the_mechanics_factor():
    counts = []
    for name in ("newtonls", "picard"):
        options = {"snes_type": name, "snes_rtol": 1e-10, "fieldsplit_flow_pc_type": "jacobi"}
        stepper, before = BDFStepper(softening(), 3, 0.125, solver_parameters=options), factorizations()
        stepper.run(1)
        assert factorizations() - before <= 1
        counts.append(stepper.log.nonlinear_iterations.iloc[-1])
    assert 1 < counts[0] <= 4 < counts[1]


def test_picard_on_the_command_line_reaches_every_stepper():
    PETSc.Options()["run_snes_type"] = "picard"
    try:
        steps = [BDFStepper(softening(), 1, 0.5, options_prefix=name).advance() for name in ("run", "run", "")]
    finally:
        PETSc.Options().delValue("run_snes_type")
    first, second, newton = (step.nonlinear_iterations for step in steps)
    assert first == second > newton


def test_the_monitor_shows_each_iteration_and_each_sweep_once(capfd):
    step = BDFStepper(softening(), 1, 0.5, solver_parameters={"snes_monitor": None, "ksp_monitor": None}).advance()
    shown = capfd.readouterr().out
    assert shown.count("SNES Function norm") == step.nonlinear_iterations + 1
    assert shown.count("KSP Residual norm") == step.sweeps + step.nonlinear_iterations


def integrated(rate, start, until):
    return solve_ivp(lambda t, y: rate(y), (0, until), start, rtol=1e-11, atol=1e-13).y[:, -1]


@pytest.mark.parametrize("flow", sweep(["continuous", "conservative"], "continuous"))
def test_a_source_an_exchange_and_a_resistance_follow_their_equations(flow):
    networks = {
        "a": Network(0, 1, 1, source=lambda state: 2 - state.pressures["a"] ** 3),
        "b": Network(0, 2, 1),
    }
    cavities = [
        Compartment(1, 0.5, inflow=1, resistance=lambda state: fd.exp(-state.compartments["one"]), name="one"),
        Compartment(2, 0.3, name="other"),
    ]
    exchange = {
        ("a", "b"): lambda state: fd.exp(state.pressures["b"]),
        ("one", "other"): lambda state: 1 + state.pressures["other"] ** 2,
    }
    problem = BiotProblem(square(2), Solid(1, 1), networks, exchange=exchange, bcs=[HELD, *cavities], flow=flow)
    stepper = BDFStepper(problem, 5, 0.01, rtol=1e-6)
    stepper.run(1)

    def rate(y):
        a, b, one, other = y
        passed, leaked = math.exp(b) * (a - b), (1 + other**2) * (one - other)
        return [2 - a**3 - passed, passed / 2, (1 - one * math.exp(one) - leaked) / 0.5, leaked / 0.3]

    found = [fd.assemble(p * fd.dx) for p in (problem.pressures | problem.compartments).values()]
    assert found == pytest.approx(integrated(rate, [0] * 4, 1), rel=5e-6)
    balance = fluid_balance(stepper)
    assert balance.outflow["one"] == pytest.approx(found[2] * math.exp(found[2]))
    assert abs(balance.defect).max() < 1e-5


@FLOWS
@pytest.mark.parametrize(
    "outlet",
    [Flux(4, lambda state: 50 * state.pressure**3), Robin(4, lambda state: 50 * state.pressure**2)],
    ids=type,
)
def test_a_law_on_the_boundary_reads_the_pressure_there(outlet, flow):
    problem = tank(bcs=[HELD, Pressure(3, 2), outlet], flow=flow, pressure=1)
    steady_state(problem)
    top = brentq(lambda p: 50 * p**3 - (2 - p), 0, 2)
    assert mean(problem) == pytest.approx((2 + top) / 2)
    assert problem.boundary_flux(4) == pytest.approx(2 - top)
    assert BDFStepper(problem, 1, 1).outflow(4) == pytest.approx(2 - top)


@pytest.mark.parametrize("flow", sweep(["continuous", "conservative"], "continuous"))
@pytest.mark.parametrize("method", ["newtonls", pytest.param("picard", marks=pytest.mark.slow)])
def test_the_steady_flow_is_kirchhoffs_with_a_mobility_that_varies_400_fold(flow, method):
    network = Network(0, 1, lambda state: fd.exp(6 * state.pressure))
    bcs = [HELD, Flux(3, -math.expm1(6) / 6), Pressure(4, 0)]
    problem = BiotProblem(layers(256), Solid(1, 1), network, bcs=bcs, flow=flow)
    steady_state(problem, solver_parameters={"snes_type": method})
    assert fd.assemble(problem.pressure * fd.ds(3)) == pytest.approx(1, rel=0.015)
    assert fd.assemble(problem.darcy_flux()[1] * fd.dx) == pytest.approx(math.expm1(6) / 6, rel=1e-3)
    assert float(problem.time) == 0


def test_one_long_step_gets_through_a_mobility_that_varies_by_1e8():
    network = Network(0.5, 1, lambda state: fd.exp(18.4 * state.pressure))
    problem = BiotProblem(
        layers(64), Solid(1, 1), network, bcs=[HELD, Flux(3, -1e8 / 18.4), Robin(4, 1e8 / 18.4, -0.5)]
    )
    stepper = BDFStepper(problem, 1, 1e3)
    stepper.advance()
    assert fd.assemble(problem.pressure * fd.ds(4)) == pytest.approx(0.5, rel=1e-4)


@FLOWS
def test_a_mobility_may_read_the_gradient_where_it_has_no_derivative(flow):
    def forchheimer(state):
        return 2 / (1 + fd.sqrt(1 + 4 * fd.sqrt(fd.inner(fd.grad(state.pressure), fd.grad(state.pressure)))))

    bcs = [HELD, Pressure(3, 6), Pressure(4, 0)]
    problem = BiotProblem(square(), Solid(1, 1), Network(0, 1, forchheimer), bcs=bcs, flow=flow)
    steady_state(problem)
    assert problem.boundary_flux(4) == pytest.approx(2)  # w + w² = 6


@pytest.mark.parametrize(("start", "end"), [(1e-4, 1), (0.3, 1), (3, 1), (-1e-4, -1)])
def test_the_steady_state_is_the_one_that_time_leads_to(start, end):
    problem = tank(source=lambda state: state.pressure - state.pressure**3, pressure=start)
    steady_state(problem)
    assert mean(problem) == pytest.approx(end)


@FLOWS
def test_a_sealed_body_keeps_its_fluid_on_the_way_to_a_steady_state(flow):
    y = fd.SpatialCoordinate(layers())[1]
    network = Network(0.5, 1, lambda state: fd.exp(state.pressure + fd.div(state.displacement)), source=4 * y - 2)
    problem = BiotProblem(layers(), Solid(1, 1), network, bcs=[Displacement(3, 0)], initial_pressure=1, flow=flow)
    steady_state(problem)
    assert mean(problem) + 0.5 * problem.volume_change() == pytest.approx(1, rel=1e-8)
    assert distance(values(problem), solved(problem, order=1, dt=1, until=3)) < 1e-7


def test_a_sealed_body_that_fills_has_no_steady_state_unless_a_valve_opens():
    valve = Flux(4, lambda state: 2 * fd.max_value(state.pressure - 5, 0))
    problem = tank(source=1, bcs=[HELD, valve])
    steady_state(problem)
    assert fd.assemble(problem.pressure * fd.ds(4)) == pytest.approx(5.5)
    shut = BiotProblem(
        square(2), Solid(1, 1), Network(0, 1, lambda state: 2 + fd.tanh(state.pressure), 1), bcs=[HELD]
    )
    with pytest.raises(ValueError, match="no steady state"):
        steady_state(shut)
    assert mean(shut) == 0


def test_a_periodic_state_repeats_itself():
    problem = softening(load=lambda t: TimeSeries.of(t, lambda t: math.sin(2 * math.pi * t)))
    stepper = BDFStepper(problem, 2, 1 / 16)
    assert periodic_state(stepper, 1) < 12
    start = values(problem)
    stepper.run(1)
    assert distance(values(problem), start) < 1e-5


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_the_stress_of_the_state_holds_the_initial_stress(formulation):
    network = Network(0.5, 1, 1, source=lambda state: -state.stress(effective=True)[1, 1] - 2 * state.pressure)
    options = {"initial_pressure": 1, "initial_stress": -7 * fd.Identity(2), "formulation": formulation}
    problem = BiotProblem(square(2), Solid(1, 1), network, bcs=[HELD], **options)
    steady_state(problem)
    assert mean(problem) == pytest.approx(6.5 / 2)


def test_a_sudden_displacement_does_not_tear_the_cells_beside_it():
    network = Network(0, 1, lambda state: fd.sqrt(0.2 + fd.tr(state.strain())))
    bcs = [Displacement((1, 2), 0, component=0), Displacement(3, 0), Displacement(4, (0, -0.1)), Pressure(4, 1)]
    problem = finished(BiotProblem(layers(64), Solid(1, 1), network, bcs=bcs), 0.2, order=2, dt=0.1)
    linear = BiotProblem(layers(64), Solid(1, 1), Network(0, 1, math.sqrt(0.1)), bcs=bcs)
    assert distance(values(problem), solved(linear, dt=0.1, until=0.2)) < 1e-4


@pytest.mark.parametrize("applied", [False, True], ids=["bilinear", "applied to p"])
def test_own_forms_may_be_functions_of_the_solution(applied):
    V, Q = fd.VectorFunctionSpace(square(), "CG", 2), fd.FunctionSpace(square(), "CG", 1)
    du, v, dp, q = fd.TrialFunction(V), fd.TestFunction(V), fd.TrialFunction(Q), fd.TestFunction(Q)
    t, x = fd.Constant(0.0), fd.SpatialCoordinate(square())[0]

    def b(u, p):
        return (
            0.1 * fd.exp(2 * fd.div(u) + p) * fd.inner(fd.grad(p if applied else dp), fd.grad(q)) * fd.dx(degree=4)
        )

    own = EllipticParabolicProblem(
        (2 * fd.inner(fd.sym(fd.grad(du)), fd.sym(fd.grad(v))) + fd.div(du) * fd.div(v)) * fd.dx,
        b,
        0.5 * dp * q * fd.dx,
        0.8 * fd.div(du) * q * fd.dx,
        -3 * fd.sin(2 * t) * x * v[1] * fd.ds(4),
        lambda u, p: -(p**3) * q * fd.dx,
        bcs=[fd.DirichletBC(V, 0, 3), fd.DirichletBC(Q, 0, 4)],
        time=t,
    )
    assert distance(solved(own), solved(softening(source=lambda t: lambda state: -(state.pressure**3)))) < 1e-4


LIMITED = {
    "mobility of 'pressure' must be finite and not negative, but is -": {
        "mobility": lambda state: 1 - state.pressure
    },
    "mobility of 'pressure' must be finite and not negative, but is -?nan": {
        "mobility": lambda state: 1 + fd.sqrt(1 - state.pressure)
    },
    "mobility of 'pressure' .* has the eigenvalue or entry -": {
        "mobility": lambda state: fd.as_matrix([[1, state.pressure], [state.pressure, 1]])
    },
    "Robin conductance must be finite and not negative, but is -": {
        "bcs": [HELD, Robin(4, lambda state: 1e-9 * (1 - state.pressure))]
    },
}


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize("message", LIMITED)
def test_a_value_that_leaves_its_range_is_named_and_the_last_good_step_kept(message, rtol):
    options = {"mobility": 1, "bcs": [HELD]} | LIMITED[message]
    problem = BiotProblem(square(2), Solid(1, 1), Network(0, 1, options["mobility"], source=1), bcs=options["bcs"])
    stepper = BDFStepper(problem, 2, 0.3, rtol=rtol)
    with pytest.raises(ConvergenceError, match=message + ".* t = " + ("1" if rtol else "1.2")):
        stepper.run(2)
    assert stepper.t == float(problem.time) == pytest.approx(1 if rtol else 0.9) == mean(problem)


def test_under_rtol_a_solve_that_fails_gets_a_shorter_step():
    def run(**options):
        problem = tank(source=lambda state: -50 * state.pressure**3, pressure=1)
        stepper = BDFStepper(problem, 2, 1, solver_parameters={"snes_max_it": 3}, **options)
        stepper.run(1)
        return stepper

    with pytest.raises(ConvergenceError, match="nonlinear solve failed in the step to t = 1, after 3 iterations"):
        run()
    stepper = run(rtol=1e-3)
    assert not stepper.log.accepted[0] and mean(stepper.problem) == pytest.approx(101**-0.5, abs=3e-3)


def test_a_stepper_goes_on_after_a_failure_once_its_law_is_mended():
    limit = fd.Constant(1.0)
    problem = BiotProblem(
        square(2), Solid(1, 1), Network(0, 1, lambda state: limit - state.pressure, 1), bcs=[HELD]
    )
    stepper = BDFStepper(problem, 2, 0.3)
    with pytest.raises(ConvergenceError):
        stepper.run(2)
    limit.assign(5)
    stepper.run(2)
    assert mean(problem) == pytest.approx(2)


@FLOWS
@pytest.mark.parametrize("rtol", sweep([None, 1e-4], None))
def test_a_restarted_run_equals_an_unbroken_one(tmp_path, flow, rtol):
    first, second, other = (BDFStepper(softening(flow=flow, rate=rate), 3, 0.1, rtol=rtol) for rate in (2, 2, 1))
    first.run(0.5)
    first.save(tmp_path / "run.h5")
    second.restore(tmp_path / "run.h5")
    for stepper in (first, second):
        stepper.run(1)
    assert distance(values(first.problem), values(second.problem)) < 1e-9
    assert first.log.nonlinear_iterations.tolist() == second.log.nonlinear_iterations.tolist()
    with pytest.raises(CheckpointError, match="mobility"):
        other.restore(tmp_path / "run.h5")


def test_two_steppers_may_share_a_nonlinear_problem():
    problem = softening()
    steppers = [BDFStepper(problem, 2, dt) for dt in (0.125, 0.25)]
    for t in (0.5, 1):
        for stepper in reversed(steppers):
            stepper.run(t)
    assert distance(values(problem), solved(softening())) < 1e-9


REFUSED = {
    "storage .* cannot depend on the solution": lambda: Network(1, lambda state: 1, 1),
    "Traction value .* cannot depend": lambda: tank(bcs=[HELD, Traction(4, lambda state: state.displacement)]),
    "mobility of 'pressure' must take the state.*NumPy": lambda: column(
        mobility=lambda state: np.exp(state.pressure)
    ),
    "resistance of 'c' must take the state": lambda: tank(
        bcs=[HELD, Compartment(1, 1, resistance=lambda state: math.exp(state.compartments["c"]), name="c")]
    ),
    "source of 'pressure' must take the state": lambda: column(source=lambda u, p: p),
    "source of 'pressure' must be a scalar": lambda: column(source=lambda state: state.displacement),
    "is -1 in the initial state": lambda: BDFStepper(column(mobility=lambda state: state.pressure - 1), 1, 1),
    "snes_fd leaves": lambda: BDFStepper(softening(), 1, 1, solver_parameters={"snes_fd": None}),
    "PETSc refused": lambda: BDFStepper(softening(), 1, 1, solver_parameters={"snes_type": "newton"}),
    "without a convergence test": lambda: solved(softening(), snes_type="ksponly"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_named(message):
    with pytest.raises((ValueError, TypeError, ConvergenceError), match=message):
        REFUSED[message]()


@pytest.mark.parametrize("dt", sweep([1e3, 1e6, 1e8, 1e12], 1e6))
def test_a_sealed_body_takes_in_a_source_that_is_a_law_in_steps_of_any_length(dt):
    t, step = fd.Constant(0.0), fd.Constant(dt)

    def source(state):
        return fd.min_value(fd.cos(t / step / 10), 100 - state.pressure) / step

    problem = BiotProblem(square(), Solid(1, 1), Network(0, 1, 1, source), bcs=[Displacement(3, 0)], time=t)
    BDFStepper(problem, 4, dt).run(30 * dt)
    assert problem.pressure.dat.data_ro == pytest.approx(10 * np.sin(3), abs=2e-3)
