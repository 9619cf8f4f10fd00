"""Scripts with stages, which die at some step and are run again."""

import random

import firedrake as fd
import pandas as pd
import pytest

from biotfd import BDFStepper, CheckpointError, Recorder, resumable, steady_state
from support import column, distance, square, sweep, values

pytestmark = pytest.mark.filterwarnings("ignore:a value is assigned before every step")


class Death(BaseException):
    pass


def script(seed, path, dies_at=None):
    """Returns its table, its fields and its number of steps."""
    draw = random.Random(seed)
    load, mobility = fd.Constant(1.0), fd.Constant(0.1)
    storage = fd.Function(fd.FunctionSpace(square(), "DG", 0)).assign(0.1)
    problem = column(mesh=square(), load=load, mobility=mobility, storage=storage)
    stepper = BDFStepper(problem, draw.randint(1, 3), 0.125, solver_parameters={"biot_splitting": "coupled"})
    recorder = Recorder(problem, integrals={"total": problem.pressure * fd.dx, "out": lambda: stepper.outflow(4)})
    actions = [
        lambda x: load.assign(x),
        lambda x: mobility.assign(x / 5),
        lambda x: storage.interpolate(fd.Constant(x) * (0.1 + fd.SpatialCoordinate(square())[0])),
        lambda x: problem.set_state(p=fd.Constant(x)),
        lambda x: setattr(stepper, "dt", 0.0625 if x < 1 else 0.125),
        lambda x: steady_state(problem),
        lambda x: recorder.record(),
    ]
    with resumable(stepper, path, recorder, every=draw.randint(1, 3), resume="auto"):
        save = stepper.course.before_step

        def save_or_die():
            save()
            if len(stepper.log) == dies_at:
                raise Death

        stepper.course.before_step = save_or_die
        recorder.record()
        end = 0.0
        for _ in range(4):
            start, end = end, end + 0.5
            inside, between = draw.choice(actions[:4]), draw.choice(actions)
            when, x, y = start + draw.choice([0.125, 0.25, 0.5]), draw.uniform(0.5, 2), draw.uniform(0.5, 2)
            kind = draw.choice(["run", "relative", "steps", "sample"])
            if kind in ("run", "relative"):
                stepper.run(end if kind == "run" else stepper.t + 0.5)
            else:
                for _ in (
                    stepper.steps(end) if kind == "steps" else stepper.sample(sorted({start + 0.2, when, end}))
                ):
                    recorder.record()
                    if float(problem.time) == when:
                        inside(x)
            between(y)
    return recorder.table, values(problem), len(stepper.log)


@pytest.mark.parametrize("seed", sweep(range(12), 1))
def test_a_resumed_script_gives_what_the_unbroken_one_gives(tmp_path, seed):
    table, fields, steps = script(seed, tmp_path / "whole.h5")
    for dies_at in sorted(random.Random(seed).sample(range(1, steps), 2)):
        with pytest.raises(Death):
            script(seed, tmp_path / "run.h5", dies_at)
    for _ in ("to its end", "once it has ended"):
        resumed = script(seed, tmp_path / "run.h5")
        pd.testing.assert_frame_equal(resumed[0], table, rtol=1e-7, atol=1e-9)
        for found, expected in zip(resumed[1], fields, strict=True):  # the displacement may be zero
            assert found == pytest.approx(expected, abs=1e-8 * abs(expected).max())


def test_a_finished_script_may_be_given_another_stage(tmp_path):
    def stages(path, count):
        stepper = BDFStepper(problem := column(load=(load := fd.Constant(1.0))), 2, 0.25)
        with resumable(stepper, path, Recorder(problem), every=1, resume="auto"):
            for stage in range(1, count + 1):
                load.assign(stage)
                problem.set_state(p=0)
                for _ in range(2):
                    stepper.advance()
        return values(problem)

    stages(tmp_path / "run.h5", 2)
    assert distance(stages(tmp_path / "run.h5", 3), stages(tmp_path / "whole.h5", 3)) < 1e-6


def test_a_boundary_value_that_was_replaced_inside_a_loop_is_refused(tmp_path):
    def run():
        stepper = BDFStepper(problem := column(), 1, 0.25)
        with resumable(stepper, tmp_path / "run.h5", every=1, resume="auto"):
            for step in stepper.steps(2):
                if step.t == 0.25:
                    problem.bcs_p[0].set_value(1)
                if step.t == 1:
                    raise Death

    with pytest.raises(Death):
        run()
    with pytest.raises(CheckpointError, match="DirichletBC was replaced"):
        run()
