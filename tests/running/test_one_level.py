"""A result belongs to one level: its fields, its content, and the data that it was solved with."""

import firedrake as fd
import pytest

from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Network,
    Pressure,
    Recorder,
    Robin,
    Solid,
    TimeSeries,
    fluid_balance,
    periodic_state,
    steady_state,
)
from support import column, square

ROLLERS = [Displacement((1, 2), 0, component=0), Displacement(3, 0, component=1)]


def staged(flow="continuous"):
    """At t = 1 the weight, the stiffness and the mobility all jump. Before that, the column is at rest."""
    t = fd.Constant(0.0)
    factor = TimeSeries(t, [0, 1, 3], [1, 11, 11], kind="step")
    bcs = [*ROLLERS, Pressure(3, 1), Pressure(4, 0)]
    weight = fd.as_vector([0, -factor])
    problem = BiotProblem(
        square(), Solid(factor, factor), Network(1, 0.1, factor), bcs=bcs, body_force=weight, time=t, flow=flow
    )
    steady_state(problem)
    return BDFStepper(problem, 2, 0.25)


@pytest.mark.parametrize("flow", ["continuous", pytest.param("conservative", marks=pytest.mark.slow)])
def test_at_a_jump_all_results_are_those_from_before_it(flow):
    stepper = staged(flow)
    problem = stepper.problem
    stress = problem.stress()[1, 1]
    recorder = Recorder(
        problem, integrals={"stress": stress * fd.dx}, probes={"mid": (0.6, 0.4)}, extra={"s": stress}
    )
    stepper.run(0.5)
    recorder.record()
    stepper.run(1)
    recorder.record()
    assert [problem.reaction(3)[1], problem.boundary_flux(4), stepper.outflow(4)] == pytest.approx(
        [1, 1, 1], rel=1e-6
    )
    assert recorder.rows[1][1:] == pytest.approx(recorder.rows[0][1:], abs=1e-6)
    assert float(problem.time) == 1
    stepper.advance()
    assert problem.reaction(3)[1] == pytest.approx(11)


def pulsed():
    t = fd.Constant(0.0)
    load = TimeSeries(t, [0, 0.5], [1, 0], kind="step", period=1)
    return BDFStepper(column(load=load, source=load, mobility=0.02, time=t), 2, 1 / 16)


def test_a_periodic_state_has_the_flows_of_one_period_later():
    periodic_state(stepper := pulsed(), 1)
    first = [stepper.outflow(4), *fluid_balance(stepper).iloc[0]]
    stepper.run(1)
    assert first == pytest.approx([stepper.outflow(4), *fluid_balance(stepper).iloc[0]], abs=1e-5)


@pytest.mark.parametrize("until", [0.25, 0.5])
def test_a_restored_run_has_the_outflow_that_was_saved(tmp_path, until):
    saved, restored = pulsed(), pulsed()
    saved.run(until)
    for _ in range(2):
        (restored if restored.t else saved).save(tmp_path / "run.h5")
        restored.restore(tmp_path / "run.h5")
        assert restored.outflow(4) == pytest.approx(saved.outflow(4), rel=1e-10)


def test_after_steady_state_all_of_the_source_leaves():
    stepper = BDFStepper(problem := column(source=1), 2, 0.01)
    stepper.run(0.02)
    steady_state(problem)
    assert stepper.outflow(4) == pytest.approx(1)


@pytest.mark.parametrize("after", ["a step", "a sample", "save", "restore", "steady_state"])
def test_what_is_assigned_does_not_reach_back_into_the_reaction_or_the_outflow(after, tmp_path):
    weight, outside, stiffness = fd.Constant(1.0), fd.Constant(0.0), fd.Constant(1.0)
    bcs = [*ROLLERS, Pressure(3, 1), Robin(4, 2, outside)]
    problem = BiotProblem(square(), Solid(1, stiffness), Network(1, 0.1, 1), bcs=bcs, body_force=(0, -weight))
    stepper = BDFStepper(problem, 2, 0.25)
    next(loop := stepper.sample([0.6, 1])) if after == "a sample" else stepper.run(0.5)
    if after == "restore":
        stepper.save(tmp_path / "run.h5")
        stepper.restore(tmp_path / "run.h5")
    if after == "steady_state":
        steady_state(problem)
    before = stepper.outflow(4)
    weight.assign(7)
    outside.assign(5)
    stepper.save(tmp_path / "run.h5") if after == "save" else stiffness.assign(3)
    assert (problem.reaction(3)[1], stepper.outflow(4)) == pytest.approx((1, before), rel=1e-4)
    if after in ("a step", "save"):
        assert fluid_balance(stepper).defect.item() == pytest.approx(0, abs=1e-9)
    assert (float(weight), float(outside)) == (7, 5)
    next(loop) if after == "a sample" else stepper.advance()
    assert problem.reaction(3)[1] == pytest.approx(7, rel=1e-4) and stepper.outflow(4) < 0
