"""Step sizes and starting values, in the forms that users give them."""

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
import ufl

from biotfd.adjoint.annotation import hidden
from biotfd.errors import positive_number
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.problems.transient import TransientProblem


def checked_steps(dt: Any, adaptive: bool) -> float | list[float]:
    if not isinstance(dt, list | tuple | pd.Series) and not (isinstance(dt, np.ndarray) and dt.ndim):
        return positive_number("dt", dt[()] if isinstance(dt, np.ndarray) else dt)
    if adaptive:
        raise ValueError("with rtol, dt is the first step and cannot be a sequence")
    if not len(dt):
        raise ValueError("dt is an empty sequence")
    return [positive_number("every step in dt", length) for length in dt]


def starting_states(
    problem: TransientProblem, given: Any, order: int, start: float, lengths: list[float]
) -> list[tuple[float, fd.Function]]:
    """The times and states of `starting_values`. The problem is left as it was."""
    if given is None:
        return []
    if isinstance(given, ufl.classes.Expr) or not (callable(given) or len(given) == order):
        raise ValueError(f"starting_values must be a function of t, or {order} states for order {order}")
    if len(lengths) < order:
        raise ValueError(f"dt must hold the {order - 1} steps between the starting_values, and at least one more")
    states = []
    initial = problem.solution.copy(deepcopy=True)
    try:
        for index in range(order):
            t = start + math.fsum(lengths[:index])
            with hidden():
                problem.time.assign(t)
            state = given(t) if callable(given) else given[index]
            if isinstance(state, fd.Function) and state.function_space() == problem.solution.function_space():
                problem.solution.assign(initial if state is problem.solution else state)
            else:
                problem.set_state(*_values_of(state, problem))
            states.append((t, problem.solution.copy(deepcopy=True)))
    finally:
        with hidden():
            problem.time.assign(start)
        problem.solution.assign(initial)
    return states


def _values_of(state: Any, problem: TransientProblem) -> Sequence[Any]:
    """The arguments of `set_state`."""
    paper = isinstance(problem, EllipticParabolicProblem)
    count = len(problem.solution.subfunctions)
    if isinstance(problem, EllipticParabolicProblem):
        if count > len(problem.u.subfunctions) + len(problem.p.subfunctions):
            raise TypeError(
                "with solutes or heat, each of the starting_values must be a Function like problem.solution"
            )
        count = 2
    if isinstance(state, tuple | list) and len(state) == count:
        return state
    if count == 1:
        return [state]
    kind = "a pair (u, p)" if paper else f"a tuple of {count} expressions, one for each field"
    raise TypeError(f"each of the starting_values must be {kind}, or a Function like problem.solution")
