"""The cycle that repeats itself under periodic loads."""

import math

import numpy as np

from biotfd.adjoint.annotation import hidden, paused, recording
from biotfd.errors import ConvergenceError, positive_number
from biotfd.running.run import Run
from biotfd.running.stepper import BDFStepper
from biotfd.solver.stages import Stage
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.aliasing import PROBES, data_at
from biotfd.stepping.bdf import reaches
from biotfd.stepping.cycle import Cycle
from biotfd.stepping.fixed import FixedSteps
from biotfd.stepping.history import History
from biotfd.studies.acceleration import Anderson, SlowModes

_MOST_CYCLES = 60
# The distance from the cycle that a recorded search aims for. More would be noise to a Taylor test.
_TAPED = 1e-9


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
    taping = recording()
    cycles = _Cycles(run, period, rtol, min(rtol, _TAPED) if taping else rtol)
    try:
        with scheme.undone_on_failure(), paused():
            cycles.refuse_aperiodic_data(run.changes.state)
            if isinstance(steps, FixedSteps):
                cycles.steps = steps.from_here(run.t)
                steps = steps.from_here(run.t)  # the user may change these, and a replay must not see that
                periodic = cycles.converge(history)
            else:
                periodic, steps = cycles.converge_under_error_control(history, steps)
                if taping:  # a replay has the equal steps alone
                    periodic = cycles.converge(history)
        if taping:
            periodic = _on_tape(run, cycles, history, periodic)
        run.history = periodic
        run.steps = steps
        run.stepped()
        scheme.ceiling = min(rtol, scheme.ceiling)
    finally:
        run.show()
    return cycles.count


@hidden()
def _on_tape(run: Run, cycles: "_Cycles", start: History, periodic: History) -> History:
    """Records the search as one block. Ordinary steps follow it, so that all results are read from those."""
    run.tape.repeated(periodic, start, cycles)
    found = {level.lease for level in periodic.levels}
    with run.tape.solving():
        periodic = cycles.cycle(periodic).end
        while any(level.lease in found for level in [*periodic.levels, *run.scheme.latest.formula.levels]):  # type: ignore[union-attr]
            periodic = cycles.cycle(periodic).end
    return periodic


class _Cycles:
    """Runs cycles from the run's time, and counts them.

    Attributes:
        steps: The steps of a cycle.
    """

    steps: FixedSteps

    def __init__(self, run: Run, period: float, rtol: float, aim: float) -> None:
        """The cycles go on from `rtol` to `aim` for as long as they get nearer."""
        self._scheme = run.scheme
        self._start = run.t
        self.period = period
        self._rtol = rtol
        self._aim = aim
        self.count = 0

    def refuse_aperiodic_data(self, state: np.ndarray) -> None:
        scheme = self._scheme
        size = scheme.stages.lengths
        period = self.period
        # Not a state at rest, in which the coefficients would not show.
        state = state + 1e-3 * (state + 1) * np.sin(np.arange(scheme.unknowns.size))
        scheme.stages.set_step(period)
        first = None
        misses = []
        swings = []
        for t in self._start + PROBES * period:
            later, now = (data_at(scheme, state, period, at) for at in (t + period, t))
            first = now if first is None else first
            misses.append(size(later - now))
            swings.append(self._rtol * size(now - first) + 1e-12 * size(now))
        for stage in np.flatnonzero(np.max(misses, axis=0) > np.max(swings, axis=0)):
            t = self._start + PROBES[np.argmax(misses, axis=0)[stage]] * period
            raise ValueError(
                f"there is no periodic state: a load or a coefficient at t = {t:.6g} differs from that at "
                f"t = {t + period:.6g}, one period later"
            )

    def cycle(self, history: History, steps: AdaptiveSteps | None = None, *, keep: bool = False) -> Cycle:
        self.count += 1
        with self._scheme.capped(self._aim):
            return Cycle(self._scheme, steps or self.steps, history, self.period, keep=keep)

    def converge(self, history: History) -> History:
        """Stage by stage, since a later one has no cycle before the earlier ones have."""
        for stage in self._scheme.stages:
            if stage.norm.timed.any():
                history = self._converge(history, stage)
        return history

    def _converge(self, history: History, stage: Stage) -> History:
        """Anderson's method on the map from one cycle's history to the next, with the slow modes corrected."""
        scheme = self._scheme
        size = scheme.unknowns.size
        slow = SlowModes(scheme, stage, self.period, self._rtol)
        anderson = Anderson(stage)
        distance = math.inf
        for _ in range(_MOST_CYCLES):
            try:
                cycle = self.cycle(history, keep=slow.sums_flows)
            except ConvergenceError:
                slow.refuse_filling()
                raise
            old = scheme.levels.states(history.levels[:1])
            new = np.hstack([scheme.levels.states(cycle.end.levels), scheme.levels.contents(cycle.end.levels)])
            if (leap := slow.leap(cycle)) is not None:
                new += leap
            comparable = cycle.is_regular and leap is not None
            before = distance
            distance = stage.norm.distances(new[0, :size][stage.of_state], old[:, stage.of_state])[0]
            found = comparable and (distance <= self._aim or before <= distance <= self._rtol)
            if not comparable:
                anderson = Anderson(stage)
            elif not found:
                new = anderson.combined(new, new[0, :size] - old[0], distance)
            pairs = zip(cycle.end.levels, new, strict=True)
            history = History(
                [scheme.levels.new(at.t, row[:size], row[size:], at.order, at.substep) for at, row in pairs]
            )
            if found:
                return history
        raise ConvergenceError(
            f"no periodic state was found in {_MOST_CYCLES} cycles: the last one was still {distance:.2g} from it. "
            "The solution may grow from cycle to cycle, or rtol may be below the round-off"
        )

    def converge_under_error_control(self, history: History, steps: AdaptiveSteps) -> tuple[History, AdaptiveSteps]:
        """Steps that differ from cycle to cycle would keep it from repeating. So error control only judges."""
        scheme = self._scheme
        count = 2 ** math.ceil(math.log2(max(self.cycle(history, steps).steps_taken, 16) / 2))
        for _ in range(8):
            self.steps = FixedSteps(scheme, steps.order, self._start, self.period / count)
            history = self.converge(history)
            judge = steps.going_on(self.steps.dt)
            start, end = scheme.levels.states([history.levels[0], self.cycle(history, judge).end.levels[0]])
            if scheme.norm.distances(start, end[None])[0] <= 2 * max(steps.rtol, self._rtol):
                return history, judge
            count *= 2
        raise ConvergenceError(f"not even {count // 2} equal steps a cycle met the stepper's rtol")
