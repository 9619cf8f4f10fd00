"""The limit of long times."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from biotfd.adjoint.annotation import hidden
from biotfd.adjoint.levels import Stored
from biotfd.adjoint.steps import Equation
from biotfd.errors import ConvergenceError
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.running.run import Run
from biotfd.running.stepper import BDFStepper
from biotfd.solver.stopping import Goal
from biotfd.stepping.history import History, Level
from biotfd.stepping.jumps import Standstill
from biotfd.stepping.scheme import Scheme
from biotfd.system import clock

# The step, in times that the slowest cell takes to drain. A whole body takes longer, but not by this much.
_FOREVER = 1e22
# Nonlinear flow is followed to this accuracy, and until it changes by less while the time grows tenfold.
_ROUGHLY = 1e-2
_MOST_STEPS = 2000


def steady_state(
    problem: EllipticParabolicProblem,
    *,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
) -> None:
    """Set the fields to the limit of long times under the present loads. A sealed part keeps its fluid.

    The options are those of `BDFStepper`.
    """
    options: dict[str, Any] = {"solver_parameters": solver_parameters, "options_prefix": options_prefix}
    t = float(problem.time)
    run = BDFStepper(problem, 2, 1.0, rtol=_ROUGHLY, **options).course
    scheme = run.scheme
    (start,) = run.history.levels
    scheme.jumps = Standstill(t)

    def again(stored: list[Stored]) -> Level:
        return _limit(run, scheme.levels.new(t, scheme.unknowns.gather(stored[0].state), stored[0].content))

    with hidden():
        limit = _limit(run, start)
        run.tape.solved(limit, [start], Equation(t, scheme.solver.matrix.h, np.ones(1), again))
        problem.solution.assign(limit.state)
        run.tape.shown([limit], np.ones(1))
    problem.show(t)


def _limit(run: Run, start: Level) -> Level:
    scheme = run.scheme
    t = start.t
    with clock.borrowed(run.problem.time):
        levels = _approach(run, start).levels[:1] if scheme.forms.nonlinear else [start]
        (state,) = scheme.levels.states(levels)
        (content,) = scheme.levels.contents(levels)
        _refuse_filling(scheme)
        scheme.solver.update(h := _FOREVER * _slowest_cell(scheme))
        settled = scheme.settle(long_step_goal(scheme, scheme.admissible(state), 1e-9), [state], h, content, t)[0]
    return scheme.levels.new(t, settled, scheme.residual.content(settled))


def _slowest_cell(scheme: Scheme) -> float:
    return 1 / min(scheme.solver.matrix.weights.rates, default=1.0)


def _refuse_filling(scheme: Scheme) -> None:
    if (inflows := scheme.solver.matrix.sealed.inflows()).any():
        raise ValueError(
            "there is no steady state: a part that no fluid can leave has a net source of "
            f"{max(inflows, key=abs):.4g}. Give it a Pressure or Robin boundary, or a Compartment with a resistance"
        )


def _approach(run: Run, start: Level) -> History:
    """Nonlinear flow can have several steady states, and unstable ones. So the way there is followed."""
    scheme = run.scheme
    steps = copy.copy(run.steps)
    weights = run.scheme.solver.matrix.weights
    history = History([dataclasses.replace(start, t=0.0)])
    steps.plan(0, 1 / max(weights.rates, default=1.0))
    then = 0.0
    earlier = scheme.levels.states(history.levels)
    try:
        for _ in range(_MOST_STEPS):
            steps.advance(history, math.inf, [])
            if history.t >= 10 * then:
                now = scheme.levels.states(history.levels[:1])
                age = history.t / _slowest_cell(scheme)
                if age > 10 and scheme.norm.distances(now[0], earlier)[0] < _ROUGHLY:
                    return history
                if age > _FOREVER:
                    break
                then = history.t
                earlier = now
        cause = "the fields still change"
    except ConvergenceError as error:
        cause = str(error)
    _refuse_filling(scheme)
    raise ConvergenceError(
        f"no steady state was found. Under the present loads, after a time of {history.t:.4g}: {cause}"
    )


def long_step_goal(scheme: Scheme, guess: np.ndarray, error: float) -> Goal:
    """Balances the splitting against a given relative error."""
    content = scheme.residual.content
    return Goal(guess, guess, 1, content(guess), content, weigh=lambda _: error, paper_scale=error)
