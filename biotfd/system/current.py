"""The state that the user sees."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from biotfd.adjoint.annotation import as_the_user_set_it, hidden
from biotfd.system import clock
from biotfd.system.time_dependent import TimeDependentConstant, at_time
from biotfd.system.values import Values, differing, holding, values_of


@dataclass(eq=False)
class CurrentState:
    """A problem's solution, with a note of who set it last: the user, or one of the steppers that may share it."""

    solution: fd.Function
    #: The Functions that share its data.
    views: Sequence[fd.Function]
    time: fd.Constant
    #: Called when the fields are new.
    on_update: Callable[[], None] = lambda: None
    #: The vector that a stepper last put into it, and its variable on the tape then.
    left_by_stepper: np.ndarray | None = None
    left_on_tape: object = None
    #: How often `set_state` was called.
    times_set: int = 0
    #: Whether a resumed script is passing over what its first run has done. Nothing is written meanwhile.
    replaying: bool = False
    #: The time of the fields, and that at which their data were read: at a jump, just before it.
    _times: tuple[float, float] = (math.nan, math.nan)
    #: The inputs that the fields were solved with, and the fields themselves then.
    _solved_with: Values = field(default_factory=dict)
    _solved: Values = field(default_factory=dict)

    def updated(self, data_time: float, solved_with: Values | None = None) -> None:
        """Call it when the fields and the time are new."""
        self._times = clock.read(self.time), data_time
        self._solved_with = solved_with or {}
        self._solved = values_of([self.solution])
        self.on_update()

    @contextmanager
    def as_solved(self, series: Iterable[TimeDependentConstant]) -> Iterator[None]:
        """For reading results: the time and the series are those that the fields were solved with."""
        shown, data_time = self._times
        if clock.read(self.time) != shown or data_time == shown:
            yield
            return
        with hidden(), clock.borrowed(self.time), at_time(self.time, data_time, series), as_the_user_set_it():
            yield

    def without_assignments(self) -> AbstractContextManager[frozenset]:
        """For results that come from the residual: undoes what was assigned since the solve, and yields that."""
        comm = self.solution.comm
        set_by_user = differing(comm, values_of([self.solution]), self._solved)
        return holding(comm, {} if set_by_user else self._solved_with)
