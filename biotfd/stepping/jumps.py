"""The times at which the data jump: those declared, and those of the problem's series."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from biotfd.forms.definition import Forms


class Jumps:
    def __init__(self, declared: Sequence[float], forms: Forms) -> None:
        self._declared, self._forms = declared, forms

    def after(self, t: float) -> float:
        index = bisect_right(self._declared, t)
        return min(
            [math.inf, *self._declared[index : index + 1], *(each.jump_after(t) for each in self._forms.series)]
        )

    def _first_near(self, t: float) -> float:
        """Jumps that differ by round-off are one."""
        return self.after(t - 8 * math.ulp(t))

    def __contains__(self, t: float) -> bool:
        return self._first_near(t) <= t + 8 * math.ulp(t)

    def data_time(self, t: float) -> float:
        """When the data of a step to t are read: at t, or just before a jump there."""
        return t - 64 * math.ulp(t) if t in self else t
