"""biotfd records whole operations, and keeps the Firedrake calls inside them off the tape."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyadjoint import annotate_tape, continue_annotation, pause_annotation

_recording_inside = False


def recording() -> bool:
    """Whether the user has annotation on."""
    return _recording_inside or annotate_tape()


@contextmanager
def _switched(inside: bool, annotate: bool) -> Iterator[None]:
    global _recording_inside
    before = (_recording_inside, annotate_tape())
    _recording_inside = inside
    (continue_annotation if annotate else pause_annotation)()
    try:
        yield
    finally:
        _recording_inside = before[0]
        (continue_annotation if before[1] else pause_annotation)()


@contextmanager
def hidden() -> Iterator[None]:
    """Firedrake records nothing, and biotfd still does."""
    with _switched(recording(), False):
        yield


@contextmanager
def paused() -> Iterator[None]:
    """Neither records."""
    with _switched(False, False):
        yield


@contextmanager
def as_the_user_set_it() -> Iterator[None]:
    """For a call of the user's own code."""
    with _switched(False, recording()):
        yield
