"""The limit of long times."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from biotfd.errors import ConvergenceError
from biotfd.problem import EllipticParabolicProblem
from biotfd.splitting.stopping import Goal
from biotfd.stepping import clock
from biotfd.stepping.history import History
from biotfd.stepping.jumps import Standstill
from biotfd.stepping.run import Run
from biotfd.stepping.scheme import Scheme
from biotfd.stepping.stepper import BDFStepper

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
    t, nonlinear = float(problem.time), problem.forms().nonlinear
    options: dict[str, Any] = {"solver_parameters": solver_parameters, "options_prefix": options_prefix}
    stepper = BDFStepper(problem, 2, 1.0, rtol=_ROUGHLY, **options)
    scheme, levels = stepper.scheme, stepper.course.history.levels
    scheme.jumps = Standstill(t)
    with clock.borrowed(problem.time):
        if nonlinear:
            levels = _approach(stepper.course).levels
        (state,), (content,) = scheme.levels.states(levels[:1]), scheme.levels.contents(levels[:1])
        _refuse_filling(scheme)
        h = _FOREVER * _slowest_cell(scheme)
        scheme.solver.update(h)
        settled = scheme.settle(long_step_goal(scheme, scheme.admissible(state), 1e-9), [state], h, content, t)[0]
    scheme.unknowns.scatter(settled, problem.solution)
    problem.show(t)


def _slowest_cell(scheme: Scheme) -> float:
    return 1 / min(scheme.solver.matrix.weights.rates, default=1.0)


def _refuse_filling(scheme: Scheme) -> None:
    if (inflows := scheme.solver.matrix.sealed.inflows()).any():
        raise ValueError(
            "there is no steady state: a part that no fluid can leave has a net source of "
            f"{max(inflows, key=abs):.4g}. Give it a Pressure or Robin boundary, or a Compartment with a resistance"
        )


def _approach(run: Run) -> History:
    """Nonlinear flow can have several steady states, and unstable ones. So the way there is followed."""
    scheme, steps, weights = run.scheme, run.steps, run.scheme.solver.matrix.weights
    history = History([dataclasses.replace(run.history.levels[0], t=0.0)])
    steps.plan(0, 1 / max(weights.rates, default=1.0))
    then, earlier = 0.0, scheme.levels.states(history.levels)
    try:
        for _ in range(_MOST_STEPS):
            steps.advance(history, math.inf, [])
            if history.t >= 10 * then:
                now, age = scheme.levels.states(history.levels[:1]), history.t / _slowest_cell(scheme)
                if age > 10 and scheme.norm.distances(now[0], earlier)[0] < _ROUGHLY:
                    return history
                if age > _FOREVER:
                    break
                then, earlier = history.t, now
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
