"""Keeping Ctrl-C out of work that must not be left half done.

A preconditioner whose solves were cut short twice refuses all further ones. Fields that a stepper has written,
but not yet noted as its own, would pass for an assignment by the user.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Deferring:
    """A signal handler that holds back one signal."""

    def __init__(self, usual: Callable) -> None:
        self._usual = usual
        self._heard: list[int] = []

    def __call__(self, number: int, frame: object) -> None:
        self._heard.append(number)
        if len(self._heard) > 1:
            self.pass_on()

    def pass_on(self) -> None:
        heard = self._heard
        self._heard = []
        for number in heard:
            self._usual(number, None)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A Ctrl-C takes effect at the end of the outermost such block. A second one does so at once."""
    usual = signal.getsignal(signal.SIGINT)
    is_ours = threading.current_thread() is threading.main_thread()
    if not (is_ours and callable(usual)) or isinstance(usual, _Deferring):
        yield
        return
    deferring = _Deferring(usual)
    try:
        signal.signal(signal.SIGINT, deferring)
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        deferring.pass_on()
