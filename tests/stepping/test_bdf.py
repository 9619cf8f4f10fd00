from fractions import Fraction

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from biotfd import BDFStepper, presets
from biotfd.stepping import bdf
from support import (
    distance,
    footing,
    largest_errors,
    polynomial_solution,
    slope,
    solved,
    sweep,
    values,
    with_moving_boundaries,
)

PAPER_TABLE = ["1 -1", "3/2 -2 1/2", "11/6 -3 3/2 -1/3", "25/12 -4 3 -4/3 1/4", "137/60 -5 5 -10/3 5/4 -1/5"]


@pytest.mark.parametrize("row", PAPER_TABLE)
def test_equal_steps_give_the_papers_coefficients(row):
    expected = [float(Fraction(entry)) for entry in row.split()]
    times = [1000 + 0.1 * n for n in range(len(expected))][::-1]
    leading, weights = bdf.coefficients(bdf.lags(times[0], 0.1, times[1:]))
    assert [leading, *weights] == pytest.approx(expected, rel=1e-14)


@given(st.lists(st.floats(0.3, 3), min_size=2, max_size=6), st.booleans())
def test_unequal_steps_differentiate_polynomials_exactly(steps, fixed_leading):
    nodes = tuple(np.cumsum(steps) / steps[0])
    leading, weights = (bdf.fixed_leading_coefficients if fixed_leading else bdf.coefficients)(nodes)
    polynomial = np.polynomial.Polynomial(np.arange(1.0, len(nodes) + 2 - fixed_leading))
    terms = weights * polynomial(-np.array(nodes))
    assert leading * polynomial(0) + terms.sum() == pytest.approx(
        polynomial.deriv()(0), abs=1e-12 * abs(terms).sum()
    )


@pytest.mark.parametrize("order", sweep([3, 4, 5], 5))
@pytest.mark.parametrize(("storage", "mobility"), [pytest.param(0.5, 0.2, marks=pytest.mark.slow), (0, 5)])
def test_the_self_start_is_as_good_as_an_exact_start(order, storage, mobility):
    exact, steps = polynomial_solution(storage, mobility), np.array([16, 32, 64, 128])
    own = np.array([largest_errors(exact, order, 1 / n)[0] for n in steps])
    given = np.array([largest_errors(exact, order, 1 / n, starting_values=exact.state)[0] for n in steps])
    assert (own < 2 * given).all()
    assert slope(1 / steps, own) == pytest.approx([order] * 2, abs=0.2)


def test_the_start_up_is_split_and_its_cost_does_not_grow():
    logs = [largest_errors(polynomial_solution(), 5, 1 / n)[1].log for n in (32, 256)]
    assert [log.substeps.sum() - len(log) for log in logs] == [27, 27]
    assert (logs[1].flow_iterations == logs[1].sweeps).all()
    assert logs[1].sweeps[:4].sum() < 0.5 * logs[1].sweeps[4:].sum()
    assert logs[1].t.tolist() == [n / 256 for n in range(1, 257)]


def test_order_two_starts_with_one_euler_step():
    stepper = BDFStepper(footing(), 2, 0.25)
    stepper.run(1)
    assert stepper.log.order.tolist() == [1, 2, 2, 2]
    assert stepper.log.substeps.tolist() == [1] * 4


@pytest.mark.parametrize("order", [1, *(pytest.param(order, marks=pytest.mark.slow) for order in [2, 3, 4]), 5])
def test_runs_land_exactly_and_keep_their_order(order):
    exact, steps, errors = polynomial_solution(), np.array([24, 48, 96]), []
    for n in steps:
        problem = with_moving_boundaries(exact)
        stepper = BDFStepper(problem, order, 1 / n)
        for end in (1.4 / n, 0.5 + 0.3 / n, 0.5 + (0.3 + 1e-7) / n, 1 + 0.9 / n):
            stepper.run(end)
            assert stepper.t == float(problem.time) == end
        assert stepper.log.order.iloc[-1] == order
        errors.append(exact.errors(problem))
    assert (slope(1 / steps, errors) > order - 0.25).all()


@pytest.mark.parametrize("order", sweep([3, 4, 5], 5))
def test_a_stop_inside_the_start_up_costs_no_accuracy(order):
    exact, dt = polynomial_solution(), 1 / 32
    unbroken = largest_errors(exact, order, dt, 0.5)[0]
    for stop in (1e-3, 0.23, 0.4, 0.9, 1.001, 1.3, 2.3, 3.3):
        stepper = BDFStepper(with_moving_boundaries(exact), order, dt)
        stepper.run(stop * dt)
        assert (np.max([exact.errors(stepper.problem) for _ in stepper.steps(0.5)], axis=0) < 2 * unbroken).all(), (
            stop
        )


def test_round_off_in_the_end_time_adds_no_step():
    stepper = BDFStepper(footing(), 2, 0.1)
    for end in (0.3, 0.1 * 3, 0.7, 1.0, 1.0):
        stepper.run(end)
    assert stepper.log.dt.tolist() == [0.1] * 10 and stepper.t == 1.0


@pytest.mark.parametrize("order", sweep(range(1, 6), 2, 5))
def test_smoothly_varying_steps_keep_the_order(order):
    exact, counts = polynomial_solution(), np.array([64, 128, 256])
    grids = [np.linspace(0, 1, n + 1) for n in counts]
    errors = [
        largest_errors(exact, order, np.diff(s + 0.08 * np.sin(2 * np.pi * s)), None, starting_values=exact.state)[
            0
        ]
        for s in grids
    ]
    assert slope(1 / counts, errors) == pytest.approx([order] * 2, abs=0.2)


def test_steps_that_grow_too_fast_for_the_order_are_halved_and_lower_it():
    errors, stepper = largest_errors(polynomial_solution(), 5, 1e-6 * 1.5 ** np.arange(29), None)
    assert stepper.log.order[-10:].min() == 4 and (stepper.log.substeps[-10:] == 2).all()
    assert errors.max() < 1e-5


def test_a_much_longer_step_gets_a_new_start_up():
    exact = polynomial_solution()
    errors, stepper = largest_errors(exact, 5, [1e-5] * 8 + [1 / 32] * 32, None)
    assert stepper.log.substeps[8] > 1
    assert (errors < 2 * largest_errors(exact, 5, 1 / 32)[0]).all()


def test_a_constant_step_size_is_followed():
    dt = fd.Constant(0.25)
    stepper = BDFStepper(footing(), 2, dt)
    for _ in stepper.steps(1):
        dt.assign(0.125)
    assert stepper.log.dt.tolist() == [0.25] + [0.125] * 6


def test_a_declared_jump_keeps_the_order_of_fixed_steps():
    def run(dt, **options):
        problem = footing(load=lambda t: fd.conditional(t >= 0.3, 2, 1))
        BDFStepper(problem, 3, dt, **options).run(1)
        return values(problem)

    reference, steps = run(1 / 1000, jumps=[0.3]), np.array([1 / 40, 1 / 80, 1 / 160])
    assert slope(steps, [distance(run(dt, jumps=[0.3]), reference) for dt in steps]) > 2.8
    assert distance(run(1 / 80), reference) > 20 * distance(run(1 / 80, jumps=[0.3]), reference)


@pytest.mark.parametrize("name", sweep(["storage", "mobility", "lmbda", "alpha"], "mobility", "alpha"))
def test_a_coefficient_that_depends_on_time_keeps_the_order(name):
    exact, steps = (
        polynomial_solution(**{name: lambda t: 0.6 + 0.4 * fd.sin(3 * t)}),
        np.array([1 / 16, 1 / 32, 1 / 64]),
    )
    errors = [largest_errors(exact, 3, dt, 0.75)[0] for dt in steps]
    assert slope(steps, errors) == pytest.approx([3, 3], abs=0.25)


def test_sampling_does_not_change_the_steps():
    exact = polynomial_solution()
    problem, times = with_moving_boundaries(exact), [0, 0.001, 0.02, 0.3, 0.31, 0.5, 1]
    stepper = BDFStepper(problem, 4, 1 / 32)
    seen = {t: exact.errors(problem) for t in stepper.sample(times)}
    assert list(seen) == times and len(stepper.log) == 32
    assert np.max(list(seen.values())) < 2 * largest_errors(exact, 4, 1 / 32)[0].max()


def test_fields_set_between_steps_are_a_new_initial_state():
    problem = footing()
    stepper = BDFStepper(problem, 3, 0.125)
    problem.pressure.assign(2.0)
    stepper.run(1)
    assert distance(values(problem), solved(footing(initial_pressure=2.0), 3)) < 1e-9


def test_two_steppers_on_one_problem_both_start_from_its_initial_state():
    problem = footing()
    split, coupled = (BDFStepper(problem, 2, 0.125, solver_parameters=options) for options in ({}, presets.COUPLED))
    split.run(1)
    first = values(problem)
    coupled.run(1)
    assert 0 < distance(first, values(problem)) < 1e-4
