"""Load stepping, for a step that is too large for Newton's method and cannot be shortened.

The state w₀ before the step solves R(w) = (1 - s) R(w₀) for s = 0, and the root is followed from there to s = 1
(the Newton homotopy; Allgower and Georg 1990, chapter 11). Boundary values go the same share s of their way.
"""

import math
from collections.abc import Callable

import numpy as np

from biotfd.solver.report import Report, SplittingError, total

#: A state, the content that is left to carry, and the cost.
Root = tuple[np.ndarray, np.ndarray | float, Report]

_FIRST = 1 / 4
_SMALLEST = 1 / 1024
# An increment that takes no more iterations than this is doubled.
_EASY = 8
_MOST_SOLVES = 100
# A root that moves this much faster than in the last increment may lie on another branch, as if turned inside out.
_JUMP = 4
# A shorter step may still help, if the first one under error control is far too long.
_RETRIES = 8
_REMEDY = "Lower the load, or prescribe a displacement or a volume in its place"


def by_increments(
    solve: Callable[[np.ndarray, float], Root], start: np.ndarray, size: Callable[[np.ndarray], float]
) -> Root:
    """The root for s = 1. `solve` finds that for any s, from a first guess, and `size` measures a change."""
    reports: list[Report] = []
    reached = 0.0
    increment = _FIRST
    last = None
    slope = math.inf
    for _ in range(_MOST_SOLVES):
        share = min(reached + increment, 1)
        try:
            state, left_over, report = solve(start, share)
            if (new_slope := size(state - start) / (share - reached)) > _JUMP * slope:
                raise SplittingError("the solid has lost its stability, and snaps through", report, 0, _REMEDY)
        except SplittingError as failure:
            last = failure
            reports += filter(None, [failure.report])
            if (increment := (share - reached) / 4) < _SMALLEST:
                break
            continue
        reports.append(report)
        if share == 1:
            return state, left_over, total(reports)
        start = state
        slope = new_slope or math.inf
        reached = share
        increment *= 2 if report.nonlinear_iterations <= _EASY else 1
    cause = last or SplittingError("the nonlinear solve failed")
    raise SplittingError(
        f"{cause.cause}, when {reached:.0%} of that step's load was on", total(reports), _RETRIES, cause.remedy
    )
