"""Two ranks wait for each other by spinning. Beside another test on two cores they take four times as long."""

import fcntl
import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

# One worker takes all runs on two ranks and their fixtures, so that none waits for another.
ONE_WORKER = pytest.mark.xdist_group("ranks")
_RUN = Path(tempfile.gettempdir(), f"biotfd-tests-{os.getuid()}")
_held = []


@contextmanager
def _locked(name, how):
    with _RUN.with_suffix(name).open("a") as file:
        fcntl.flock(file, how)
        yield file


@contextmanager
def shared():
    """For a test."""
    with _locked(".queue", fcntl.LOCK_EX):
        file = _RUN.with_suffix(".cores").open("a")
        fcntl.flock(file, fcntl.LOCK_SH)
    _held.append(file)
    try:
        yield
    finally:
        _held.pop().close()


@contextmanager
def alone():
    """Waits for the other worker's test to end, and holds back its next."""
    for file in _held:
        fcntl.flock(file, fcntl.LOCK_UN)
    with _locked(".queue", fcntl.LOCK_EX), _locked(".cores", fcntl.LOCK_EX):
        yield
