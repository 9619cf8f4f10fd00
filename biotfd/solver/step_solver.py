"""The root of a step's residual: from the KSP alone if it is linear, and else from the SNES over it."""

from collections.abc import Sequence

import numpy as np

from biotfd.fem.operator import Operator
from biotfd.solver.linear import LinearSolver
from biotfd.solver.nonlinear import NonlinearSolver
from biotfd.solver.report import Report
from biotfd.solver.settings import Settings
from biotfd.solver.stopping import Goal


class StepSolver:
    """Solves R(w) = 0 for a given h and past. It knows nothing of where these come from."""

    def __init__(self, operator: Operator, settings: Settings, h: float, start: np.ndarray) -> None:
        self.operator = operator
        self.settings = settings
        self.linear = LinearSolver(operator, settings, h, start)
        self.matrix = self.linear.matrix
        self.norm = self.linear.norm
        self._newton = NonlinearSolver(self.linear, operator) if operator.system.nonlinear else None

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
        if self._newton:
            state, left_over, report = self._newton.solve(starts, goal, h, past, t)
        else:
            state, report = self.linear.solve(-self.operator.residual(goal.guess, h, past), goal, t)
            left_over = self.linear.test.left_over
        return self.matrix.sealed.conserving(state, h, past - left_over), left_over, report
