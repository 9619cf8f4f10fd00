from functools import cache

import firedrake as fd
import numpy as np
import pytest

import step_counts
from biotfd import (
    BDFStepper,
    BiotProblem,
    ConvergenceError,
    Displacement,
    Network,
    Solid,
    Traction,
    presets,
)
from biotfd.reference import Mandel, Terzaghi, paper_solution
from support import column, distance, factorizations, finished, footing, mean, square, stored, sweep, tank, values

# The largest ratios at which steps may grow without end while BDF stays zero-stable.
STABLE_GROWTH = {1: np.inf, 2: 2.414, 3: 1.618, 4: 1.28, 5: 1.127}
CASES = {
    "manufactured": (
        lambda: paper_solution(4).problem(initial_displacement="equilibrium"),
        np.linspace(0.5, 10, 20),
    ),
    "terzaghi": (lambda: Terzaghi().problem(32), Terzaghi().consolidation_time * np.logspace(-6, 0, 13)),
    "mandel": (lambda: Mandel().problem(16), Mandel().consolidation_time * np.logspace(-3, 0, 10)),
}


def sampled(problem, times, order=5, dt=None, **options):
    stepper = BDFStepper(problem, order, dt or times[0], **options)
    return [
        np.array(field) for field in zip(*[values(problem) for _ in stepper.sample(times)], strict=True)
    ], stepper


def largest_error(fields, reference):
    """Over all times, relative to the largest size of each field."""

    def size(field):
        return np.linalg.norm(field.reshape(len(field), -1), axis=1).max()

    return max(size(ours - theirs) / size(theirs) for ours, theirs in zip(fields, reference, strict=True))


@cache
def fine_reference(case):
    """Given steps, coupled: nothing of error control or of the splitting enters it."""
    build, times = CASES[case]
    grid = np.geomspace(1e-3 * times[0], times[-1], round(200 * np.log10(1e3 * times[-1] / times[0])))
    return sampled(build(), times, dt=[*[grid[0] / 128] * 128, *np.diff(grid)], solver_parameters=presets.COUPLED)[
        0
    ]


@pytest.mark.parametrize("stride", [2, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", sweep(CASES, "terzaghi"))
def test_the_error_follows_rtol(case, stride):
    build, times = CASES[case]
    reference, tolerances = fine_reference(case), 10.0 ** -np.arange(3, 9, stride)
    errors = np.array([largest_error(sampled(build(), times, rtol=rtol)[0], reference) for rtol in tolerances])
    assert (errors < 3 * tolerances).all()
    assert (errors / tolerances).max() < 10 * (errors / tolerances).min()


@pytest.mark.parametrize(
    ("order", "rtol", "cycles"),
    [
        (5, 1e-2, 30),
        pytest.param(5, 1e-2, 100, marks=pytest.mark.slow),
        *(pytest.param(*each, 300, marks=pytest.mark.slow) for each in [(2, 1e-2), (3, 1e-3), (5, 1e-5)]),
    ],
)
def test_the_error_stays_within_rtol_over_many_cycles_without_damping(order, rtol, cycles):
    t = fd.Constant(0.0)
    problem = tank(source=fd.exp(fd.sin(t)) * fd.cos(t), time=t)
    assert abs(mean(finished(problem, 2 * np.pi * cycles, order=order, dt=0.01, rtol=rtol))) < 3 * rtol * (np.e - 1)


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [20, 200])
def test_so_does_it_in_a_body_that_hardly_drains(cycles):
    def build():
        return footing(mobility=1e-4, storage=0.01, source=lambda t: fd.exp(fd.sin(t)) * fd.cos(t))

    times = 2 * np.pi * (cycles - np.array([0.75, 0]))
    reference, _ = sampled(build(), times, dt=2 * np.pi / 100, solver_parameters=presets.COUPLED)
    assert largest_error(sampled(build(), times, order=4, rtol=1e-2)[0], reference) < 3e-2


@pytest.mark.parametrize("dt", [1e-12, 0.5, 1, 1e9])
@pytest.mark.parametrize(("mean_source", "change"), [(1, 4), (0, 1 / np.pi)])
def test_any_first_step_sees_a_daily_cycle(dt, mean_source, change):
    t = fd.Constant(0.0)
    problem = tank(source=fd.Constant(mean_source) + fd.sin(2 * np.pi * t), time=t)
    assert mean(finished(problem, 4, order=5, dt=dt, rtol=1e-3)) == pytest.approx(
        4 * mean_source, abs=3e-3 * change
    )


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
@pytest.mark.parametrize("amplitude", [1e4, 1])
def test_a_background_of_30_mpa_hides_nothing(formulation, amplitude):
    def swing(background, **options):
        t, start = fd.Constant(0.0), {"initial_pressure": background, "initial_displacement": "equilibrium"}
        top = fd.Constant(background) + fd.Constant(amplitude) * fd.sin(2 * np.pi * fd.max_value(t - 0.5, 0)) ** 3
        problem = column(load=0.0, mobility=0.05, top=top, time=t, formulation=formulation, **start)
        return finished(problem, 1.75, order=5, **options).p.dat.data_ro - background

    right = swing(0, dt=1 / 256, jumps=[0.5])
    assert distance([swing(3e7, dt=1e-3, rtol=1e-3, max_dt=0.2)], [right]) < 3e-3


def test_a_nearly_incompressible_body_at_rest_takes_long_steps():
    start = {"initial_pressure": 3e7, "initial_displacement": "equilibrium"}
    stepper = BDFStepper(column(square(16), lmbda=1e5, top=3e7, **start), 5, 1e-3, rtol=1e-8)
    stepper.run(1e6)
    assert len(stepper.log) < 120 and abs(stepper.problem.p.dat.data_ro / 3e7 - 1).max() < 1e-10


@pytest.mark.slow
def test_six_decades_of_terzaghi_take_far_fewer_solves_than_uniform_steps():
    build, times = CASES["terzaghi"]
    reference = fine_reference("terzaghi")
    fields, stepper = sampled(build(), times, rtol=1e-5)
    assert largest_error(fields, reference) < 1e-5
    # Uniform steps of this length already miss the error at the first outputs, and need a sweep each at least.
    dt, early = times[0] * 10, [field[:6] for field in reference]
    assert largest_error(sampled(build(), times[:6], order=2, dt=dt)[0], early) > 1e-5
    assert times[-1] / dt > 20 * stepper.log.sweeps.sum()


def test_steps_are_stable_and_held():
    build, times = CASES["terzaghi"]
    before = factorizations()
    log = sampled(build(), times, rtol=1e-6)[1].log
    taken = log[log.accepted]
    assert factorizations() - before < len(log) / 4
    assert set(taken.order) == {1, 2, 3, 4, 5} and (taken.dt / taken.dt.shift()).max() <= 2 + 1e-9
    for order, steps in taken.groupby("order").dt:
        assert (steps / steps.shift(2 * order + 2)).fillna(1).max() < STABLE_GROWTH[order] ** (2 * order + 2)


@pytest.mark.parametrize("options", [{}, presets.ACCELERATED, presets.COUPLED], ids=str)
def test_steps_may_grow_by_many_decades_in_a_sealed_body(options):
    problem = BiotProblem(square(), Solid(1, 1), Network(1, 0.1, 1), bcs=[Displacement(3, 0), Traction(4, (0, -1))])
    BDFStepper(problem, 5, 1e-6, rtol=1e-4, solver_parameters=options).run(1e7)
    pressure = problem.pressure.dat.data_ro
    assert np.ptp(pressure) < 1e-8 and problem.volume_change() == pytest.approx(-0.1 * pressure[0], rel=1e-3)


def test_output_times_do_not_change_the_steps():
    build, times = CASES["mandel"]
    plain = BDFStepper(build(), 5, times[0], rtol=1e-4)
    plain.run(times[-1])
    assert sampled(build(), times, rtol=1e-4)[1].log.equals(plain.log)


def test_a_long_first_step_is_rejected_and_logged():
    log = sampled(footing(), [1.0], rtol=1e-6)[1].log
    assert not log.accepted[0] and log.dt[0] == 1
    assert log.error[~log.accepted].min() > log.error[log.accepted].max()
    assert log.dt[log.accepted].sum() == pytest.approx(1)


@pytest.mark.parametrize("before", [0, 1], ids=["from rest", "from motion"])
@pytest.mark.parametrize("kind", sweep(["load", "source"], "load"))
def test_jumps_declared_or_not(kind, before):
    def build(switch=fd.gt):
        return footing(**{"load": lambda t: 0 * t, kind: lambda t: fd.conditional(switch(t, 0.4), 2, before)})

    times = [0.2, 0.39, 0.41, 0.6, 1]
    reference, _ = sampled(build(), times, dt=1e-3, jumps=[0.4], solver_parameters=presets.COUPLED)
    declared, stepper = sampled(build(fd.ge), times, dt=0.01, rtol=1e-5, jumps=[0.4])
    undeclared, surprised = sampled(build(), times, dt=0.01, rtol=1e-5)
    assert largest_error(declared, reference) < 1e-5 and 0.4 in stepper.log.t.tolist()
    assert largest_error(undeclared, reference) < 3e-4
    assert len(stepper.log) < len(surprised.log) < len(stepper.log) + 150


def test_a_load_that_sets_in_smoothly_from_rest():
    def build():
        return footing(load=lambda t: fd.max_value(t - 0.5, 0) ** 4)

    reference, _ = sampled(build(), [1.0], dt=1e-3, solver_parameters=presets.COUPLED)
    assert largest_error(sampled(build(), [1.0], dt=0.01, rtol=1e-5)[0], reference) < 3e-4


def test_max_dt_keeps_a_short_pulse_from_being_missed():
    problem = footing(load=lambda t: 0 * t, source=lambda t: fd.conditional(abs(t - 5) < 0.1, 1, 0))
    log = sampled(problem, [5.5], dt=0.01, rtol=1e-3, max_dt=0.1)[1].log
    assert log.dt.max() <= 0.1 and problem.pressure.dat.data_ro.max() > 0.1


def test_a_blow_up_collapses_the_step_with_a_cause():
    stepper = BDFStepper(footing(source=lambda t: 1 / (1 - t) ** 2), 5, 0.01, rtol=1e-3)
    with pytest.raises(ConvergenceError, match="collapsed.*blow up"):
        stepper.run(2)
    assert 1 - 1e-6 < stepper.t < 1


def test_a_failing_splitting_is_retried_and_then_raises():
    stepper = BDFStepper(
        footing(), 3, 0.1, rtol=1e-4, solver_parameters={"biot_stabilization": 100, "ksp_max_it": 3}
    )
    with pytest.raises(ConvergenceError, match="sweep limit"):
        stepper.advance()
    assert stepper.t == 0 and stepper.log.dt.tolist() == [0.1, 0.025, 0.00625] and not stepper.log.accepted.any()


@pytest.mark.parametrize(
    "options",
    [{"biot_splitting": name} for name in ("undrained", "drained", "fixed_strain")] + [presets.ACCELERATED],
    ids=str,
)
def test_every_splitting_works_under_error_control(options):
    coupled, _ = sampled(footing(), [1.0], rtol=1e-8, solver_parameters=presets.COUPLED)
    assert distance(sampled(footing(), [1.0], rtol=1e-5, solver_parameters=options)[0], coupled) < 1e-5


@pytest.mark.parametrize("name", sweep(step_counts.PROBLEMS, "pressure that stands still", "footing"))
def test_smooth_problems_keep_their_step_counts(name):
    """Round-off adds a fifth to the count in about one run of ten, so the median of three counts."""
    for row in stored("step_counts").query("problem == @name").itertuples():
        counts = []
        for first in step_counts.FIRST_STEP * (1 + 1e-7 * np.arange(3)):
            stepper = BDFStepper(step_counts.PROBLEMS[name](), 5, first, rtol=row.rtol)
            for _ in stepper.steps(step_counts.END):
                assert len(stepper.log) < 2 * row.steps
            counts.append(len(stepper.log))
            assert stepper.log.accepted.mean() > 0.9
        assert np.median(counts) < 1.15 * row.steps


@pytest.mark.parametrize("fresh", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_those_are_at_most_twice_the_equal_steps_of_the_same_error_plus_the_start(fresh):
    table = step_counts.table() if fresh else stored("step_counts")
    assert set(table.problem) == set(step_counts.PROBLEMS)
    assert (table.steps <= 2 * table.equal_steps + table.start).all()
    assert (table.rejected < table.steps / 10).all() and (table.error < 3 * table.rtol).all()
