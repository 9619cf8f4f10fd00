"""The root of a step's residual: from the KSP alone if it is linear, and else from the SNES over it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from biotfd.fem.operator import Operator
from biotfd.solver.deflation import PocketLevels
from biotfd.solver.linear import LinearSolver
from biotfd.solver.nonlinear import NonlinearSolver
from biotfd.solver.report import Report, SplittingError, total
from biotfd.solver.settings import Settings
from biotfd.solver.stopping import Goal

# How often the levels of tight pockets are corrected in one step. A linear step needs two.
_MOST_PASSES = 30
_SETTLED = 1e-9


class StepSolver:
    """Solves R(w) = 0 for a given h and past. It knows nothing of where these come from."""

    def __init__(self, operator: Operator, settings: Settings, h: float, start: np.ndarray) -> None:
        self.operator = operator
        self.settings = settings
        self.linear = LinearSolver(operator, settings, h, start)
        self.matrix = self.linear.matrix
        self.norm = self.linear.norm
        self._newton = NonlinearSolver(self.linear, operator) if operator.system.nonlinear else None
        self._levels: PocketLevels | None = None

    def measure_from(self, origin: np.ndarray) -> None:
        """Take this state as the background, whose size neither hides errors nor adds noise."""
        self.norm.start(origin)
        self.linear.recycler.forget()
        self.operator.origin = origin

    def admissible(self, state: np.ndarray) -> np.ndarray:
        """The state with the present boundary values, and without free rigid motions."""
        return self.matrix.without_free_motions(self.operator.boundary_values.imposed_on(state))

    def solve(
        self, goal: Goal, starts: Sequence[np.ndarray], h: float, past: np.ndarray, t: float
    ) -> tuple[np.ndarray, np.ndarray | float, Report]:
        """The root, the content that the iteration leaves to be carried, and the cost.

        The operator must be at the time t, and the linear solver at h. A nonlinear solve tries the `starts`
        in turn, and a linear one begins at the goal's guess.
        """
        reports = []
        for _ in range(_MOST_PASSES):
            state, left_over, report = self._root(goal, starts, h, past, t)
            reports.append(report)
            if not (levels := self.pocket_levels(state, t)):
                return state, left_over, report
            shift, noise = self._balancing(levels, state, past - left_over)
            state = state + shift
            size = self.norm.distances(state, (state - shift)[None])[0]
            if size <= max(3 * levels.uncertainty(state, noise), _SETTLED, self.settings.balance * goal.weigh(0)):
                return state, left_over, total(reports)
            goal = dataclasses.replace(goal, guess=state)
            starts = [state]
        raise SplittingError(
            f"the pressure behind a tight seal did not settle in the step to t = {t:.8g}. Try shorter steps", report
        )

    def pocket_levels(self, state: np.ndarray, t: float) -> PocketLevels | None:
        """The coarse problem of the tight pockets, if the step is so long that it has one."""
        matrix = self.matrix
        if not len(matrix.pockets.nearly_singular(matrix.h)):
            return None
        if not self._levels or (self._levels.pockets, self._levels.h) != (matrix.pockets, matrix.h):
            self._levels = PocketLevels(self.linear, self.operator, state, t)
        return self._levels

    def _balancing(
        self, levels: PocketLevels, state: np.ndarray, past: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of the state that balances the content of each pocket, and the round-off in those balances."""
        h = levels.h
        outflows, noise = np.array([levels.pockets.outflow(mark, state) for mark in levels.marks]).T
        missing = levels.pockets.sums(levels.marks, past - self.operator.whole_content(state)) - h * outflows
        return self.matrix.sealed.conserving(state + levels.shift(missing), h, past) - state, h * noise

    def _root(
        self, goal: Goal, starts: Sequence[np.ndarray], h: float, past: np.ndarray, t: float
    ) -> tuple[np.ndarray, np.ndarray | float, Report]:
        if self._newton:
            state, left_over, report = self._newton.solve(starts, goal, h, past, t)
        else:
            state, report = self.linear.solve(-self.operator.residual(goal.guess, h, past), goal, t)
            left_over = self.linear.test.left_over
        return self.matrix.sealed.conserving(state, h, past - left_over), left_over, report
