"""Steps of given length, and the start-up that builds the history for them."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

from biotfd.stepping import bdf
from biotfd.stepping.history import History
from biotfd.stepping.log import Step, summarize
from biotfd.stepping.scheme import Formula, Scheme

# The start-up takes substeps of dt/2, dt/4, ... in reverse, and these are the orders they have, from dt/2 down.
# A substep h of order q errs by h^(q+1), which must stay below the run's own dt^k. The lists do that for steps down
# to about 1/100 of the solution's time scale, in stiff modes too; below that, orders 4 and 5 near round-off.
_START_UP_ORDERS = {
    3: (3, 3, 2, 2, 2, 2, 2, 2),
    4: (4, 3, 3, 3, 3, 2, 2, 2, 2, 2, 2, 2),
    5: (5, 4, 4, 3, 3, 3, 2, 2, 2, 2, 2, 2, 2, 2),
}
# A step this much longer than the last gets a new start-up: the history says too little about it.
_LEAP = {1: math.inf, 2: 10.0, 3: 4.5, 4: 4.5, 5: 4.5}
# The large time errors just after a start fade, while splitting errors stay. So for this many steps the splitting
# is balanced against the error that BDF-k has left after as many, about 8 · steps^-k.
_FADING_STEPS = 256

Substeps = list[tuple[float, float, int]]


@cache
def start_up(order: int) -> list[Substeps]:
    """For each of the first order - 1 steps, its substeps as (end, length, order), in fractions of that step.

    Each length is kept until every second level makes a full history for twice that length. So all formulas
    are those of equal steps, and each length costs one factorisation of the flow block.
    """
    if order <= 2:
        return [[(1.0, 1.0, 1)]] * (order - 1)
    orders = (order, *_START_UP_ORDERS[order])
    steps: list[Substeps] = [[] for _ in range(order - 1)]
    t = 0.0
    for halvings in range(len(orders) - 1, 0, -1):
        length, next_order = 2.0**-halvings, orders[halvings - 1]
        while t < 2 * length * (next_order - 1):
            step = int(t)
            t += length
            steps[step].append((t - step, length, min(round(t / length), next_order)))
    return steps


def reaches(t: float, target: float, dt: float) -> bool:
    """Whether t is at or past the target, up to round-off."""
    return t >= target - 1e-9 * dt - 4 * math.ulp(target)


class FixedSteps:
    """Steps of one length, or through a list of lengths."""

    def __init__(self, scheme: Scheme, order: int, start: float, dt: float | Sequence[float]) -> None:
        self._scheme, self.order = scheme, order
        self.plan(start, dt)

    def plan(self, start: float, dt: float | Sequence[float]) -> None:
        # Times are counted from `_anchor`, since summing steps would drift.
        self._anchor, self._taken = start, 0
        self._listed = isinstance(dt, Sequence)
        self._lengths = list(dt) if isinstance(dt, Sequence) else [dt]
        self.end = start + math.fsum(self._lengths) if self._listed else math.inf

    @property
    def dt(self) -> float:
        return self._lengths[min(self._taken, len(self._lengths) - 1)]

    def state(self) -> dict[str, Any]:
        return {"anchor": self._anchor, "taken": self._taken, "dt": self._lengths if self._listed else self.dt}

    def load(self, state: dict[str, Any]) -> None:
        self.plan(state["anchor"], state["dt"])
        self._taken = state["taken"]

    def advance(self, history: History, limit: float, log: list[Step]) -> None:
        taken, dt = self._taken + 1, self.dt
        t = self._anchor + (math.fsum(self._lengths[:taken]) if self._listed else taken * dt)
        shortened = not reaches(limit, t, dt)
        if reaches(t, limit, dt):
            t = limit
        if shortened or not reaches(t - dt, history.t, dt):
            dt = t - history.t
        if t == history.t:
            raise ValueError(f"dt = {self.dt:g} is too small to advance the time {t:g}")

        started_lately = any(step.substeps > 1 for step in log[-_FADING_STEPS:])
        log.append(self._step(history, t, dt, started_lately))
        if not shortened:
            self._taken = taken
        elif not self._listed:
            self.plan(t, self.dt)

    def _step(self, history: History, t: float, dt: float, started_lately: bool) -> Step:
        if not any(level.substep for level in history.levels):
            history.drop_sliver(dt)
        ends = [level.t for level in history.levels if not level.substep]
        if len(ends) > 1 and dt > _LEAP[self.order] * (ends[0] - ends[1]):
            history.restart()
            del ends[1:]

        starting = len(ends) < self.order
        substeps = self._substeps(ends, dt) if starting else [(1.0, 1.0, self._stable_order(history, dt))]
        fading = self.order in _START_UP_ORDERS and (starting or started_lately)
        lasting = 8 * _FADING_STEPS**-self.order if fading else math.inf
        reports = []
        for end, length, order in substeps:
            at, h = t - (1 - end) * dt if end > 0.5 else ends[0] + end * dt, length * dt
            if at <= history.t:  # too short for the clock to tell
                continue
            order = min(order, len(history.levels))
            levels = (
                history.nearest([history.t - lag * h for lag in range(order)])
                if starting
                else history.levels[:order]
            )
            solution = self._scheme.solve(Formula.through(levels, at, h), history, self.order, dt, lasting=lasting)
            self._scheme.accept(solution, history, substep=end < 1)
            reports.append(solution.report)
        if len(ends) + 1 >= self.order:
            history.trim(self.order)
        return summarize(t, dt, history.levels[0].order, reports)

    def _substeps(self, ends: list[float], dt: float) -> Substeps:
        taken, elapsed = len(ends) - 1, ends[0] - ends[-1]
        if reaches(ends[0], ends[-1] + taken * dt, dt):
            return start_up(self.order)[taken]
        # The earlier steps were shorter than this one, and a formula must not reach back beyond the start.
        count = 2 ** math.ceil(math.log2((self.order - 1) * dt / elapsed))
        return [(index / count, 1 / count, self.order) for index in range(1, count + 1)]

    def _stable_order(self, history: History, dt: float) -> int:
        """The full order, unless the steps have been growing faster than it tolerates."""
        steps = [dt, *history.spacings[: self.order]]
        ratios = [new / old for new, old in zip(steps, steps[1:], strict=False)]
        if len(ratios) < self.order:
            return self.order
        growth = math.prod(ratios) ** (1 / len(ratios)) if min(ratios) > 1 + 1e-6 else 1.0
        return max(order for order in range(1, self.order + 1) if growth < bdf.STABLE_GROWTH[order])
