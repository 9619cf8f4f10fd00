"""Error control: the step size, the order and the splitting tolerance follow one estimate of the local error."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from biotfd.fem.sparsity import reciprocal
from biotfd.solver.report import SplittingError
from biotfd.solver.stages import Stage
from biotfd.stepping import bdf
from biotfd.stepping.aliasing import sees_the_data
from biotfd.stepping.bdf import reaches
from biotfd.stepping.global_error import GlobalError
from biotfd.stepping.history import History, affine_combination, polynomial_weights
from biotfd.stepping.log import Step, summarize
from biotfd.stepping.scheme import Formula, Scheme, Solution

_AIM = 0.3  # the share of the tolerance that a new step size aims for
_MAX_GROWTH = 2.0
# A diagonal overrates the response to a smooth defect by up to this.
_HIDDEN = 4
# Two predictors whose misses differ by less than this do equally well.
_ALIKE = 2
_WORTHWHILE_GROWTH = 1.5  # less than this does not pay for a new factorisation
# A local error below this share of a field's size cannot be told from round-off.
_ROUND_OFF = 1e-13
# Equal steps between two doublings. They keep the mean growth below the 2.41, 1.62, 1.28 and 1.13 a step up to
# which orders 2 to 5 are zero-stable.
_HOLD = {1: 1, 2: 2, 3: 4, 4: 5, 5: 6}
# Above this share of the tolerance, the step is cut at once. The second step of a quadratic solution has exactly
# 0.8, where round-off must not decide.
_TIGHT = 0.8001
_NO_OBSTACLE: tuple[float, str, str] = (
    -math.inf,
    "the solution changes too fast: it may blow up there",
    "Declare a sudden load with jumps=[...], or try a larger rtol",
)


@dataclass
class _Control:
    """The state of the step size controller."""

    dt: float
    order: int = 1
    #: Steps since the size or the order last changed.
    held: int = 0
    #: The end and the length of the rejected step that began the present run of rejections.
    trouble_end: float = -math.inf
    trouble_dt: float = 0.0


class AdaptiveSteps:
    """Steps and orders that keep the error within rtol. A shallow copy is independent of its original."""

    end = math.inf

    def __init__(self, scheme: Scheme, order: int, dt: float, rtol: float, max_dt: float) -> None:
        self._scheme = scheme
        self.order = order
        self.rtol = rtol
        self._max_dt = max_dt
        self.global_error = GlobalError.none(scheme)
        self.plan(0, dt)

    def plan(self, start: float, dt: Any) -> None:
        #: The time that the last solve to fail did not reach, with its cause and remedy.
        self._obstacle = _NO_OBSTACLE
        self._first_dt = min(dt, self._max_dt)
        self._control = _Control(self._first_dt)

    def go_back(self, t: float) -> None:
        """Nothing is planned ahead."""

    start_over = go_back

    def forget_errors(self) -> None:
        self.global_error = GlobalError.none(self._scheme)

    def going_on(self, dt: float) -> "AdaptiveSteps":
        """For a history that equal steps of this length and of the highest order have made."""
        steps = AdaptiveSteps(self._scheme, self.order, self._first_dt, self.rtol, self._max_dt)
        steps._control = _Control(min(dt, self._max_dt), self.order)
        return steps

    def would_start_anew(self, history: History, limit: float) -> bool:
        return False

    @property
    def dt(self) -> float:
        return self._control.dt

    def _local_tolerance(self, history: History) -> float:
        """The bound on the local error. It tightens as the errors so far use up rtol."""
        rtol = self.rtol
        scheme = self._scheme
        # For one smooth change the number of steps grows like the -1/(k+1)th power of this, so the sum is rtol.
        loosest = min(3 * rtol ** (1 + 1 / self.order), rtol / 2)
        # With this the sum stays near rtol even if no error cancels or fades.
        tightest = min(rtol / (2 + 2 * self.global_error.steps), loosest)
        references = scheme.norm.error_weights(history.levels[0].state_vector, _ROUND_OFF / tightest)[0]
        used = (self.global_error.errors / references).max() / rtol
        # If each step added its error, the sum would then grow like an eighth of the logarithm of their number.
        return max(loosest * math.exp(-8 * max(used - 0.5, 0)), tightest)

    def _distances(self, stage: Stage, state: np.ndarray, others: np.ndarray) -> np.ndarray:
        round_off = max(_ROUND_OFF, stage.matrix.drift())
        return stage.norm.distances(state, others, round_off / self._tolerance)

    def state(self) -> dict[str, Any]:
        return {"first_dt": self._first_dt, "control": asdict(self._control)}

    def load(self, state: dict[str, Any]) -> None:
        self._first_dt = state["first_dt"]
        self._control = _Control(**state["control"])

    def advance(self, history: History, limit: float, log: list[Step]) -> None:
        """Take one accepted step. Rejected ones are logged too."""
        starting = not history.smooth
        self._control = replace(self._control)
        self._tolerance = self._local_tolerance(history)
        if starting:
            self._control = _Control(self._first_dt)
        else:
            history.drop_sliver(self.dt)
            self._control.dt = min(self.dt, _MAX_GROWTH * history.spacings[0], self._max_dt)
        failures = 0
        while True:
            t, dt = self._fit(history.t, limit)
            if self._scheme.jumps.hidden_between(history.t, t, math.sqrt(self.rtol)):
                self._control.dt = dt / 2
                self._control.held = 0
                continue
            if self.dt < max(200 * math.ulp(history.t), 1e-30 * self._first_dt):
                _, cause, remedy = self._obstacle if self._obstacle[0] > history.t else _NO_OBSTACLE
                collapse = f"the step size collapsed to {self.dt:.3g} at t = {history.t:.10g}"
                raise SplittingError(f"{collapse}: {cause}", remedy=remedy)
            try:
                log.append((self._first_step if starting else self._step)(history, t, dt))
            except SplittingError as failure:
                failures += 1
                self._obstacle = t, failure.cause, failure.remedy
                log.append(
                    summarize(
                        t, dt, self._control.order, [failure.report] if failure.report else [], accepted=False
                    )
                )
                # A shorter step has a better first guess, but stronger coupling: it cannot cure divergence.
                if failures > failure.retries:
                    raise
                self._control.dt = dt / 4
                self._control.held = 0
            if log[-1].accepted:
                history.trim(self.order)
                return

    def _fit(self, start: float, limit: float) -> tuple[float, float]:
        """The next time and step, landing on the limit without leaving a sliver before it."""
        dt = self.dt
        left = limit - start
        if reaches(start + dt, limit, dt):
            return limit, dt if reaches(limit, start + dt, dt) else left
        if left < 1.5 * dt:
            dt = left / 2
        return start + dt, dt

    def _solve(self, formula: Formula, history: History, *, may_shorten: bool = False) -> Solution:
        # The noise of the splitting enters the error estimate about twenty-fold.
        negligible = 0.3 * self._tolerance
        return self._scheme.solve(
            formula, history, self.order, formula.dt, lambda error: max(error, negligible), may_shorten=may_shorten
        )

    def _accept(self, history: History, *solutions: Solution) -> None:
        for solution in solutions:
            self._scheme.accept(solution, history)
        self.global_error = self.global_error.after(self._scheme, solutions)

    def _first_step(self, history: History, t: float, dt: float) -> Step:
        """One Euler step against two of half the length. Unlike a predictor, this does not reach across a jump."""
        scheme = self._scheme
        if not sees_the_data(scheme, history.levels[0], dt):
            self._control.dt = dt / 4
            return summarize(t, dt, 1, [], math.inf, accepted=False)
        solutions = [self._solve(Formula.through(history.levels, t, dt), history)]
        halves = History(history.levels)
        for end in (history.t + dt / 2, t):
            solutions.append(self._solve(Formula.through(halves.levels[:1], end, dt / 2), halves))
            halves.push(solutions[-1].level)
        whole, _, halved = scheme.levels.states([solution.level for solution in solutions])
        # Even a rejected step tells how far the fields move, which the initial state does not.
        scheme.norm.remember(halved)
        error = max(
            self._distances(each, halved[each.of_state], whole[None, each.of_state])[0] for each in scheme.stages
        )
        if accepted := bool(error <= self._tolerance):
            self._accept(history, *solutions[1:])
        else:
            self._control.dt = dt * min(max(self._factor(error, 1), 1e-3), 0.25)
        return summarize(t, dt, 1, [solution.report for solution in solutions], error, accepted)

    def _step(self, history: History, t: float, dt: float) -> Step:
        control = self._control
        smooth = history.smooth
        order = control.order = max(min(control.order, len(smooth) - 1), 1)
        formula = Formula.through(history.levels[: order + 1], t, dt, fixed_leading=True)
        solution = self._solve(formula, history, may_shorten=True)
        errors, misses = self._errors(solution, history)
        error = errors[order]
        if error <= self._tolerance:
            self._accept(history, solution)
            self._after_success(errors, dt)
        elif self._is_jump(history.t, t, dt):
            solution = self._solve(Formula.through(history.levels[:1], t, dt), history)
            self._scheme.accept(solution, history)
            history.restart()
            return summarize(t, dt, 1, [solution.report])
        else:
            self._after_rejection(error, misses, dt)
        return summarize(t, dt, order, [solution.report], error, bool(error <= self._tolerance))

    def _errors(self, solution: Solution, history: History) -> tuple[dict[int, float], dict[int, float]]:
        """By order: the local error, which for the neighbours is that of equal steps; and the predictor's miss."""
        formula = solution.formula
        levels = history.smooth
        if len(levels) < 2:
            levels = history.levels
        orders = range(max(formula.order - 1, 1), min(formula.order + 1, self.order, len(levels) - 1) + 1)
        state, *past = self._scheme.levels.states([solution.level, *levels[: orders[-1] + 1]])
        content, *stored = self._scheme.levels.contents([solution.level, *levels[: orders[-1] + 1]])
        weights = [polynomial_weights(levels[: q + 1], formula.t, formula.dt) for q in orders]
        predictors = np.array([affine_combination(each, np.array(past)) for each in weights])
        defects = content - np.array([affine_combination(each, np.array(stored)) for each in weights])
        defects = np.array([self._scheme.stages.discounted(each, state) for each in defects])
        misses = np.max(
            [
                self._misses(
                    stage, state[stage.of_state], predictors[:, stage.of_state], defects[:, stage.of_content]
                )
                for stage in self._scheme.stages
            ],
            axis=0,
        )
        lags = np.array(bdf.lags(formula.t, formula.dt, [level.t for level in levels]))
        errors = {}
        for q, miss in zip(orders, misses, strict=True):
            if q == formula.order:
                errors[q] = miss * max(abs(np.sum(1 / lags[: q + 1]) - formula.leading), 1 / lags[q])
            else:
                errors[q] = miss * math.factorial(q) / np.prod(lags[: q + 1])
        return errors, dict(zip(orders, misses, strict=True))

    def _misses(self, stage: Stage, state: np.ndarray, predictors: np.ndarray, defects: np.ndarray) -> np.ndarray:
        """The misses of the predictors, raised to what the `defects` of the content cause, for each order.

        A field that nearly stands still consists of its own time error. It is smooth at equal steps, so its
        predictor sees nothing until the step changes. That of the content does, and one solve turns it into fields.
        """
        misses = self._distances(stage, state, predictors)
        unknowns = stage.unknowns
        matrix = stage.matrix
        defects = np.array([matrix.storing * stage.operator.content_constraints.restrict(each) for each in defects])
        undamped = [unknowns.padded(each * reciprocal(matrix.weights.capacity)) for each in defects]
        bounds = self._distances(stage, state, state + np.array(undamped))
        # Even an error far below the tolerance decides between the orders.
        if not (hidden := bounds > np.maximum(_HIDDEN * misses, 1e-2 * self._tolerance)).any():
            return misses
        own = np.flatnonzero(hidden)[-1]
        load = unknowns.padded(defects[own])
        splits = list(unknowns.content_layout.at)
        change = sum(group * stage.solver.linear.absorb(group * load, splits)[0] for group in stage.groups)
        return np.maximum(misses, bounds / bounds[own] * self._distances(stage, state, (state + change)[None])[0])

    def _factor(self, error: float, order: int) -> float:
        return float((_AIM * self._tolerance / max(error, 1e-300)) ** (1 / (order + 1)))

    def _after_success(self, errors: dict[int, float], dt: float) -> None:
        control = self._control
        control.held += 1
        tight = errors[control.order] > _TIGHT * self._tolerance
        if not tight and control.held < _HOLD[control.order]:
            return
        factors = {q: min(self._factor(error, q) * dt / control.dt, _MAX_GROWTH) for q, error in errors.items()}
        # Among equals the lowest order wins: it may double more often. Another order must earn its factorisation.
        best = max(factors, key=lambda q: (factors[q], -q))
        if factors[best] < min(1.1 * factors[control.order], _MAX_GROWTH):
            best = control.order
        factor = factors[best]
        if factor < _WORTHWHILE_GROWTH:
            factor = max(min(factor, 0.8), 0.5) if tight and factor < 1 else 1.0
        new_dt = min(control.dt * factor, self._max_dt)
        if (best, new_dt) != (control.order, control.dt) and (factor < _MAX_GROWTH or new_dt > control.dt):
            control.order = best
            control.dt = new_dt
            control.held = 0

    def _after_rejection(self, error: float, misses: dict[int, float], dt: float) -> None:
        control = self._control
        lower = max(control.order - 1, 1)
        # At a kink all predictors miss alike, and the lower order has the shorter memory of it.
        if misses[lower] <= _ALIKE * misses[control.order]:
            control.order = lower
        control.dt = dt * min(max(self._factor(error, control.order), 0.2), 0.7)
        control.held = 0

    def _is_jump(self, start: float, t: float, dt: float) -> bool:
        """Whether rejections have closed in on a point so tightly that its exact place no longer matters."""
        control = self._control
        if start >= control.trouble_end:
            control.trouble_end = t
            control.trouble_dt = dt
        resolution = 2000 * math.ulp(t)
        return control.trouble_dt > 100 * resolution and dt <= max(self.rtol * control.trouble_dt, resolution)
