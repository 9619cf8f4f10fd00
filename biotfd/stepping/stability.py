"""How much the BDF formulas of an uneven run amplify errors, and which formulas that allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from biotfd.stepping import bdf
from biotfd.stepping.startup import Substeps

# Equal steps of order 5 amplify an error 1.7-fold, and one doubling of the step about 5-fold.
_BOUND = 6.0
# Variances that change by less than this in a step have settled. That for λ = 0 grows on, but alike at all levels.
_SETTLED = 1e-2
# The test equation m' = -λ m is followed for λ = 0, and for λ = 2^(j/2) where λ·dt lies between 1/64 and 64.
_REACH = np.arange(-12, 13)


@dataclass(frozen=True)
class Amplification:
    """Let every step add an independent error of size 1. This is the covariance of the errors at the last levels.

    It follows the very formulas that were used, so it holds for any list of steps, and any mix of orders.
    """

    times: Sequence[float] = ()
    #: The j of the middle rate.
    middle: int = 0
    #: By rate, level and level.
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((len(_REACH), 0, 0)))
    #: The step size and the lags of a formula that has been repeated until it changed the gain no more.
    settled: tuple = ()

    def after(self, t: float, dt: float, used: Sequence[float]) -> "Amplification":
        """After a step to t from the levels at the times `used`."""
        formula = dt, bdf.lags(t, dt, used)
        keep = bdf.MAX_ORDER + 1
        if formula == self.settled:
            return Amplification([t, *self.times][:keep], self.middle, self.covariance, formula)
        leading, xi = bdf.coefficients(formula[1])
        shares = dict(zip(used, -xi / leading, strict=True))
        middle = round(-2 * math.log2(dt))
        old = self.covariance[np.clip(_REACH + middle - self.middle, _REACH[0], _REACH[-1]) - _REACH[0]]
        damping = 1 / (1 + dt / leading * 2.0 ** ((_REACH + middle) / 2))
        old[0] = self.covariance[0]
        damping[0] = 1
        weights = np.outer(damping, [shares.get(time, 0) for time in self.times])
        new = np.empty((len(_REACH), len(self.times) + 1, len(self.times) + 1))
        new[:, 1:, 1:] = old
        new[:, 0, 1:] = new[:, 1:, 0] = np.einsum("rij,rj->ri", old, weights)
        new[:, 0, 0] = 1 + np.einsum("ri,ri->r", new[:, 0, 1:], weights)
        new = new[:, :keep, :keep]
        is_settled = new.shape == old.shape and abs(new - old)[1:].max() < _SETTLED
        return Amplification([t, *self.times][:keep], middle, new, formula if is_settled else ())

    @property
    def gain(self) -> float:
        """The size of the error in the newest step's change. An error that merely stays is not amplified."""
        variances = self.covariance[:, 0, 0] - 2 * self.covariance[:, 0, 1] + self.covariance[:, 1, 1]
        return math.sqrt(variances.max())


def stable_substeps(
    times: Sequence[float], t: float, dt: float, order: int, so_far: Amplification
) -> tuple[Substeps, Amplification] | None:
    """The whole step if its full order keeps the gain within the bound, or else two halves at the orders that do.

    Each order lower has twice the bound, so that it can take over. None if not even order 2 will do.
    """
    if not so_far.times:  # a start-up or the user gave these levels
        so_far = Amplification(times[:order], 0, np.tile(np.eye(order), (len(_REACH), 1, 1)))
    if (whole := so_far.after(t, dt, times[:order])).gain <= _BOUND:
        return [(1.0, 1.0, order)], whole
    halves = []
    for end, at in ((0.5, times[0] + dt / 2), (1.0, t)):
        for candidate in range(order, 1, -1):
            if (after := so_far.after(at, dt / 2, times[:candidate])).gain <= _BOUND / 2 * 2 ** (order - candidate):
                break
        else:
            return None
        halves.append((end, 0.5, candidate))
        times = [at, *times]
        so_far = after
    return halves, so_far
