"""The calls by which a script steps, so that a second run of it can skip those that the first has finished."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple


class Call(NamedTuple):
    """One call of `advance`, of `steps` or `run`, or of `sample`."""

    kind: str
    start: float
    #: The time asked for, if any.
    end: float | None
    #: The length of the step log at its start.
    row: int


class Script:
    """Notes the calls inside a `resumable` block. While it replays those of an earlier run, it tells which to skip.

    Attributes:
        calls: The calls so far, or None outside such a block.
        time_was_read: Whether the script has read the stepper's time, which in a replay is that of the file.
    """

    def __init__(self, noting: bool = False) -> None:
        self.calls: list[Call] | None = [] if noting else None
        self.time_was_read = False
        #: Called when a call has ended, or its loop was left.
        self.on_end: Callable[[], None] = lambda: None
        self._catch_up: Callable[[], None] | None = None

    @property
    def replaying(self) -> bool:
        return self._catch_up is not None

    def replay(self, finished: Sequence[Call], last: Call | None, t: float, catch_up: Callable[[], None]) -> None:
        """The file holds the time t. `catch_up` brings its state back, and is called where the replay ends.

        That is in the call `last`, if the file was saved there or after it; else after the finished calls.
        """
        self._finished = list(finished)
        self._last = last
        self._t = t
        self._catch_up = catch_up
        self.time_was_read = False

    def end_replay(self) -> None:
        if catch_up := self._catch_up:
            self._catch_up = None
            catch_up()

    def begin(self, call: Call) -> tuple[Call, bool]:
        """The call as the first run made it, and whether to skip it."""
        skip = False
        if self.replaying:
            call, skip = self._replayed(call)
        if self.calls is not None:
            self.calls.append(call)
        return call, skip

    def through(self, items: Iterator[Any]) -> Iterator[Any]:
        """The items that a call yields."""
        try:
            yield from items
        finally:
            self.on_end()

    def _replayed(self, call: Call) -> tuple[Call, bool]:
        for index, earlier in enumerate(self._finished):
            if self._is_repeat(call, earlier, relative=index == 0):
                del self._finished[: index + 1]
                if not (self._finished or self._last):
                    self.end_replay()
                return earlier, True
        if self._last and self._is_repeat(call, self._last, relative=not self._finished):
            call = self._last
        elif call.end is not None and call.end < self._t:
            return call, True
        self.end_replay()
        return call, False

    def _is_repeat(self, call: Call, earlier: Call, relative: bool) -> bool:
        """With `relative`, an end such as ``stepper.t + 1`` is known by its distance."""
        if call.kind != earlier.kind or call.end is None or earlier.end is None:
            return (call.kind, call.end) == (earlier.kind, earlier.end)
        same_length = math.isclose(call.end - call.start, earlier.end - earlier.start)
        return call.end == earlier.end or (relative and self.time_was_read and same_length)
