"""A rate that gives way to a pressure.

Such a well follows a broken line in the plane of its pressure P and its rate: the full rate, then the limit,
then no rate. Neither number alone tells the place on that line, so the unknown is y = P + withheld/slope, where
`withheld` is the part of the rate that has given way. For a well without a limit, y = P.
"""

from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.classes import Expr, Zero

# The slope is this share of the well's index. If it were more than the rock conducts all the way out, Newton's
# method could jump between the full rate and none.
SLOPE = 0.1


@dataclass(frozen=True)
class Limits:
    """The broken lines of some wells, as values in their contacts."""

    #: The full rate, or zero for a well without a limit.
    rate: Expr
    limit: Expr
    slope: fd.Function

    def withheld(self, y: Expr) -> Expr:
        if isinstance(self.rate, Zero):
            return ufl.zero()
        beyond = self.slope * (y - self.limit)
        return fd.min_value(fd.max_value(beyond, fd.min_value(self.rate, 0)), fd.max_value(self.rate, 0))

    def pressure(self, y: Expr) -> Expr:
        return y - self.withheld(y) / self.slope

    def unknown(self, pressure: Expr) -> Expr:
        """The y of a pressure. Beyond its limit a well is shut, and else it has its full rate."""
        return pressure + fd.conditional(self.rate * (pressure - self.limit) > 0, self.rate / self.slope, 0)
