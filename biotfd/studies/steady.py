"""The limit of long times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from biotfd.problem import EllipticParabolicProblem
from biotfd.splitting.stopping import Goal
from biotfd.stepping.scheme import Scheme
from biotfd.stepping.stepper import BDFStepper

# The step, in times that the slowest cell takes to drain. A whole body takes longer, but not by this much.
_FOREVER = 1e22


def steady_state(
    problem: EllipticParabolicProblem,
    *,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
) -> None:
    """Set the fields to the limit of long times under the present loads. A sealed part keeps its fluid.

    The options are those of `BDFStepper`.
    """
    stepper = BDFStepper(problem, 1, 1.0, solver_parameters=solver_parameters, options_prefix=options_prefix)
    scheme, start = stepper.scheme, stepper.course.history.levels
    matrix, (state,), (content,) = scheme.solver.matrix, scheme.levels.states(start), scheme.levels.contents(start)
    if (inflows := matrix.sealed.inflows()).any():
        raise ValueError(
            "there is no steady state: a part that no fluid can leave has a net source of "
            f"{max(inflows, key=abs):.4g}. Give it a Pressure or Robin boundary, or a Compartment with a resistance"
        )
    h = _FOREVER / min(matrix.weights.rates, default=1.0)
    guess = scheme.admissible(state)
    settled = solve_long_step(scheme, guess, scheme.residual(guess, h, content), h, 1e-9)
    scheme.unknowns.scatter(matrix.sealed.conserving(settled, h, content), problem.solution)


def solve_long_step(scheme: Scheme, guess: np.ndarray, residual: np.ndarray, h: float, error: float) -> np.ndarray:
    """With the present data, and the splitting balanced against a given relative error."""
    scheme.solver.update(h)
    goal = Goal(
        guess,
        guess,
        1,
        scheme.residual.content(guess),
        scheme.residual.content,
        weigh=lambda _: error,
        paper_scale=error,
    )
    return scheme.solver.solve(residual, goal, float(scheme.forms.time))[0]
