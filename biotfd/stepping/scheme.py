"""One implicit step: the residual of `forms.residual` from the history, handed to PETSc to solve."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np

from biotfd.fem.operator import NonlinearOperators, Operators
from biotfd.fem.residual import Residual
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.solver.linear import SplitSolver
from biotfd.solver.nonlinear import NonlinearSolver
from biotfd.solver.report import Report
from biotfd.solver.settings import Settings
from biotfd.solver.stopping import Goal
from biotfd.stepping import bdf
from biotfd.stepping.guess import extrapolate
from biotfd.stepping.history import History, Level, LevelStore, affine_combination, polynomial_weights
from biotfd.stepping.jumps import Jumps
from biotfd.system import clock

# Where the history is too short to show the time error, it is taken to be this much smaller.
_SHORT_HISTORY = 1e-2


@dataclass(frozen=True)
class Formula:
    """The derivative at t is (ξ₀·new + Σ ξ_l·levels[l]) / dt."""

    t: float
    dt: float
    order: int
    levels: Sequence[Level]
    leading: float
    weights: np.ndarray

    @classmethod
    def through(cls, levels: Sequence[Level], t: float, dt: float, *, fixed_leading: bool = False) -> "Formula":
        nodes = bdf.lags(t, dt, [level.t for level in levels])
        leading, weights = bdf.fixed_leading_coefficients(nodes) if fixed_leading else bdf.coefficients(nodes)
        return cls(t, dt, len(levels) - fixed_leading, levels, leading, weights)

    @property
    def h(self) -> float:
        return self.dt / self.leading

    @property
    def shares(self) -> np.ndarray:
        """-ξ_l / ξ₀: what each level adds to the new content."""
        return -self.weights / self.leading


@dataclass(frozen=True)
class Solution:
    formula: Formula
    level: Level
    #: The BDF derivative of the fluid content.
    rate: np.ndarray
    report: Report
    #: The order and the step size of the run that it is part of.
    of_run: tuple[int, float]


class Scheme:
    def __init__(
        self,
        problem: EllipticParabolicProblem,
        settings: Settings,
        h: float,
        jumps: Sequence[float],
        start: fd.Function,
    ) -> None:
        forms = problem.forms()
        self.problem = problem
        self.forms = forms
        self.operators = NonlinearOperators(forms, settings.picard) if forms.nonlinear else Operators(forms)
        self.unknowns = self.operators.unknowns
        names = [field.name() for field in problem.solution.subfunctions[len(forms.V) :]]
        self.solver = SplitSolver(self.operators, settings, h, names, self.unknowns.gather(start))
        self._newton = NonlinearSolver(self.solver, self.operators) if forms.nonlinear else None
        self.norm = self.solver.norm
        self.levels = LevelStore(self.unknowns, problem.solution, problem.p)
        self.jumps = Jumps(jumps, self.forms)
        #: The splitting is balanced against no larger error than this.
        self.ceiling = math.inf
        self.on_accept: Callable[[Solution, History], None] | None = None

    def measure_from(self, origin: np.ndarray) -> None:
        """Take this state as the background, whose size neither hides errors nor adds noise."""
        self.norm.start(origin)
        self.solver.recycler.forget()
        self.residual = Residual(self.operators, origin)
        self.latest: Solution | None = None

    def solve(
        self,
        formula: Formula,
        history: History,
        order: int,
        dt: float,
        weigh: Callable[[float], float],
        *,
        substep: bool = False,
    ) -> Solution:
        """Solve a step, or a part of one, of a run with this order and step size. See `Goal` for `weigh`."""
        self.operators.update(self.jumps.data_time(formula.t))
        self.solver.update(formula.h)
        self.solver.matrix.A.motions.refuse_unbalanced(self.operators.f, formula.t)
        past = affine_combination(formula.shares, self.levels.contents(formula.levels))
        goal = self._goal(formula, history, order, dt, weigh)
        last = self.unknowns.gather(formula.levels[0].state)
        smooth = len(history.smooth) > 1 and self.solver.settings.guess == "extrapolate"
        state, left_over, report = self.settle(goal, [goal.guess] * smooth + [last], formula.h, past, formula.t)
        # With what the sweeps left undone, this is h (g - B p) + past. The next step then mends it.
        content = self.residual.content(state) + left_over
        level = self.levels.new(formula.t, state, content, formula.order, substep)
        return Solution(formula, level, (content - past) / formula.h, report, (order, dt))

    def settle(
        self, goal: Goal, starts: Sequence[np.ndarray], h: float, past: np.ndarray, t: float
    ) -> tuple[np.ndarray, np.ndarray | float, Report]:
        """The root of the residual, the fluid that is left to carry, and the cost."""
        residual = partial(self.residual, h=h, past=past)
        matrix = self.solver.matrix
        if self._newton:
            state, left_over, report = self._newton.solve(
                residual, lambda state: matrix.sealed.conserving(state, h, past), starts, goal, h, t
            )
        else:
            state, report = self.solver.solve(residual(goal.guess), goal, t)
            left_over = self.solver.test.left_over
        return matrix.sealed.conserving(state, h, past - left_over), left_over, report

    def accept(self, solution: Solution, history: History) -> None:
        if self.on_accept:
            self.on_accept(solution, history)
        history.push(solution.level)
        self.norm.remember(self.unknowns.gather(solution.level.state))
        self.latest = solution

    def admissible(self, state: np.ndarray) -> np.ndarray:
        """With the present boundary values, and without free rigid motions."""
        state = self.operators.with_boundary_values(state)
        state[self.unknowns.u] = self.solver.matrix.A.motions.removed_from(state[self.unknowns.u])
        return state

    @contextmanager
    def assembled_at(self, t: float) -> Iterator[None]:
        """For reading the forms outside a step. The user's clock shows t only meanwhile."""
        with clock.borrowed(self.forms.time):
            self.operators.update(t)
            yield

    def drained(self, state: np.ndarray, rate: np.ndarray) -> fd.Cofunction:
        """g - B p - dm/dt, which on the constrained rows is the fluid that leaves there. It sets the iterate."""
        self.unknowns.scatter_apart(state, *self.forms.iterate)
        return self.unknowns.flow.scatter(self.residual.supply(state) - rate, fd.Cofunction(self.forms.Q.dual()))

    def _goal(
        self, formula: Formula, history: History, order: int, dt: float, weigh: Callable[[float], float]
    ) -> Goal:
        levels = (history.smooth or history.levels)[: formula.order + 4]
        states = self.levels.states(levels)
        degree = min(formula.order, len(levels) - 1)
        weights = polynomial_weights(levels[: degree + 1], formula.t, formula.dt)
        error_factor = 1 / ((formula.order + 1) * formula.leading)
        if degree < formula.order:
            error_factor *= _SHORT_HISTORY
        guess = states[0]
        ceiling = self.ceiling
        if self.solver.settings.guess == "extrapolate":
            guess = extrapolate(levels, states, formula.t, formula.dt, self.norm)
        return Goal(
            guess=self.admissible(guess),
            predictor=affine_combination(weights, states),
            error_factor=error_factor,
            predicted_content=affine_combination(weights, self.levels.contents(levels[: degree + 1])),
            content=self.residual.content,
            weigh=lambda error: min(weigh(error), ceiling),
            paper_scale=dt ** (order + 1.5) if dt < 1e40 else math.inf,
        )
