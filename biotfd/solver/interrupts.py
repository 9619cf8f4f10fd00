"""Keeping Ctrl-C out of PETSc. A preconditioner whose solves were cut short twice refuses all further ones."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def interrupt_deferred() -> Iterator[None]:
    """A Ctrl-C takes effect at the end. A second one does so at once."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return

    heard: list[int] = []

    def pass_on() -> None:
        numbers = heard.copy()
        heard.clear()
        for number in numbers:
            usual(number, None)

    def defer(number: int, frame: object) -> None:
        heard.append(number)
        if len(heard) > 1:
            pass_on()

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        pass_on()
