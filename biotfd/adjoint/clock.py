"""Firedrake does not tape Constants. So a misfit that reads the time, or a TimeSeries, must be told its time."""

from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import Any

import firedrake as fd
from pyadjoint import Block

from biotfd.adjoint.block import FirstOrderBlock
from biotfd.system.time_dependent import at_time

_METHODS = ("recompute", "evaluate_adj", "evaluate_tlm", "evaluate_hessian")


class Clock(FirstOrderBlock):
    """A mark on the tape: for the blocks after it, the time has the value that it has now."""

    def __init__(self, time: fd.Constant) -> None:
        super().__init__()
        self._time = time
        self._t = float(time)
        self._last = True
        earlier = self.tape.get_blocks()
        before = next((each for each in reversed(earlier) if isinstance(each, Clock) and each._time is time), self)
        between = list(takewhile(lambda block: block is not before, reversed(earlier)))
        if before is not self:
            before._pin(between)
        self._pin(between, backwards=True)
        before._last = before is self
        self.record()

    def reset(self) -> None:
        super().reset()
        if self._last:
            self._pin(takewhile(lambda block: block is not self, reversed(self.tape.get_blocks())))

    def _pin(self, latest_first: Iterable[Block], backwards: bool = False) -> None:
        """Make these blocks run at this time, up to one in which the user sets the time by hand."""
        blocks = list(latest_first)
        for block in blocks if backwards else reversed(blocks):
            if any(each.output is self._time for each in block.get_outputs()):
                return
            pinned = vars(block).setdefault("pinned_clocks", set())
            if not isinstance(block, FirstOrderBlock) and id(self._time) not in pinned:
                pinned.add(id(self._time))
                for name in _METHODS:
                    setattr(block, name, self._at_my_time(getattr(block, name)))

    def _at_my_time(self, method: Callable) -> Callable:
        def pinned(*args: Any, **options: Any) -> Any:
            with at_time(self._time, self._t, ()):
                return method(*args, **options)

        return pinned
