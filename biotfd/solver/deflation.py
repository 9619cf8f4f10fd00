"""The pressures of tight pockets, which the KSP leaves open: a coarse correction with one unknown a pocket."""

import warnings

import numpy as np
from scipy.linalg import pinv

from biotfd.fem.operator import Operator
from biotfd.solver.linear import LinearSolver
from biotfd.solver.stopping import Goal

# The relative error of a response. A combination of pockets that does less than this is a sealed part's mean.
_ACCURACY = 1e-9
_NOTICEABLE = 1e-3


class PocketPressures:
    """The coarse problem, for the step matrix as it is now.

    Attributes:
        marks: A row for each pocket, with ones at its unknowns.
    """

    def __init__(self, linear: LinearSolver, operator: Operator, state: np.ndarray, t: float) -> None:
        """`state` is the one that the matrix belongs to."""
        self._linear = linear
        self._operator = operator
        self._state = state
        self.pockets = linear.matrix.tight_pockets
        self.h = linear.matrix.h
        self.marks = self.pockets.nearly_singular(self.h)
        self._gradients = np.array([operator.tested.gradient(mark, state) for mark in self.marks])
        uniform = [operator.unknowns.padded(mark) for mark in self.marks]
        self._responses = np.array([self._response(each, t) for each in uniform])
        sizes = np.array([abs(self.image(each)[index]) for index, each in enumerate(uniform)])
        coarse = np.array([self.image(each) for each in self._responses]).T
        self._inverse = pinv(coarse / sizes[:, None], atol=_ACCURACY, rtol=0) / sizes

    def _response(self, uniform: np.ndarray, t: float) -> np.ndarray:
        """The fields that go with a unit pressure in one pocket: it falls across the seal, and the solid yields."""
        operator = self._operator
        unknowns = operator.unknowns
        # The sweeps measure their error against the fields.
        scale = max(unknowns.comm.allgather(abs(self._state[unknowns.transient]).max(initial=0))) or 1.0
        stored = operator.M.jacobian @ uniform + self.h * (operator.F.jacobian @ uniform)
        load = -scale * np.concatenate([operator.G.jacobian @ uniform, stored])
        start = self._state + scale * uniform
        solved = self._linear.solve(load, Goal.within(_ACCURACY, start, operator.content), t)[0]
        return uniform + (solved - start) / scale

    def image(self, change: np.ndarray) -> np.ndarray:
        """What a change of the state adds to each pocket's sum of the residual."""
        stored = self.pockets.sums(self.marks, self._operator.M.jacobian @ change)
        return stored + self.h * self.pockets.sums(self._gradients, change)

    def shift(self, missing: np.ndarray) -> np.ndarray:
        """The change of the state that adds this to each pocket's sum, and nothing to any other equation."""
        return self._inverse @ missing @ self._responses

    def uncertainty(self, state: np.ndarray, noise: np.ndarray) -> float:
        """The relative change of the state that this round-off in the sums may cause. It warns of a large one."""
        share = self._linear.norm.distances(state, (state + self.shift(noise))[None])[0]
        if share > _NOTICEABLE:
            warnings.warn(
                f"round-off makes up about {min(share, 1):.0e} of the pressure behind a seal, since the sources or "
                "the flows there are far larger than the leak. Make the seal less tight, or give it no mobility",
                stacklevel=2,
            )
        return share
