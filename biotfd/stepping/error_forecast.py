"""How much of a step's time error is left at the end of the run. The splitting is balanced against that.

Of N steps, each leaves about 1/N of its carried splitting error. Time errors cancel far better: a solution that
changes within w steps errs by w^-(k+1) in each, and yet only N^-k is left. A time error that has stood for w steps
is taken to belong to such a solution.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from biotfd.stepping.bdf import MAX_ORDER

# A shorter run is often the first stage of a longer one.
_SHORTEST_RUN = 64
# The length that a run is taken to have if its end is not known.
_OPEN_ENDED_RUN = 4096
# The steps for which a disturbance stays in the history.
_SETTLING = MAX_ORDER + 2
# Of a part of the solution that fades slowly, BDF-k leaves at least about this times (λT)^(k+1) N^-k.
_FADING = 8
_DECADES = 17
_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class ErrorForecast:
    """A histogram of the time errors since the last start, from which `lasting` predicts what stays of one."""

    #: For each decade 10^-j, how many steps since the last start had a time error that reached it.
    counts: Sequence[int] = (0,) * _DECADES
    #: The smallest time error since the history is long enough to show it, and the steps since then.
    least: float = math.inf
    since_least: int = 0

    def after(self, error: float) -> "ErrorForecast":
        reached = _decade(error)
        counts = tuple(count + 1 if decade >= reached else count for decade, count in enumerate(self.counts))
        if counts[-1] <= _SETTLING:
            return ErrorForecast(counts)
        return ErrorForecast(counts, min(self.least, error), 0 if error < self.least else self.since_least + 1)

    def lasting(self, error: float, order: int, steps_left: float, decays: np.ndarray, share: float) -> float:
        """`decays` are the λτ at which the places in the body lose their fluid to their neighbours.

        A solve for a `share` of the step leaves only that share of its splitting error.
        """
        taken = self.counts[-1] + 1
        total = taken + steps_left if steps_left < math.inf else max(_OPEN_ENDED_RUN, 2 * taken)
        total = max(total, _SHORTEST_RUN)
        standing = self.counts[_decade(error)] / 2 + 1
        unit = total ** (1 - order) / taken
        # A solution that rises and falls once in the run, as sin(πt/T), errs by π^k / (k + 1) times N^-k.
        usual = max(math.pi**order / (order + 1), _FADING) * unit
        lasting = min(error, max(error * (standing / total) ** (order - 1), usual))
        if self.since_least < _SETTLING and decays.max(initial=0) * total > 1:
            # The error is falling. Where the body drains it may die out, and leave only that of places which
            # hardly do in the whole run. With x = λT there, x^(k+1) of the usual time error is left, and x of the
            # usual splitting error.
            for x in decays[decays * total < 1] * total:
                lasting = min(lasting, max(x**order * _FADING * unit, _ROUND_OFF * total / x / taken))
        return min(lasting / share, error)


def _decade(error: float) -> int:
    return min(max(math.ceil(-math.log10(error)), 0), _DECADES - 1) if error > 0 else _DECADES - 1
