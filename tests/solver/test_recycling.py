"""Earlier corrections in the first guess: what they save, and that they change no answer."""

import math

import firedrake as fd
import numpy as np
import pytest

import robustness
from biotfd import BDFStepper, presets
from support import distance, footing, solved, square, values, with_fluxes


def sweeps(problem, order=5, steps=32, **options):
    stepper = BDFStepper(problem, order, 1 / steps, solver_parameters=options)
    stepper.run(1)
    return stepper.log.sweeps.sum()


@pytest.mark.parametrize(
    "build",
    [footing, lambda: footing(formulation="total_pressure"), lambda: footing(flow="conservative"), with_fluxes],
    ids=["standard", "total pressure", "conservative", "own forms"],
)
def test_it_saves_sweeps_and_changes_no_answer(build):
    recycled, plain = build(), build()
    assert sweeps(recycled, biot_balance=2e-3) < 0.75 * sweeps(plain, biot_balance=2e-3, biot_recycle=0)
    assert distance(values(recycled), values(plain)) < 1e-6


@pytest.mark.parametrize("case", [(1, math.inf, 1e-10), (1, math.inf, 1e-4), (4, 1e4, 1e-2)], ids=str)
def test_strong_coupling_takes_at_most_seven_sweeps_a_step(case):
    assert sweeps(robustness.problem(square(16), *case), order=2, steps=16) <= 7 * 16


@pytest.mark.parametrize("changing", ["mobility", "storage"])
def test_it_is_safe_when_a_matrix_changes_by_orders_of_magnitude(changing):
    def build():
        problem = footing(**{changing: (value := fd.Constant(0.3))})
        return problem, value

    results = []
    for options in ({}, presets.COUPLED):
        problem, value = build()
        stepper = BDFStepper(problem, 3, 0.05, solver_parameters=options)
        for stage, new in enumerate([300, 1e-4, 1], 1):
            stepper.run(0.3 * stage)
            value.assign(new)
        stepper.run(1.2)
        results.append(values(problem))
    assert distance(*results) < 1e-5


def test_a_mobility_that_depends_on_time_keeps_the_gain():
    def build():
        return footing(mobility=lambda t: 0.1 * fd.exp(3 * t))

    assert sweeps(build()) < 0.75 * sweeps(build(), biot_recycle=0)
    assert distance(solved(build(), 5, 1 / 32), solved(build(), 5, 1 / 32, **presets.COUPLED)) < 1e-6


def test_the_basis_keeps_to_its_bound_and_stays_true_over_a_long_run():
    problem = footing(square(8), load=lambda t: fd.sin(40 * t * t))
    stepper = BDFStepper(problem, 4, 1 / 400, solver_parameters={"biot_recycle": 6})
    stepper.run(1)
    scheme, recycler = stepper.scheme, stepper.scheme.solver.linear.recycler
    assert 3 < len(recycler.vectors) <= 6
    wanted, h = recycler.vectors.sum(axis=0), 0.01
    past = np.zeros(scheme.unknowns.content_layout.size)
    load = scheme.operator.residual(wanted, h, past) - scheme.operator.residual(0 * wanted, h, past)
    move = recycler.improve(load, h)
    assert move.change == pytest.approx(wanted, abs=1e-8 * abs(wanted).max())
    assert abs(move.left_of(load, h)).max() < 1e-8


def test_the_papers_mode_does_not_recycle():
    stepper = BDFStepper(footing(), 2, 0.1, solver_parameters=presets.PAPER)
    stepper.run(1)
    assert not len(stepper.scheme.solver.linear.recycler.vectors)


@pytest.mark.parametrize("count", [-1, 2.5, "many"])
def test_a_bad_bound_is_refused(count):
    with pytest.raises(ValueError, match="biot_recycle"):
        BDFStepper(footing(), 1, 1, solver_parameters={"biot_recycle": count})
