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
        defect = (new - old) - (end.t - start.t) * (weights @ np.array(rates))
        content = self.content + scheme.stages.discounted(defect, end.state_vector)
        errors = self.errors
        if (self.steps + 1) % _DAMPED_EVERY == 0:
            errors = errors.copy()
            for stage in scheme.stages:
                own = stage.unknowns.padded(content[stage.of_content])
                parts = [(group, group * stage.solver.linear.estimate(group * own)) for group in stage.groups]
                fields = np.sum([part for _, part in parts], axis=0)
                rows = stage.unknowns.transient
                lost = sum(group[rows] * (stage.operator.F.jacobian @ part) for group, part in parts)
                left = own[rows] - solutions[-1].formula.h * lost
                content[stage.of_content] = stage.matrix.storing * stage.operator.content_constraints.restrict(left)
                errors[stage.system.indices or slice(None)] = stage.norm.timed * stage.norm.by_field(fields)
        return GlobalError(content, errors, times, rates, self.steps + 1)
