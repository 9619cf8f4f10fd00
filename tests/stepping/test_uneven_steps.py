"""Any list of steps is stable, and a step of any length converges."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    EllipticParabolicProblem,
    Network,
    Solid,
    Traction,
    presets,
)
from support import column, finished, mean, slope, square, sweep, tank

RATES = np.logspace(-2, 5, 29)


def largest_error(order, steps):
    """Of p' = -λp for many λ at once, over the second half of the steps."""
    mesh = fd.UnitIntervalMesh(len(RATES))
    V, Q = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "DG", 0)
    u, v, p, q = fd.TrialFunction(V), fd.TestFunction(V), fd.TrialFunction(Q), fd.TestFunction(Q)
    forms = [each * fd.dx for each in (u * v, fd.Function(Q, val=RATES) * p * q, p * q, fd.Constant(0) * u * q)]
    problem = EllipticParabolicProblem(*forms, initial_p=1)
    stepper = BDFStepper(problem, order, list(steps), solver_parameters=presets.COUPLED)
    errors = [abs(problem.p.dat.data_ro - np.exp(-RATES * step.t)).max() for step in stepper.steps()]
    return max(errors[len(errors) // 2 :])


PATTERNS = {
    "doubling every second step": [1e-9 * 2 ** (n // 2) for n in range(70)],
    "doubling": 1e-9 * 2.0 ** np.arange(35),
    "quadrupling": 1e-9 * 4.0 ** np.arange(18),
    "tenfold": 1e-9 * 10.0 ** np.arange(11),
    "alternating": [0.01, 0.04] * 100,
    "sawtooth": [0.001, 0.003, 0.009, 0.027] * 50,
}


@pytest.mark.parametrize("order", sweep([2, 3, 4, 5], 5))
@pytest.mark.parametrize("name", sweep(PATTERNS, *PATTERNS.keys() - {"alternating", "sawtooth"}))
def test_no_order_is_much_worse_than_euler(name, order):
    assert largest_error(order, PATTERNS[name]) < 2 * largest_error(1, PATTERNS[name])


@settings(max_examples=8)
@given(st.integers(3, 5), st.lists(st.floats(1, 6), min_size=2, max_size=7))
def test_any_repeated_pattern_is_stable(order, pattern):
    assert largest_error(order, np.resize(pattern, 150) / 100) < 1e-3


def test_steps_that_double_every_second_step_are_accurate():
    mesh, steps = fd.UnitSquareMesh(2, 16), [1e-9 * 2 ** (n // 2) for n in range(74)]
    right = mean(finished(column(mesh, mobility=1e-3), sum(steps), order=5, dt=sum(steps) / 64))
    assert mean(finished(column(mesh, mobility=1e-3), order=5, dt=steps)) == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize("order", range(2, 6))
@pytest.mark.parametrize("short", [1e-5, 1e-2])
@pytest.mark.parametrize("staged", [False, True], ids=["listed", "by run"])
def test_a_sudden_load_in_one_short_step(order, short, staged):
    t = fd.Constant(0.0)
    problem = column(load=fd.min_value(fd.max_value((t - 4) / fd.Constant(short), 0), 1), mobility=0.025, time=t)
    stepper = BDFStepper(problem, order, 1.0 if staged else [1] * 4 + [short] + [1] * 8)
    for until in (4, 4 + short, 12 + short):
        stepper.run(until)
    right = mean(finished(column(mobility=0.025), 8 + short / 2, order=5, dt=1 / 16))
    assert mean(problem) == pytest.approx(right, rel=0.01 if order == 2 else 0.002)


@pytest.mark.parametrize("order", range(1, 6))
def test_fluid_injected_in_one_short_step_is_kept(order):
    t = fd.Constant(0.0)
    problem = tank(source=fd.conditional(abs(t - 4.0005) < 0.00051, 1000, 0) * fd.conditional(t > 4, 1, 0), time=t)
    steps = [1] * 4 + [1e-3] + [1] * 4
    assert mean(finished(problem, order=order, dt=steps)) == pytest.approx(1, rel=0.1 if order > 2 else 0.02)


def test_frequent_leaps_keep_the_second_order():
    counts = np.array([8, 16, 32])

    def error(count):
        t = fd.Constant(0.0)
        return (
            mean(finished(tank(source=fd.exp(t), time=t), order=2, dt=[0.9 / count, 0.1 / count] * count))
            + 1
            - np.e
        )

    assert slope(1 / counts, np.abs([error(count) for count in counts])) > 1.8


@pytest.mark.parametrize(
    "options", [{}, presets.ACCELERATED, presets.COUPLED, {"biot_block_solver": "multigrid"}], ids=str
)
@pytest.mark.parametrize("length", [1e6, 1e14, 1e30])
def test_a_huge_step_and_a_tiny_one_converge(options, length):
    stepper = BDFStepper(column(square(8), source=1), 1, 1e-12, solver_parameters=options)
    stepper.advance()
    stepper.dt = length
    stepper.advance()
    y = stepper.problem.mesh.coordinates.dat.data_ro[:, 1]
    assert stepper.problem.pressure.dat.data_ro == pytest.approx((1 - y**2) / 2, abs=3e-3)


def test_a_short_step_after_a_long_one_finds_no_fluid_left_over():
    options = {"biot_block_solver": "multigrid"}
    stepper = BDFStepper(column(square(8), source=1), 1, [1e7, 1e-6], solver_parameters=options)
    steady, after = (stepper.problem.pressure.dat.data_ro.copy() for _ in stepper.steps())
    assert after == pytest.approx(steady, abs=1e-5)


@pytest.mark.parametrize("options", [{}, presets.ACCELERATED, presets.COUPLED], ids=str)
@pytest.mark.parametrize("length", [1e6, 1e12, 1e15, 1e30])
def test_a_sealed_body_keeps_its_fluid_in_a_huge_step(options, length):
    problem = BiotProblem(
        square(8), Solid(1, 1), Network(1, 0.1, 1), bcs=[Displacement(3, 0), Traction(4, (0, -1))]
    )
    finished(problem, order=1, dt=[length] * 2, solver_parameters=options)
    pressure = problem.pressure.dat.data_ro
    assert np.ptp(pressure) < 1e-6 and problem.volume_change() == pytest.approx(-0.1 * pressure[0], rel=1e-4)


@pytest.mark.parametrize("options", [{}, presets.COUPLED], ids=["split", "coupled"])
@pytest.mark.parametrize("leap", [1e2, 1e6, 1e12])
def test_every_step_after_a_leap_is_right(leap, options):
    problem = column(source=1)
    stepper = BDFStepper(problem, 1, [1 / 16] * 16 + [leap] * 3, solver_parameters=options)
    means = [mean(problem) for _ in stepper.steps()]
    assert means[16:] == pytest.approx([1 / 3 - 1 / 192] * 3, abs=1e-4 + 1e-2 / leap)  # that of four linear cells
