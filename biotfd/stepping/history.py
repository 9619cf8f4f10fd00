"""The solution at past times."""

import dataclasses
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from biotfd.fem.layout import Unknowns
from biotfd.stepping import bdf


@dataclass(frozen=True, eq=False)
class Level:
    """The solution at one time. Its vectors are read-only, and in the layout of the solvers."""

    t: float
    state_vector: np.ndarray
    #: The content M, as it was when the level was accepted. Later coefficients do not change it.
    content_vector: np.ndarray
    #: The order of the step that ended here. 0 marks a state from which the solution may jump: an initial state
    #: need not fit the loads. Its content is sound, but no polynomial for the fields may pass through it.
    order: int
    #: Whether it lies inside a step of the start-up.
    substep: bool
    #: Copies of a level share it, so it also tells which levels are the same solution.
    lease: "Lease"

    @property
    def state(self) -> fd.Function:
        return self.lease.function


#: Levels, and their weights.
Stencil = tuple[Sequence[Level], np.ndarray]


class LevelStore:
    """Makes levels from vectors, and reads vectors from them."""

    def __init__(self, unknowns: Unknowns, space: WithGeometry) -> None:
        self._unknowns = unknowns
        self._space = space
        # A new Function costs more than a whole step of a small problem, so those of forgotten levels are reused.
        self._spare: list[fd.Function] = []

    def new(self, t: float, state: np.ndarray, content: np.ndarray, order: int = 0, substep: bool = False) -> Level:
        vectors = state.copy(), content.copy()
        for each in vectors:
            each.flags.writeable = False
        return Level(t, *vectors, order, substep, Lease(self, vectors[0]))

    def lend(self, borrower: object, state: np.ndarray) -> fd.Function:
        """A Function with this state, for as long as the borrower lives."""
        function = self._spare.pop() if self._spare else fd.Function(self._space)
        weakref.finalize(borrower, self._spare.append, function)
        return self._unknowns.scatter(state, function)

    def states(self, levels: Sequence[Level]) -> np.ndarray:
        return np.array([level.state_vector for level in levels])

    def contents(self, levels: Sequence[Level]) -> np.ndarray:
        return np.array([level.content_vector for level in levels])


class Lease:
    """A level's claim to a Function, which takes no memory until it is asked for."""

    def __init__(self, store: LevelStore, state: np.ndarray) -> None:
        self._store = store
        self._state = state

    @cached_property
    def function(self) -> fd.Function:
        return self._store.lend(self, self._state)


def differences(vectors: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """A row for each vector but the first, less the first."""
    rows = np.empty((len(vectors) - 1, len(vectors[0])))
    for row, vector in zip(rows, vectors[1:], strict=True):
        np.subtract(vector, vectors[0], out=row)
    return rows


def affine_combination(weights: np.ndarray, vectors: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Σ weights·vectors, for weights that add up to 1. By differences, so that what stands still stays exact."""
    if len(weights) == 1:
        return vectors[0].copy()
    result = np.dot(weights[1:], differences(vectors[: len(weights)]))
    result += vectors[0]
    return result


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
    def ends(self) -> list[float]:
        """The times at which whole steps ended."""
        return [level.t for level in self.levels if not level.substep]

    @property
    def spacings(self) -> list[float]:
        return [new.t - old.t for new, old in zip(self.levels, self.levels[1:], strict=False)]

    def push(self, level: Level) -> None:
        self.levels.insert(0, level)

    def trim(self, order: int) -> None:
        """Keep what BDF of this order and its predictors need."""
        self.levels = [level for level in self.levels if not level.substep][: order + 4]

    def restart(self) -> None:
        self.levels = [dataclasses.replace(self.levels[0], order=0)]

    def drop_sliver(self, dt: float) -> None:
        """After one very short step, forget the level before it: two close levels would amplify their noise."""
        gaps = self.spacings
        if len(self.ends) > len(gaps) > 1 and 4 * gaps[0] < min(dt, gaps[1]):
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
