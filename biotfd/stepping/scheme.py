"""One implicit step: the residual from the history, handed to PETSc to solve."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from biotfd.solver.report import Report
from biotfd.solver.settings import Settings
from biotfd.solver.stages import Stage, Stages
from biotfd.solver.stopping import Goal
from biotfd.stepping import bdf
from biotfd.stepping.guess import extrapolate
from biotfd.stepping.history import History, Level, LevelStore, affine_combination, polynomial_weights
from biotfd.stepping.jumps import Jumps
from biotfd.system import clock
from biotfd.system.system import System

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
        return cls(t, dt, len(levels) - 1 if fixed_leading else len(levels), levels, leading, weights)

    @property
    def h(self) -> float:
        return self.dt / self.leading

    @property
    def shares(self) -> np.ndarray:
        """-ξ_l / ξ₀: what each level adds to the new content."""
        return -self.weights / self.leading


@dataclass(frozen=True)
class Solution:
    """A solve that has converged, and may yet be rejected."""

    formula: Formula
    level: Level
    #: The BDF derivative of the content.
    rate: np.ndarray
    report: Report
    #: The order and the step size of the run that it is part of.
    of_run: tuple[int, float]


class Scheme:
    """Makes a new level from a formula. It forms `past` and the first guess, and has R = 0 solved.

    Attributes:
        operator, solver: Those of the main stage. Unless the scheme is `staged`, that is the whole system.
    """

    def __init__(
        self,
        system: System,
        settings: Settings,
        h: float,
        jumps: Sequence[float],
        start: fd.Function,
        *,
        staged: bool = True,
    ) -> None:
        self.system = system
        self.settings = settings
        self.stages = Stages(system, settings, h, start, staged)
        self.unknowns = self.stages.unknowns
        self.operator = self.stages.main.operator
        self.solver = self.stages.main.solver
        self.norm = self.stages.norm
        self.levels = LevelStore(self.unknowns, system.space)
        self.jumps = Jumps(jumps, system)
        #: The splitting is balanced against no larger error than this.
        self.ceiling = math.inf
        self._observers: list[Callable[[Solution, History], None]] = []
        #: The last solve that was accepted.
        self.latest: Solution | None = None

    def measure_from(self, origin: np.ndarray) -> None:
        """Take this state as the background, and forget the last solve."""
        self.stages.measure_from(origin)
        self.latest = None

    def solve(
        self,
        formula: Formula,
        history: History,
        order: int,
        dt: float,
        weigh: Callable[[float], float],
        *,
        substep: bool = False,
        may_shorten: bool = False,
        repeats: float = 0,
    ) -> Solution:
        """Solve a step, or a part of one, of a run with this order and step size. See `Goal` for the rest."""
        self.stages.update(self.jumps.data_time(formula.t))
        past = affine_combination(formula.shares, [level.content_vector for level in formula.levels])
        last = formula.levels[0].state_vector
        smooth = len(history.smooth) > 1 and self.settings.guess == "extrapolate"
        goal_of = self._goals(formula, history, order, dt, weigh)

        def aim(stage: Stage) -> tuple[Goal, list[np.ndarray]]:
            goal = goal_of(stage, last=(own := last[stage.of_state]), may_shorten=may_shorten, repeats=repeats)
            return goal, [goal.guess, own] if smooth else [own]

        state, content, report = self.stages.solve(aim, last, formula.h, past, formula.t)
        level = self.levels.new(formula.t, state, content, formula.order, substep)
        return Solution(formula, level, (content - past) / formula.h, report, (order, dt))

    def accept(self, solution: Solution, history: History) -> None:
        for observer in self._observers:
            observer(solution, history)
        history.push(solution.level)
        self.norm.remember(solution.level.state_vector)
        self.latest = solution

    @contextmanager
    def observed_by(self, observer: Callable[[Solution, History], None]) -> Iterator[None]:
        """Meanwhile, it hears of each solve that is accepted, before that joins the history."""
        self._observers.append(observer)
        try:
            yield
        finally:
            self._observers.pop()

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """If the steps inside fail, the scheme forgets all that they taught it."""
        test = self.solver.linear.test
        before = self.norm.peaks, self.latest, test.amplification
        try:
            yield
        except BaseException:
            self.norm.peaks, self.latest, test.amplification = before
            raise

    @contextmanager
    def capped(self, ceiling: float) -> Iterator[None]:
        """Meanwhile, the splitting is balanced against no larger error than this."""
        before = self.ceiling
        self.ceiling = min(before, ceiling)
        try:
            yield
        finally:
            self.ceiling = before

    @contextmanager
    def assembled_at(self, t: float) -> Iterator[None]:
        """For reading the forms outside a step. The user's clock shows t only meanwhile."""
        with clock.borrowed(self.system.time):
            self.stages.update(t)
            yield

    def imbalance(self, state: np.ndarray, rate: np.ndarray) -> fd.Cofunction:
        """-(dM/dt + F) in the transient rows, which at held unknowns is the outflow. It sets the iterate."""
        self.unknowns.scatter(state, self.system.iterate.fields)
        return self.unknowns.content_layout.scatter(
            self.stages.net_source(state) - rate, fd.Cofunction(self.system.space.dual())
        )

    def _goals(
        self, formula: Formula, history: History, order: int, dt: float, weigh: Callable[[float], float]
    ) -> Callable[..., Goal]:
        """Each stage has its own time error, so a later one costs an earlier one no sweep. They share `weigh`."""
        levels = (history.smooth or history.levels)[: formula.order + 4]
        degree = min(formula.order, len(levels) - 1)
        weights = polynomial_weights(levels[: degree + 1], formula.t, formula.dt)
        error_factor = 1 / ((formula.order + 1) * formula.leading)
        if degree < formula.order:
            error_factor *= _SHORT_HISTORY
        ceiling = self.ceiling

        def goal_of(stage: Stage, **more: Any) -> Goal:
            states = [level.state_vector[stage.of_state] for level in levels]
            contents = [level.content_vector[stage.of_content] for level in levels[: degree + 1]]
            guess = states[0]
            if self.settings.guess == "extrapolate" and not stage.solver.linear.first_guess.is_quiet:
                guess = extrapolate(levels, states, formula.t, formula.dt, stage.norm)
            return Goal(
                guess=stage.solver.admissible(guess),
                predictor=affine_combination(weights, states),
                error_factor=error_factor,
                predicted_content=affine_combination(weights, contents),
                content=stage.operator.content,
                weigh=lambda error: min(weigh(error), ceiling),
                paper_scale=dt ** (order + 1.5) if dt < 1e40 else math.inf,
                **more,
            )

        return goal_of
