"""One implicit step of the paper's scheme. With the fluid content m = D u + C p, and h = τ / ξ₀::

    A uⁿ - Dᵀ pⁿ = fⁿ
    mⁿ + h B pⁿ  = h gⁿ - Σ (ξ_l / ξ₀) mⁿ⁻ˡ

This module forms that residual from the history. How the system is split is up to PETSc.
"""

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from biotfd.forms.norms import RelativeNorm
from biotfd.forms.problem import EllipticParabolicProblem
from biotfd.forms.system import CoupledSystem
from biotfd.splitting.settings import Settings
from biotfd.splitting.solver import Report, SplitSolver
from biotfd.splitting.stopping import Goal
from biotfd.stepping import bdf
from biotfd.stepping.history import History, Level, polynomial_weights, stack

# Where the history is too short to show the time error, each missing order is taken to make it this much smaller.
_PER_MISSING_ORDER = 1e-2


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


@dataclass(frozen=True)
class Solution:
    formula: Formula
    vector: np.ndarray
    report: Report
    #: When the data were evaluated: at the end of the step, or just before a jump there.
    data_time: float


class Scheme:
    def __init__(
        self, problem: EllipticParabolicProblem, settings: Settings, h: float, jumps: Sequence[float]
    ) -> None:
        self.system = CoupledSystem(problem, h)
        self.norm = RelativeNorm(self.system)
        self.solver = SplitSolver(self.system, self.norm, settings)
        self._jumps = frozenset(jumps)
        self._spare: list[fd.Function] = []
        self.latest: Solution | None = None

    def solve(
        self,
        formula: Formula,
        history: History,
        order: int,
        dt: float,
        *,
        negligible: float = 0,
        lasting: float = math.inf,
    ) -> Solution:
        """Solve a step, or a part of one, of a run with this order and step size. See `Goal` for the errors."""
        system, t = self.system, formula.t
        data_time = t - 64 * math.ulp(t) if t in self._jumps else t
        system.problem.time.assign(data_time)
        self.solver.update(h=formula.dt / formula.leading)

        times = [level.t for level in formula.levels]
        past_content = system.content(-formula.weights / formula.leading, stack(formula.levels), times)
        goal = self._goal(formula, history, order, dt, negligible, lasting)
        vector, report = self.solver.solve(system.residual(goal.guess, past_content), goal, t)
        return Solution(formula, vector, report, data_time)

    def accept(self, solution: Solution, history: History, *, substep: bool = False) -> None:
        history.push(self.level(solution.formula.t, solution.vector, solution.formula.order, substep))
        self.latest = solution

    def level(self, t: float, vector: np.ndarray, order: int, substep: bool = False) -> Level:
        self.norm.remember(vector)
        # A new Function costs more than a whole step of a small problem, so those of forgotten levels are reused.
        state = self._spare.pop() if self._spare else fd.Function(self.system.problem.solution.function_space())
        weakref.finalize(vector, self._spare.append, state)
        return Level(t, self.system.to_function(vector, state), vector, order, substep)

    def _goal(
        self, formula: Formula, history: History, order: int, dt: float, negligible: float, lasting: float
    ) -> Goal:
        levels = (history.smooth or history.levels)[: formula.order + 4]
        vectors = stack(levels)

        def extrapolated(degree: int) -> np.ndarray:
            return polynomial_weights(levels[: degree + 1], formula.t, formula.dt) @ vectors[: degree + 1]

        degree = min(formula.order, len(levels) - 1)
        error_factor = 1 / ((formula.order + 1) * formula.leading)
        if degree < formula.order:
            error_factor *= _PER_MISSING_ORDER ** (order - degree)
        extrapolate = self.solver.settings.guess == "extrapolate"
        guess = extrapolated(self._best_degree(levels, vectors)) if extrapolate else history.levels[0].vector
        return Goal(
            guess=self.system.with_boundary_values(guess),
            predictor=extrapolated(degree),
            error_factor=error_factor,
            negligible_error=negligible,
            lasting_error=lasting,
            paper_scale=dt ** (order + 1.5),
        )

    def _best_degree(self, levels: Sequence[Level], vectors: np.ndarray) -> int:
        """The degree of extrapolation that would have foretold the newest level best."""
        count = len(levels) - 1
        if count < 2:
            return count
        t, dt = levels[0].t, levels[0].t - levels[1].t
        weights = np.zeros((count, count))
        nodes = bdf.lags(t, dt, [level.t for level in levels[1:]])
        for degree in range(count):
            weights[degree, : degree + 1] = bdf.extrapolation(nodes[: degree + 1])
        return int(self.norm.distances(vectors[0], weights @ vectors[1:]).argmin())

    def content_rate(self, solution: Solution) -> np.ndarray:
        """The BDF derivative of the fluid content in a step, in the user's units, Dirichlet rows included."""
        formula, system = solution.formula, self.system
        rate = formula.leading * system.assembled_content(solution.vector, solution.data_time)
        for weight, level in zip(formula.weights, formula.levels, strict=True):
            rate += weight * system.assembled_content(level.vector, level.t)
        return rate / (formula.dt * system.scale[system.p])
