import os
import signal

import firedrake as fd
import numpy as np
import pandas as pd
import pytest

from biotfd import BDFStepper, CheckpointError, ParaViewWriter, Recorder, resumable
from support import ROOT, distance, footing, polynomial_solution, read_series, tank, values, with_moving_boundaries

TIMES = [0, 0.01, 0.02, 0.3, 0.31, 0.5, 1]


def script(folder, options, stop_after=None, how=signal.SIGINT, **saving):
    """It has two stages. The signal comes while the step of that number is solved."""
    stepper = BDFStepper(problem := footing(), **{"order": 4, "dt": 0.125} | options)
    recorder = Recorder(problem, probes={"base": (0.5, 0)}, integrals={"total": problem.pressure * fd.dx})
    stepper.scheme.solver.linear.ksp.setMonitor(
        lambda _, sweep, __: (
            sweep == 0 and len(stepper.log) == stop_after and not sent and sent.append(os.kill(os.getpid(), how))
        )
    )
    sent = []
    with resumable(stepper, folder / "run.h5", recorder, **saving) as resumed:
        series = ParaViewWriter(problem, folder / "run.pvd", resume=resumed)
        for _ in stepper.sample(TIMES):
            recorder.record()
            series.write()
        stepper.run(1.25)
        for _ in stepper.steps(1.75):
            recorder.record()
    return recorder.table, values(problem), list(read_series(folder / "run.pvd"))


@pytest.mark.parametrize(
    ("options", "stop_after", "how"),
    [({}, 0, signal.SIGINT), ({}, 2, signal.SIGTERM), ({}, 11, signal.SIGINT), ({"rtol": 1e-2}, 6, signal.SIGINT)],
    ids=str,
)
def test_an_interrupted_script_goes_on_as_if_unbroken(tmp_path, options, stop_after, how):
    handler, (table, fields, _) = signal.getsignal(how), script(tmp_path / "whole", options)
    with pytest.raises(SystemExit, match="130"):
        script(tmp_path, options, stop_after, how, resume="auto")
    assert signal.getsignal(how) == handler
    resumed = script(tmp_path, options, resume="auto")
    pd.testing.assert_frame_equal(resumed[0], table, rtol=1e-7)
    assert distance(resumed[1], fields) < 1e-8 and resumed[2] == TIMES


def test_after_a_crash_it_goes_on_from_the_last_checkpoint(tmp_path):
    def rows(crash_at, **saving):
        stepper = BDFStepper(problem := footing(), 2, 0.125)
        with resumable(stepper, tmp_path / "run.h5", recorder := Recorder(problem), every=3, **saving):
            first = stepper.t
            for step in stepper.steps(1):
                recorder.record()
                assert step.t != crash_at
        return first, recorder.table.t.tolist()

    with pytest.raises(AssertionError):
        rows(0.625)
    assert rows(None, resume=True) == (0.375, list(np.arange(1, 9) / 8))
    assert rows(None, resume=True) == (1, list(np.arange(1, 9) / 8))
    with pytest.raises(AssertionError):
        rows(0.125)
    with pytest.raises(FileNotFoundError):
        rows(None, resume=True)


def test_the_table_of_format_4_still_opens_and_no_other_is_taken_for_it():
    stepper = BDFStepper(problem := with_moving_boundaries(polynomial_solution()), 4, 1 / 32)
    path, recorder = (
        ROOT / "tests" / "running" / "restart_version_4.h5",
        Recorder(problem, integrals={"one": lambda: 1}),
    )
    with pytest.raises(CheckpointError, match="tables"), resumable(stepper, path, Recorder(problem), resume=True):
        pass
    assert stepper.t == 0
    with resumable(stepper, path, recorder, resume=True):
        assert recorder.table.to_numpy().tolist() == [[1 / 32, 1], [2 / 32, 1]]


@pytest.mark.parametrize("dies", [2, 6])
def test_a_sweep_that_sets_the_clock_back_and_steps_on_from_the_steppers_time(tmp_path, dies):
    def script(path, dies):
        source, steps = fd.Constant(1.0), 0
        stepper = BDFStepper(problem := tank(source=source), 2, 0.125)
        recorder = Recorder(problem, integrals={"p": problem.pressure * fd.dx})
        with resumable(stepper, path, recorder, every=1, resume="auto"):
            for value in (1, 2, 3):
                problem.set_state(p=0.0)
                problem.time.assign(0)
                stepper.restart()
                stepper.run(0.5)
                source.assign(value)
                for _ in stepper.steps(stepper.t + 0.5):
                    if (steps := steps + 1) == dies:
                        raise InterruptedError
                recorder.record()
        return recorder.table.p.tolist()

    with pytest.raises(InterruptedError):
        script(tmp_path / "run.h5", dies)
    assert script(tmp_path / "run.h5", None) == pytest.approx([1, 1.5, 2.5])
