"""The limit of long times."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from biotfd.adjoint.annotation import hidden
from biotfd.adjoint.levels import TapedLevel
from biotfd.adjoint.steps import Equation
from biotfd.errors import ConvergenceError
from biotfd.problems.transient import TransientProblem
from biotfd.running.run import Run
from biotfd.running.stepper import BDFStepper
from biotfd.solver.stages import Stage
from biotfd.solver.stopping import Goal
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.history import History, Level
from biotfd.stepping.integrator import Integrator
from biotfd.stepping.jumps import Standstill
from biotfd.stepping.scheme import Scheme
from biotfd.system import clock

# The step, in times that the slowest cell or tight pocket takes to drain. A body takes longer, but not this much.
_FOREVER = 1e22
# The way to the limit is followed to this accuracy, and until it changes by less while the time grows tenfold.
_ROUGHLY = 1e-2
# The accuracy where the way decides the limit, as when a valve shuts.
_CLOSELY = 1e-6
# The least share of the whole change against which the errors of a nonlinear problem count on that way.
_FAINT = 1e-4
# The round-off of a step, over its length times the fastest rate of decay.
_NOISE = 1e-13
_MOST_STEPS = 2000
_MOST_LONG_STEPS = 40
# The relative change in a long step that counts as none: usually the first, and under round-off up to the second.
_SETTLED = (1e-10, 1e-7)
# A field that was steady from the start is taken to have changed by this share of its size.
_LEAST_CHANGE = 1e-6
# A change that stays level over so many growing steps is round-off.
_PLATEAU = 8
# Each long step leaves under a hundredth of what a derivative lacks.
_REPEATS = 4


def steady_state(
    problem: TransientProblem,
    *,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
) -> None:
    """Set the fields to the limit of long times under the present loads. A sealed part keeps its fluid.

    Args:
        problem: The problem. Its present fields are where the way to the limit starts.
        solver_parameters: PETSc and ``biot_`` options, as for `BDFStepper`.
        options_prefix: Their prefix on the command line.
    """
    if isinstance(problem, TransientProblem) and problem.current.replaying:
        return
    options: dict[str, Any] = {"solver_parameters": solver_parameters, "options_prefix": options_prefix}
    t = float(problem.time)
    run = BDFStepper(problem, 2, 1.0, rtol=_ROUGHLY, **options).course
    scheme = run.scheme
    (start,) = run.history.levels
    scheme.jumps = Standstill(t)

    def level_of(stored: TapedLevel) -> Level:
        return scheme.levels.new(t, scheme.unknowns.gather(stored.state), stored.content)

    def again(stored: list[TapedLevel]) -> Level:
        return _limit(run, level_of(stored[0]))

    with hidden():
        limit = _limit(run, start)
        equation = Equation(t, scheme.solver.matrix.h, np.ones(1), again)
        run.tape.solved(limit, [start], equation)
        # After a step that is merely long, the derivative needs more such steps to reach its own limit.
        for _ in range(0 if scheme.system.has_energy else _REPEATS):
            earlier = limit
            limit = scheme.levels.new(t, earlier.state_vector, earlier.content_vector)
            run.tape.solved(
                limit, [earlier], dataclasses.replace(equation, solve=lambda stored: level_of(stored[0]))
            )
        problem.solution.assign(limit.state)
        run.tape.shown([limit], np.ones(1))
    problem.current.updated(t, run.changes.solved_with)


def _limit(run: Run, start: Level) -> Level:
    scheme = run.scheme
    system = scheme.system
    with clock.borrowed(system.time):
        scheme.stages.read_at(start.state_vector)  # a replay has other values
        scheme.stages.set_step(scheme.solver.matrix.h)
        history = History([start])
        if system.nonlinear or not system.has_energy:
            history = _approach(run, start)
        if system.nonlinear and _has_shut_in(scheme, start, history.levels[0]):
            history = _retraced(scheme, start, history.t)
        state = history.levels[0].state_vector
        content = history.levels[0].content_vector
        _refuse_filling(scheme)
        if system.has_energy:
            state = _euler_step(scheme, state, content, _FOREVER * _slowest(scheme, state), start.t)[0]
        else:
            state = _settled(scheme, state, content, history.t, start.t)
        return scheme.levels.new(start.t, state, scheme.stages.content(state))


def _euler_step(
    scheme: Scheme, state: np.ndarray, content: np.ndarray, h: float, t: float
) -> tuple[np.ndarray, np.ndarray]:
    """The state and the content after one long step."""

    def aim(stage: Stage) -> tuple[Goal, list[np.ndarray]]:
        own = state[stage.of_state]
        return Goal.within(1e-9, stage.solver.admissible(own), stage.operator.content), [own]

    return scheme.stages.solve(aim, state, h, content, t)[:2]


def _settled(scheme: Scheme, state: np.ndarray, content: np.ndarray, elapsed: float, t: float) -> np.ndarray:
    """Pseudo-transient continuation, with steps no longer than it takes.

    A system may conserve something, as a reaction does its atoms. The round-off of one endless step would lose it.
    """
    h = 10 * elapsed
    changes = [math.inf]
    for _ in range(_MOST_LONG_STEPS):
        before = state
        try:
            state, content = _euler_step(scheme, state, content, h, t)
        except ConvergenceError as error:  # the Jacobian may be singular in the limit, as at a double root
            if changes[-1] > _FAINT:
                raise _not_found(h, error.cause) from None
            return _uncertain(state, changes[-1])
        changes.append(change := scheme.norm.distances(state, before[None], _LEAST_CHANGE)[0])
        round_off = 0.1 * _NOISE * h * scheme.stages.fastest_rate
        if change <= np.clip(round_off, *_SETTLED):
            return state
        # A drift grows with the step, and round-off does not.
        if (noise := max(changes[-_PLATEAU:])) <= min(round_off, 100 * np.median(changes[-_PLATEAU:]), _ROUGHLY):
            return _uncertain(state, noise)
        if change > changes[-2] / 10:
            h *= 10
    raise _not_found(h, f"the fields still change by {change:.2g}")


def _uncertain(state: np.ndarray, share: float) -> np.ndarray:
    warnings.warn(f"round-off leaves the steady state uncertain by about {share:.1g} of its change", stacklevel=6)
    return state


def _not_found(elapsed: float, cause: str) -> ConvergenceError:
    return ConvergenceError(
        f"no steady state was found. Under the present loads, after a time of {elapsed:.4g}: {cause}"
    )


def _slowest(scheme: Scheme, state: np.ndarray) -> float:
    return 1 / scheme.stages.slowest_rate(state)


def _refuse_filling(scheme: Scheme) -> None:
    if (inflows := scheme.stages.inflows()).any():
        raise ValueError(
            "there is no steady state: a part that no fluid can leave has a net source of "
            f"{max(inflows, key=abs):.4g}. Give it a Pressure or Robin boundary, or a Compartment with a resistance"
            + ("" if scheme.system.has_energy else "; or, if that is heat or a solute, a way out")
        )


def _has_shut_in(scheme: Scheme, start: Level, end: Level) -> bool:
    """Whether a part that is sealed at the end has lost or gained fluid. How much then depends on the way."""
    contents = scheme.levels.contents([start, end])
    for stage in scheme.stages:
        before, after = contents[:, stage.of_content]
        sealed = stage.matrix.sealed
        noticeable = _CLOSELY * sealed.net(abs(after - before) + _FAINT * abs(before))
        if (abs(sealed.net(after - before)) > noticeable).any():
            return True
    return False


def _retraced(scheme: Scheme, start: Level, until: float) -> History:
    """The history of a close run over the same time."""
    steps = AdaptiveSteps(scheme, 4, 1 / scheme.stages.fastest_rate, _CLOSELY, math.inf)
    integrator = Integrator(scheme, steps, History([dataclasses.replace(start, t=0.0)]))
    while not integrator.at(until):
        if len(integrator.log) > _MOST_STEPS:
            raise _not_found(integrator.t, "the fields still change")
        integrator.advance(until)
    return integrator.history


def _approach(run: Run, start: Level) -> History:
    """The history of a rough run toward the limit, since there may be several steady states, and unstable ones."""
    scheme = run.scheme
    steps = copy.copy(run.steps)
    history = History([dataclasses.replace(start, t=0.0)])
    steps.plan(0, 1 / scheme.stages.fastest_rate)
    state = start.state_vector
    forever = _FOREVER * _slowest(scheme, state)
    decades = _Decades(scheme, state)
    try:
        for _ in range(_MOST_STEPS):
            steps.advance(history, math.inf, [])
            state = history.levels[0].state_vector
            if decades.note(history.t, state):
                steps.forget_errors()
                if history.t > 10 * _slowest(scheme, state) and decades.are_calm():
                    return history
                if history.t > forever:
                    break
        cause = "the fields still change"
    except ConvergenceError as error:
        cause = error.cause  # its remedy is about steps, which the user does not choose here
    finally:
        decades.measure_from_start()
    _refuse_filling(scheme)
    raise _not_found(history.t, cause)


class _Decades:
    """How much the fields change while the time grows tenfold, beside how much they have changed in all."""

    def __init__(self, scheme: Scheme, start: np.ndarray) -> None:
        self._scheme = scheme
        self._start = self._last = start
        self._t = 0.0
        self._peaks = 0 * scheme.norm.peaks
        self._changes: list[float] = []

    def note(self, t: float, state: np.ndarray) -> bool:
        """Returns whether a decade has ended."""
        if t < 10 * self._t:
            return False
        scheme = self._scheme
        self.measure_from_start()
        scheme.norm.remember(state)
        self._peaks = scheme.norm.peaks
        self._changes.append(scheme.norm.distances(state, self._last[None], _LEAST_CHANGE)[0])
        self._t = t
        self._last = state
        if scheme.system.nonlinear:  # long steps would damp a small disturbance that grows, unless they resolve it
            scheme.measure_from(state)
            faint = np.clip(_NOISE * t * scheme.stages.fastest_rate, _FAINT, 1) * self._peaks
            # A new origin has another round-off, which a field that stands still would take for a jump.
            sizes = np.nan_to_num(scheme.norm.error_weights(state)[1], posinf=0)
            scheme.norm.peaks = np.maximum(faint, _ROUGHLY * _LEAST_CHANGE * sizes)
        return True

    def measure_from_start(self) -> None:
        self._scheme.measure_from(self._start)
        self._scheme.norm.peaks = self._peaks

    def are_calm(self) -> bool:
        """A slow drift grows tenfold in each decade. It may open a valve, or lead away from an unstable state."""
        if not self._scheme.system.nonlinear:
            return self._changes[-1] < _ROUGHLY
        last = np.maximum(self._changes[-3:], _SETTLED[0])
        steady = len(last) == 3 and last.max() < _ROUGHLY and (last[1:] < 3 * last[:-1]).all()
        return bool(steady) and not self._scheme.stages.inflows().any()
