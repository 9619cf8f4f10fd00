"""The root of a step's residual: from the KSP alone if it is linear, and else from the SNES over it."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from biotfd.fem.operator import Operator
from biotfd.solver.deflation import PocketPressures
from biotfd.solver.linear import LinearSolver
from biotfd.solver.nonlinear import NonlinearSolver
from biotfd.solver.report import Report, SplittingError, total
from biotfd.solver.settings import Settings
from biotfd.solver.stopping import Goal

# How often the pressures of tight pockets are corrected in one step. A linear step needs two.
_MOST_PASSES = 30
# A relative correction below the first is none. One below the second that has stopped falling is round-off.
_SETTLED = 1e-9
_STAGNANT = 1e-5


class StepSolver:
    """Solves R(w) = 0 for a given h and past. It knows nothing of where these come from."""

    def __init__(self, operator: Operator, settings: Settings, h: float, start: np.ndarray) -> None:
        self.operator = operator
        self.settings = settings
        self.linear = LinearSolver(operator, settings, h, start)
        self.matrix = self.linear.matrix
        self.norm = self.linear.norm
        self._newton = NonlinearSolver(self.linear, operator) if operator.system.nonlinear else None
        self._coarse: PocketPressures | None = None

    def measure_from(self, origin: np.ndarray) -> None:
        """Take this state as the background, whose size neither hides errors nor adds noise."""
        self.norm.start(origin)
        self.linear.first_guess.forget()
        self.operator.origin = origin

    def forget_matrices(self) -> None:
        """Go on without what is kept of earlier Jacobians, as a run that is restored from a file has to."""
        self.linear.wear_out()
        if self._newton:
            self._newton.forget_matrices()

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
        size = math.inf
        for _ in range(_MOST_PASSES):
            state, left_over, report = self._root(goal, starts, h, past, t)
            reports.append(report)
            if not (coarse := self.pocket_pressures(state, t)):
                return state, left_over, report
            shift, noise = self._balancing(coarse, state, past - left_over)
            state = state + shift
            before = size
            size = self.norm.distances(state, (state - shift)[None])[0]
            allowed = max(3 * coarse.uncertainty(state, noise), _SETTLED, self.settings.balance * goal.weigh(0))
            if size <= allowed or before / 2 < size < _STAGNANT:
                return state, left_over, total(reports)
            goal = dataclasses.replace(goal, guess=state)
            starts = [state]
        raise SplittingError(f"the pressure behind a tight seal did not settle in the step to t = {t:.8g}", report)

    def left_undone(self, state: np.ndarray, h: float, past: np.ndarray) -> np.ndarray:
        """The content that is missing in the free transient rows at a state."""
        residual = self.operator.residual(state, h, past)[self.operator.unknowns.transient]
        return -self.operator.content_constraints.restrict(residual) * self.matrix.storing

    def pocket_pressures(self, state: np.ndarray, t: float) -> PocketPressures | None:
        """The coarse problem of the tight pockets, if the step is so long that it has one."""
        matrix = self.matrix
        if not len(matrix.tight_pockets.nearly_singular(matrix.h)):
            return None
        if not self._coarse or (self._coarse.pockets, self._coarse.h) != (matrix.tight_pockets, matrix.h):
            self._coarse = PocketPressures(self.linear, self.operator, state, t)
        return self._coarse

    def _balancing(
        self, coarse: PocketPressures, state: np.ndarray, past: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of the state that balances the content of each pocket, and the round-off in those balances."""
        h = coarse.h
        outflows, noise = np.array([coarse.pockets.outflow(mark, state) for mark in coarse.marks]).T
        missing = coarse.pockets.sums(coarse.marks, past - self.operator.whole_content(state)) - h * outflows
        return self.matrix.sealed.conserving(state + coarse.shift(missing), h, past) - state, h * noise

    def _root(
        self, goal: Goal, starts: Sequence[np.ndarray], h: float, past: np.ndarray, t: float
    ) -> tuple[np.ndarray, np.ndarray | float, Report]:
        if self._newton:
            state, left_over, report = self._newton.solve(starts, goal, h, past, t)
        else:
            operator = self.operator
            if operator.unknowns.local_split:
                goal = dataclasses.replace(goal, guess=operator.with_local_fields(goal.guess, h, past))
            load = operator.condensation.without_local(-operator.residual(goal.guess, h, past))
            state, report = self.linear.solve(load, goal, t)
            left_over = self.linear.test.left_over
        return self.matrix.sealed.conserving(state, h, past - left_over), left_over, report
