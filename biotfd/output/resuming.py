"""Safe Ctrl-C, checkpoints and resuming, for any script."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from biotfd.errors import CheckpointError, integer_between
from biotfd.output.recorder import Recorder
from biotfd.parallel import on_any_rank, on_root
from biotfd.running.restart import checkpoint
from biotfd.running.restart.assigned import Assignments
from biotfd.running.restart.record import read_record
from biotfd.running.script import Call, Script
from biotfd.running.stepper import BDFStepper

# No call matches it, so a replay lasts to the end of the block.
_THE_END = Call("end", 0.0, None, 0)


@contextmanager
def resumable(
    stepper: BDFStepper, path: str | os.PathLike, *recorders: Recorder, every: int = 0, resume: bool | str = False
) -> Iterator[bool]:
    """A context in which Ctrl-C or SIGTERM lets the step finish, saves the run, and exits with status 130.

    When it resumes, the same script goes on. The stepper's loops skip what they had yielded, nothing is recorded or
    written until then, and the problem's Constants and Functions get the values that the script had assigned.

    Args:
        stepper: The stepper.
        path: The restart file.
        *recorders: The Recorders whose rows are saved and restored with the run.
        every: Also save after every so many steps, and at the end.
        resume: True continues from the file, and ``"auto"`` does so if there is one. With False an earlier file is
            removed at the first step, since its run is being replaced.

    Yields:
        Whether it has resumed, as `ParaViewWriter` wants to know.
    """
    if not isinstance(stepper, BDFStepper) or not all(isinstance(each, Recorder) for each in recorders):
        raise TypeError("resumable takes a BDFStepper, a path, and then Recorders")
    path = Path(path)
    comm = stepper.problem.mesh.comm
    run = stepper.course
    every = integer_between("every", every, 0, 10**9)
    signals = list[int]()
    taken = 0
    if resume not in (False, True, "auto"):
        raise ValueError(f'resume must be True, False or "auto", not {resume!r}')
    resumed = on_root(comm, path.exists, share=True) if resume == "auto" else bool(resume)
    assignments = Assignments(run, [each for each in run.tape.held_fixed if hasattr(each, "dat")])
    script = Script(noting=True)
    if resumed:
        _resume(stepper, path, recorders, assignments, script)

    rows = [len(each.rows) for each in recorders]

    def count_rows() -> None:
        rows[:] = [len(each.rows) for each in recorders]

    script.on_end = count_rows

    def save_if(due: bool, stepping: bool) -> None:
        """Save the run if that is due. After a signal on any rank, save it and exit."""
        if (stop := on_any_rank(comm, signals)) or due:
            change = run.changes.look()
            run.follow_user()
            assigned, functions = assignments.describe()
            calls = list(script.calls or ())
            # What follows the last loop must not be done twice either.
            ended_later = change.inputs or change.fields or rows != [len(each.rows) for each in recorders]
            last = calls.pop() if stepping and calls else _THE_END if ended_later else None
            tables = [{"columns": each.columns, "rows": each.rows} for each in recorders]
            more = {"tables": tables, "assigned": assigned, "calls": calls, "last_call": last}
            checkpoint.save(path, run, more, functions)
        if stop:
            if comm.rank == 0:
                print(f"\nInterrupted at t = {stepper.t:g}. To go on from {path}, use --resume or resume=True.")
            raise SystemExit(130)

    def before_step() -> None:
        nonlocal taken
        if not (taken or resumed):
            on_root(comm, lambda: path.unlink(missing_ok=True))
        save_if(bool(every and taken) and taken % every == 0, stepping=True)
        taken += 1

    before = run.before_step, run.script
    run.before_step = before_step
    run.script = script
    try:
        with _noting(signals):
            yield resumed
            script.end_replay()
            save_if(bool(every), stepping=False)
    finally:
        run.before_step, run.script = before
        stepper.problem.current.replaying = False


def _resume(
    stepper: BDFStepper, path: Path, recorders: tuple[Recorder, ...], assignments: Assignments, script: Script
) -> None:
    """Restore all from a restart file, and have the script replay its calls."""
    run = stepper.course
    record = on_root(stepper.problem.mesh.comm, lambda: read_record(path), share=True)
    tables = record.get("tables", [])
    if recorders and (saved := [table["columns"] for table in tables]) != [each.columns for each in recorders]:
        raise CheckpointError(f"{path} holds the tables {saved}, which are not those of these Recorders")
    if "assigned" in record:
        assignments.read(path, record)
    assignments.impose()
    try:
        stepper.restore(path)
    except BaseException:
        assignments.impose(saved=False)
        raise
    for recorder, table in zip(recorders, tables, strict=False):
        recorder.rows = table["rows"]
    run.sampled = record.get("sampled", run.t)
    restored = run.history, run.steps.state(), run.steps.order

    def catch_up() -> None:
        """Undo what the script has done a second time on its way here."""
        stepper.problem.current.replaying = False
        if "assigned" not in record:  # an older file, which knows nothing of the script
            return
        change = run.changes.look()
        if change.inputs or change.fields or restored != (run.history, run.steps.state(), run.steps.order):
            assignments.impose()
            stepper.restore(path)
        assignments.resumed(path, record["assigned"])

    stepper.problem.current.replaying = True
    last = record.get("last_call") and Call(*record["last_call"])
    script.replay([Call(*each) for each in record.get("calls", ())], last, run.t, catch_up)


@contextmanager
def _noting(signals: list[int]) -> Iterator[None]:
    """A context that appends SIGINT and SIGTERM to `signals` and goes on. A second Ctrl-C stops at once."""

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in signals:
            raise KeyboardInterrupt
        signals.append(number)

    names = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {name: signal.signal(name, note) for name in names}
    try:
        yield
    finally:
        for name, handler in before.items():
            signal.signal(name, handler or signal.SIG_DFL)
