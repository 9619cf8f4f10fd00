"""The solution at past times."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from biotfd.stepping import bdf


@dataclass(frozen=True, eq=False)
class Level:
    t: float
    state: fd.Function
    #: The same values, as the solver holds them.
    vector: np.ndarray
    #: The order of the step that ended here. 0 marks a state from which the solution may jump: an initial state
    #: need not fit the loads. Its fluid content is sound, but no polynomial for the fields may pass through it.
    order: int
    #: Whether it lies inside a step of the start-up.
    substep: bool = False


def stack(levels: Sequence[Level]) -> np.ndarray:
    return np.array([level.vector for level in levels])


def polynomial_weights(levels: Sequence[Level], t: float, dt: float) -> np.ndarray:
    return bdf.extrapolation(bdf.lags(t, dt, [level.t for level in levels]))


class History:
    """Levels, newest first."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = list(levels)

    @property
    def t(self) -> float:
        return self.levels[0].t

    @property
    def smooth(self) -> list[Level]:
        """The levels that a predictor may use."""
        return [level for level in self.levels if level.order]

    @property
    def spacings(self) -> list[float]:
        return [new.t - old.t for new, old in zip(self.levels, self.levels[1:], strict=False)]

    def push(self, level: Level) -> None:
        self.levels.insert(0, level)

    def trim(self, order: int) -> None:
        """Keep what BDF of this order and its predictors need."""
        self.levels = [level for level in self.levels if not level.substep][: order + 4]

    def restart(self) -> None:
        newest = self.levels[0]
        self.levels = [Level(newest.t, newest.state, newest.vector, order=0)]

    def drop_sliver(self, dt: float) -> None:
        """After one very short step, forget the level before it: two close levels would amplify their noise."""
        gaps = self.spacings
        if len(gaps) > 1 and 4 * gaps[0] < min(dt, gaps[1]):
            del self.levels[1]

    def nearest(self, times: Sequence[float]) -> list[Level]:
        """For each time in turn, the nearest level not yet taken; newest first."""
        left = list(self.levels)
        taken = [left.pop(min(range(len(left)), key=lambda i: abs(left[i].t - t))) for t in times]
        return sorted(taken, key=lambda level: -level.t)

    def stencil_at(self, t: float) -> tuple[list[Level], bool]:
        """The levels of the polynomial of the step that holds t, and whether there are enough for its order."""
        smooth = self.smooth
        if not smooth:
            return self.levels, False
        end = max((i for i, level in enumerate(smooth) if level.t >= t), default=0)
        count = smooth[end].order + 1
        first = max(min(end, len(smooth) - count), 0)
        return smooth[first : first + count] if len(smooth) > 1 else self.levels, len(smooth) >= count
