"""Who set a time Constant last: the user, or one of the steppers that may share it."""

from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

import firedrake as fd

_LEFT_BY_STEPPER: WeakKeyDictionary = WeakKeyDictionary()


def set_by_stepper(time: fd.Constant, t: float) -> None:
    time.assign(t)
    _LEFT_BY_STEPPER[time] = read(time)


def was_set_by_user(time: fd.Constant) -> bool:
    return _LEFT_BY_STEPPER.get(time) != read(time)


@contextmanager
def borrowed(time: fd.Constant) -> Iterator[None]:
    """Lets the time be set for a while, and leaves no trace of that."""
    t = read(time)
    by_user = was_set_by_user(time)
    try:
        yield
    finally:
        time.assign(t) if by_user else set_by_stepper(time, t)


def read(time: fd.Constant) -> float:
    # float(time) goes through UFL, and takes a tenth of a small step.
    return float(time.dat.data_ro[0])
