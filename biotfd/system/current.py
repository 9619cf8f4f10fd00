"""The state that the user sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np


@dataclass(eq=False)
class CurrentState:
    """A problem's solution, with a note of who set it last: the user, or one of the steppers that may share it."""

    solution: fd.Function
    #: The Functions that share its data.
    views: Sequence[fd.Function]
    #: Called when the fields are new, with the time at which their data were read: at a jump, just before it.
    on_update: Callable[[float], None] = lambda data_time: None
    #: The vector that a stepper last put into it, and its variable on the tape then.
    left_by_stepper: np.ndarray | None = None
    left_on_tape: object = None
    #: How often `set_state` was called.
    times_set: int = 0
