"""How much the BDF formulas of an uneven run amplify errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from biotfd.stepping import bdf
from biotfd.stepping.history import Level
from biotfd.stepping.scheme import Formula

# Equal steps of order 5 amplify an error 1.7-fold, and one doubling of the step about 5-fold.
_BOUND = 6.0
# The test equation m' = -λ m is followed for λ = 0, and for λ = 2^(j/2) where λ·dt lies between 1/64 and 64.
_REACH = np.arange(-12, 13)


@dataclass(frozen=True)
class Amplification:
    """Let every step add an independent error of size 1. This is the covariance of the errors at the last levels.

    It follows the very formulas that were used, so it bounds any list of steps, and any mix of orders.
    """

    times: Sequence[float] = ()
    #: The j of the middle rate.
    middle: int = 0
    #: By rate, level and level.
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((len(_REACH), 0, 0)))

    @classmethod
    def of_unknown(cls, levels: Sequence[Level]) -> "Amplification":
        """For levels that a start-up or the user gave."""
        return cls([level.t for level in levels], 0, np.tile(np.eye(len(levels)), (len(_REACH), 1, 1)))

    def after(self, formula: Formula) -> "Amplification":
        middle = round(-2 * math.log2(formula.dt))
        old = self.covariance[np.clip(_REACH + middle - self.middle, _REACH[0], _REACH[-1]) - _REACH[0]]
        damping = 1 / (1 + formula.h * 2.0 ** ((_REACH + middle) / 2))
        old[0], damping[0] = self.covariance[0], 1
        shares = dict(zip((level.t for level in formula.levels), formula.shares, strict=True))
        weights = np.outer(damping, [shares.get(t, 0) for t in self.times])
        new = np.empty((len(_REACH), len(self.times) + 1, len(self.times) + 1))
        new[:, 1:, 1:] = old
        new[:, 0, 1:] = new[:, 1:, 0] = np.einsum("rij,rj->ri", old, weights)
        new[:, 0, 0] = 1 + np.einsum("ri,ri->r", new[:, 0, 1:], weights)
        keep = bdf.MAX_ORDER + 1
        return Amplification([formula.t, *self.times][:keep], middle, new[:, :keep, :keep])

    @property
    def gain(self) -> float:
        """The size of the error in the newest step's change. An error that merely stays is not amplified."""
        variances = self.covariance[:, 0, 0] - 2 * self.covariance[:, 0, 1] + self.covariance[:, 1, 1]
        return math.sqrt(variances.max())


def stable_formula(
    levels: Sequence[Level], t: float, dt: float, order: int, so_far: Amplification
) -> tuple[Formula, Amplification] | None:
    """The formula of the highest order that keeps the gain within bounds, if one above Euler's does.

    Each order lower has twice the bound, so that it can take over. To rise again takes half the bound, since
    mixing orders costs accuracy.
    """
    if not so_far.times:
        so_far = Amplification.of_unknown(levels[:order])
    for candidate in range(order, 1, -1):
        formula = Formula.through(levels[:candidate], t, dt)
        amplification = so_far.after(formula)
        rises = candidate > max(levels[0].order, 2)
        if amplification.gain <= (_BOUND / 2 if rises else _BOUND * 2 ** (order - candidate)):
            return formula, amplification
    return None
