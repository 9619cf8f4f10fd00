"""Steps of given length."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from biotfd.stepping.bdf import reaches
from biotfd.stepping.error_forecast import ErrorForecast
from biotfd.stepping.growth import A_STABLE, Growth
from biotfd.stepping.history import History
from biotfd.stepping.log import Step, summarize
from biotfd.stepping.scheme import Formula, Scheme
from biotfd.stepping.stability import Amplification, stable_substeps
from biotfd.stepping.startup import EULER_STEP, Substeps, start_up

# From this ratio of two steps on, even BDF-2 would double what happened in the short one, such as a sudden load.
_LEAP = 2 + math.sqrt(6)
# The start-up itself doubles its substeps, and bears little more.
_START_UP_LEAP = 2.5


class FixedSteps:
    """Steps of one length, or through a list of lengths. A shallow copy is independent of its original."""

    def __init__(self, scheme: Scheme, order: int, start: float, dt: float | Sequence[float]) -> None:
        self._scheme = scheme
        self.order = order
        self._amplification = Amplification()
        self._forecast = ErrorForecast()
        self._growths = [Growth()] * len(scheme.stages)
        self._last_limit = math.nan
        self.plan(start, dt)

    def plan(self, start: float, dt: float | Sequence[float]) -> None:
        # Times are counted from `_anchor`, since summing steps would drift.
        self._anchor = start
        self._taken = 0
        self._listed = isinstance(dt, Sequence)
        self._lengths = list(dt) if isinstance(dt, Sequence) else [dt]
        self._ends = start + np.cumsum(self._lengths, dtype=np.longdouble).astype(float)
        self.end = float(self._ends[-1]) if self._listed else math.inf

    def go_back(self, t: float) -> None:
        """Go on from a time inside the steps already taken."""
        if self._listed:
            self._taken = self._ended_by(t)
        else:
            self.plan(t, self.dt)

    def start_over(self, t: float) -> None:
        """Go on from a time that the user has set. A list begins again, unless one of its steps ends there."""
        ended = self._ended_by(t) if self._listed else 0
        if ended and reaches(self._ends[ended - 1], t, self._lengths[ended - 1]):
            self._taken = ended
        else:
            self.plan(t, self._lengths if self._listed else self.dt)

    def from_here(self, t: float) -> "FixedSteps":
        """The steps that are left, with no memory of those taken."""
        if not self._listed:
            return FixedSteps(self._scheme, self.order, t, self.dt)
        return FixedSteps(
            self._scheme, self.order, t, [self._ends[self._taken] - t, *self._lengths[self._taken + 1 :]]
        )

    def forget_errors(self) -> None:
        """No account of them is kept."""

    def _ended_by(self, t: float) -> int:
        return sum(reaches(t, end, dt) for end, dt in zip(self._ends, self._lengths, strict=True))

    @property
    def dt(self) -> float:
        return self._lengths[min(self._taken, len(self._lengths) - 1)]

    def state(self) -> dict[str, Any]:
        gains = self._amplification
        return {
            "anchor": self._anchor,
            "taken": self._taken,
            "dt": self._lengths if self._listed else self.dt,
            "horizon": astuple(self._forecast),
            "amplification": [gains.times, gains.middle, gains.covariance.tolist()],
            "growths": list(map(astuple, self._growths)),
        }

    def load(self, state: dict[str, Any]) -> None:
        self.plan(state["anchor"], state["dt"])
        self._taken = state["taken"]
        self._last_limit = math.nan
        self._amplification = Amplification()
        self._forecast = ErrorForecast()
        self._growths = [Growth(*each) for each in state.get("growths", [])]
        if len(self._growths) != len(self._scheme.stages):
            self._growths = [Growth()] * len(self._scheme.stages)
        if "horizon" in state:
            times, middle, covariance = state["amplification"]
            self._forecast = ErrorForecast(*state["horizon"])
            self._amplification = Amplification(times, middle, np.array(covariance)) if times else Amplification()

    def would_start_anew(self, history: History, limit: float) -> bool:
        dt = min(self.dt, limit - history.t)
        return self._stable_substeps(history, history.t + dt, dt)[1]

    def _stable_substeps(
        self, history: History, t: float, dt: float
    ) -> tuple[tuple[Substeps, Amplification] | None, bool]:
        """How to take a step after the start-up, and whether the step is too long for the history."""
        if self.order == 1:
            return (EULER_STEP, Amplification()), False
        ends = history.ends
        if len(ends) > 1 and dt > (_LEAP if len(ends) >= self.order else _START_UP_LEAP) * (ends[0] - ends[1]):
            return None, True
        if len(ends) < self.order:
            return None, False
        stable = stable_substeps(ends, t, dt, self.order, self._amplification)
        return stable, stable is None

    def advance(self, history: History, limit: float, log: list[Step]) -> None:
        taken = self._taken + 1
        dt = self.dt
        t = float(self._ends[self._taken]) if self._listed else self._anchor + taken * dt
        shortened = not reaches(limit, t, dt)
        if reaches(t, limit, min([dt, *self._lengths[taken : taken + 1]])):
            t = limit
        if shortened or not reaches(t - dt, history.t, dt):
            dt = t - history.t
        if t == history.t:
            raise ValueError(f"dt = {self.dt:g} is too small to advance the time {t:g}")

        step = self._step(history, t, dt, self._steps_until(t, limit))
        if shortened and limit == self._last_limit:
            # Unlike a short step that was asked for, the last bit of a run hides no event.
            history.drop_sliver(self.dt)
        self._last_limit = limit
        if not shortened:
            self._taken = taken
        elif not self._listed:
            self.plan(t, self.dt)
        log.append(step)

    def _steps_until(self, t: float, limit: float) -> float:
        return len(self._lengths) - self._taken - 1 if self._listed else round((limit - t) / self.dt, 6)

    def _step(self, history: History, t: float, dt: float, steps_left: float) -> Step:
        stable, leaps = self._stable_substeps(history, t, dt)
        if leaps:
            history.restart()
        if not history.smooth:
            self._forecast = ErrorForecast()
        scheme = self._scheme
        reports = []
        decays = scheme.solver.matrix.decay_rates() * dt
        lasting = partial(self._forecast.lasting, order=self.order, steps_left=steps_left, decays=decays)
        repeats = 0 if self._listed or steps_left == math.inf else steps_left
        start = history.t
        for end, length, order in stable[0] if stable else self._start_up(history.ends, dt, leaps):
            at = t - (1 - end) * dt if end > 0.5 else start + end * dt
            h = length * dt
            if at <= history.t:  # too short for the clock to tell
                continue
            levels = history.levels[:order]
            if not stable:
                levels = history.nearest([history.t - lag * h for lag in range(len(levels))])
            formula = Formula.through(levels, at, h)
            weigh = partial(lasting, share=length)
            solution = scheme.solve(
                formula, history, self.order, dt, weigh, substep=not stable and end < 1, repeats=repeats
            )
            scheme.accept(solution, history)
            reports.append(solution.report)
        self._amplification = stable[1] if stable else Amplification()
        self._forecast = self._forecast.after(scheme.solver.linear.test.time_error)
        if len(history.ends) >= self.order:
            history.trim(self.order)
            self._keep_stable(history, dt)
        return summarize(t, dt, history.levels[0].order, reports)

    def _keep_stable(self, history: History, dt: float) -> None:
        """Go down to an A-stable order if the present one makes errors grow."""
        scheme = self._scheme
        if self.order <= A_STABLE or scheme.system.has_energy or not history.smooth:
            return
        states = scheme.levels.states(history.smooth)
        self._growths = [
            growth.after(stage, states[:, stage.of_state], self.order, dt)
            for growth, stage in zip(self._growths, scheme.stages, strict=True)
        ]
        if any(growth.is_unstable for growth in self._growths):
            warnings.warn(
                f"order {self.order} is unstable at dt = {dt:g}, as it may be under advection or waves. From "
                f"t = {history.t:g} on, the order is {A_STABLE}. Take shorter steps, or give rtol",
                stacklevel=2,
            )
            self.order = A_STABLE
            self._growths = [Growth()] * len(scheme.stages)

    def _start_up(self, ends: list[float], dt: float, leaps: bool) -> Substeps:
        # The paper's start. Leaps may come at every other step, where it would cost an order.
        if self.order == 2 and not leaps:
            return EULER_STEP
        taken = len(ends) - 1
        elapsed = ends[0] - ends[-1]
        if reaches(ends[0], ends[-1] + taken * dt, dt):
            return start_up(self.order)[taken]
        # The earlier steps were shorter than this one, and a formula must not reach back beyond the start.
        count = 2 ** math.ceil(math.log2((self.order - 1) * dt / elapsed))
        return [(index / count, 1 / count, self.order) for index in range(1, count + 1)]
