"""The error that the steps have added up so far."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from biotfd.stepping import bdf
from biotfd.stepping.scheme import Scheme, Solution

# Damping costs a sweep, so it is done once in so many steps. Too little of it errs on the safe side.
_DAMPED_EVERY = 4


@dataclass(frozen=True)
class GlobalError:
    """An estimate of the global error, as a sum of defects.

    Each step's change of content is compared with a quadrature of its rates, two orders better. The differences
    are added with their signs and damped as F damps them, so that errors which cancel or fade cost no steps.
    """

    #: The error of the content.
    content: np.ndarray
    #: The L² error of each field that it caused at the last damping.
    errors: np.ndarray
    #: The times since the last start, newest first, and the rates of the content there.
    times: Sequence[float] = ()
    rates: Sequence[np.ndarray] = ()
    steps: int = 0

    @classmethod
    def none(cls, scheme: Scheme) -> "GlobalError":
        return cls(np.zeros(scheme.unknowns.content_layout.size), np.zeros(len(scheme.unknowns.fields)))

    def after(self, scheme: Scheme, solutions: Sequence[Solution]) -> "GlobalError":
        """After a step that was made of these solves."""
        start = solutions[0].formula.levels[0]
        end = solutions[-1].level
        # Two close times would amplify the noise of their rates.
        known = [(each.level.t, each.rate) for each in reversed(solutions)]
        for t, rate in zip(self.times, self.rates, strict=True) if start.order else ():
            if 8 * (known[-1][0] - t) > end.t - start.t:
                known.append((t, rate))
        times, rates = zip(*known[: end.order + 2], strict=True)
        if len(times) <= end.order:  # after a restore or a periodic state, too few rates are known yet
            return GlobalError(self.content, self.errors, times, rates, self.steps + 1)
        weights = bdf.quadrature(bdf.lags(end.t, end.t - start.t, times))
        new, old = scheme.levels.contents([end, start])
        content = self.content + ((new - old) - (end.t - start.t) * (weights @ np.array(rates)))
        errors = self.errors
        if (self.steps + 1) % _DAMPED_EVERY == 0:
            fields = scheme.solver.linear.estimate(scheme.unknowns.padded(content))
            left = content - solutions[-1].formula.h * (scheme.operator.F.jacobian @ fields)
            content = scheme.solver.matrix.storing * scheme.operator.content_constraints.restrict(left)
            errors = np.where(scheme.norm.timed, scheme.norm.by_field(fields), 0)
        return GlobalError(content, errors, times, rates, self.steps + 1)
