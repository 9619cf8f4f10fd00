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
from biotfd.running.restart.record import read_record
from biotfd.running.run import Passed
from biotfd.running.stepper import BDFStepper


@contextmanager
def resumable(
    stepper: BDFStepper, path: str | os.PathLike, *recorders: Recorder, every: int = 0, resume: bool | str = False
) -> Iterator[bool]:
    """A context in which Ctrl-C or SIGTERM lets the step finish, saves the run, and exits with status 130.

    When it resumes, the stepper's loops skip what they had yielded, so the same script goes on.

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
    if resumed := on_root(comm, path.exists, share=True) if resume == "auto" else bool(resume):
        _resume(stepper, path, recorders)

    def save_if(due: bool) -> None:
        """Save the run if that is due. After a signal on any rank, save it and exit."""
        if (stop := on_any_rank(comm, signals)) or due:
            run.follow_user()
            checkpoint.save(path, run, [{"columns": each.columns, "rows": each.rows} for each in recorders])
        if stop:
            if comm.rank == 0:
                print(f"\nInterrupted at t = {stepper.t:g}. To go on from {path}, use --resume or resume=True.")
            raise SystemExit(130)

    def before_step() -> None:
        nonlocal taken
        if not (taken or resumed):
            on_root(comm, lambda: path.unlink(missing_ok=True))
        save_if(bool(every and taken) and taken % every == 0)
        taken += 1

    before = run.before_step
    run.before_step = before_step
    try:
        with _noting(signals):
            yield resumed
            save_if(bool(every))
    finally:
        run.before_step = before
        run.passed = Passed()


def _resume(stepper: BDFStepper, path: Path, recorders: tuple[Recorder, ...]) -> None:
    """Restore the stepper and the recorders' rows from a restart file."""
    record = on_root(stepper.problem.mesh.comm, lambda: read_record(path), share=True)
    tables = record.get("tables", [])
    if recorders and (saved := [table["columns"] for table in tables]) != [each.columns for each in recorders]:
        raise CheckpointError(f"{path} holds the tables {saved}, which are not those of these Recorders")
    stepper.restore(path)
    for recorder, table in zip(recorders, tables, strict=False):
        recorder.rows = table["rows"]
    stepper.course.sampled = record.get("sampled", stepper.t)
    stepper.course.passed = Passed(stepper.t, stepper.course.sampled)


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
