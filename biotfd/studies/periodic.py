"""The cycle that repeats itself under periodic loads."""

import copy
import dataclasses
import math

import numpy as np

from biotfd.adjoint.annotation import paused
from biotfd.errors import ConvergenceError, positive_number
from biotfd.parallel import length
from biotfd.running.run import Run
from biotfd.running.stepper import BDFStepper
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.aliasing import PROBES, data_at
from biotfd.stepping.bdf import reaches
from biotfd.stepping.fixed import FixedSteps
from biotfd.stepping.history import History
from biotfd.studies.acceleration import Anderson, SlowModes

_MOST_CYCLES = 60


def periodic_state(stepper: BDFStepper, period: float, rtol: float = 1e-6) -> int:
    """Leave the stepper at the start of a cycle that repeats itself, history included.

    Its time and its log stay as they are. From then on, it keeps the splitting error below `rtol`.

    Args:
        stepper: Its steps make the cycle. Under error control, equal steps that meet its own ``rtol`` do.
        period: That of all loads and coefficients, from the stepper's time on.
        rtol: The distance from the repeating cycle, relative to how much each field has changed.

    Returns:
        The number of cycles computed.
    """
    if not isinstance(stepper, BDFStepper):
        raise TypeError(f"periodic_state needs a BDFStepper, not {stepper!r}")
    period = positive_number("period", period)
    rtol = positive_number("rtol", rtol)
    run = stepper.course
    if run.script.replaying:
        return 0
    if not 1e-12 <= rtol < 1:
        raise ValueError(f"rtol must lie between 1e-12 and 1, not {rtol:g}")
    if not reaches(run.steps.end, stepper.t + period, stepper.dt):
        raise ValueError(f"the steps given in dt end at t = {run.steps.end:g}, before the period does")
    run.follow_user()
    scheme = run.scheme
    history = run.next_history()
    steps = run.steps
    log = run.log
    cycles = _Cycles(run, period, rtol)
    run.log = []
    ceiling = scheme.ceiling
    before = history.levels
    latest = scheme.latest
    try:
        with paused():
            cycles.refuse_aperiodic_data()
            scheme.ceiling = min(rtol, ceiling)
            if isinstance(steps, FixedSteps):
                steps = steps.from_here(run.t)
                history = cycles.converge(history, steps)
            else:
                history, steps = cycles.converge_under_error_control(history, steps)
        ceiling = scheme.ceiling
        latest = scheme.latest
        run.tape.cannot_follow(
            history.levels,
            before,
            list(run.problem.sources_of_results()),
            "periodic_state is not differentiated; step through the cycles",
        )
    finally:
        run.history = history
        run.steps = steps
        run.log = log
        scheme.latest = latest
        scheme.ceiling = ceiling
        run.show()
    return cycles.count


class _Cycles:
    """Runs cycles from the run's time, and counts them."""

    def __init__(self, run: Run, period: float, rtol: float) -> None:
        self._run = run
        self._scheme = run.scheme
        self._start = run.t
        self._period = period
        self._rtol = rtol
        self.count = 0

    def refuse_aperiodic_data(self) -> None:
        scheme = self._scheme
        comm = self._scheme.unknowns.comm
        period = self._period
        # Not a state at rest, in which the coefficients would not show.
        state = self._run.changes.state + 1e-3 * (self._run.changes.state + 1) * np.sin(
            np.arange(scheme.unknowns.size)
        )
        scheme.solver.linear.update(period)
        first = None
        misses = []
        swings = []
        for t in self._start + PROBES * period:
            later, now = (data_at(scheme, state, period, at) for at in (t + period, t))
            first = now if first is None else first
            misses.append(length(comm, later - now))
            swings.append(self._rtol * length(comm, now - first) + 1e-12 * length(comm, now))
        if max(misses) > max(swings):
            t = self._start + PROBES[np.argmax(misses)] * period
            raise ValueError(
                f"there is no periodic state: a load or a coefficient at t = {t:.6g} differs from that at "
                f"t = {t + period:.6g}, one period later"
            )

    def _cycle(self, history: History, steps: FixedSteps | AdaptiveSteps, slow: SlowModes | None = None) -> History:
        """The history one period later, moved back in time."""
        run = self._run
        end = self._start + self._period
        run.history = history
        run.steps = copy.copy(steps)
        run.log = []
        while not run.at(end):
            run.advance(end)
            if slow:
                slow.note(run.history.levels[0])
        self.count += 1
        levels = run.next_history().levels
        return History([dataclasses.replace(level, t=self._start + (level.t - run.t)) for level in levels])

    def converge(self, history: History, steps: FixedSteps) -> History:
        """Anderson's method on the map from one cycle's history to the next, with the slow modes corrected."""
        scheme = self._scheme
        size = scheme.unknowns.size
        slow = SlowModes(scheme, self._period, self._rtol)
        anderson = Anderson(scheme)
        for _ in range(_MOST_CYCLES):
            try:
                after = self._cycle(history, steps, slow)
            except ConvergenceError:
                slow.refuse_filling()
                raise
            comparable = len(after.levels) == len(history.levels) and np.allclose(
                after.spacings, history.spacings, atol=0
            )
            old, new = (
                np.hstack([scheme.levels.states(each), scheme.levels.contents(each)])
                for each in (history.levels[:1], after.levels)
            )
            new += slow.leap(old[0], new[0], comparable)
            distance = scheme.norm.distances(new[0, :size], old[:, :size])[0]
            if not comparable:
                anderson = Anderson(scheme)
            elif distance > self._rtol:
                new = anderson.combined(new, (new[0] - old[0])[:size], distance)
            pairs = zip(after.levels, new, strict=True)
            history = History(
                [scheme.levels.new(at.t, row[:size], row[size:], at.order, at.substep) for at, row in pairs]
            )
            if comparable and distance <= self._rtol:
                return history
        raise ConvergenceError(
            f"no periodic state was found in {_MOST_CYCLES} cycles: the last one was still {distance:.2g} from it. "
            "The solution may grow from cycle to cycle, or rtol may be below the round-off"
        )

    def converge_under_error_control(self, history: History, steps: AdaptiveSteps) -> tuple[History, AdaptiveSteps]:
        """Steps that differ from cycle to cycle would keep it from repeating. So error control only judges."""
        scheme = self._scheme
        run = self._run
        self._cycle(history, steps)
        count = 2 ** math.ceil(math.log2(max(sum(step.accepted for step in run.log), 16) / 2))
        for _ in range(8):
            dt = self._period / count
            history = self.converge(history, FixedSteps(scheme, steps.order, self._start, dt))
            judge = steps.going_on(dt)
            start, end = scheme.levels.states([history.levels[0], self._cycle(history, judge).levels[0]])
            if scheme.norm.distances(start, end[None])[0] <= 2 * max(steps.rtol, self._rtol):
                return history, judge
            count *= 2
        raise ConvergenceError(f"not even {count // 2} equal steps a cycle met the stepper's rtol")
