"""The record of a step."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from biotfd.solver.report import Report, total


@dataclass(frozen=True, slots=True)
class Step:
    """One row of `BDFStepper.log`.

    Attributes:
        t: The time at the end of the step.
        dt: Its length.
        order: Its BDF order.
        sweeps: Outer iterations. For a splitting, each is one flow and one mechanics solve. Late in a long
            run there may be none.
        contraction: The observed ratio of two successive increments; NaN after a single sweep.
        first_increment: The size of the first sweep's increment, in the norm of the stopping criterion, or NaN.
        tolerance: The bound on the last increment, in that norm.
        flow_iterations: Iterations of the flow block's solver, over all sweeps.
        mechanics_iterations: The same for the mechanics block.
        substeps: The implicit solves in the step; more than one during a start-up, and where steps grow fast.
        error: The estimated relative local error, under error control.
        accepted: False for a step that error control rejected.
        nonlinear_iterations: Newton's or Picard's iterations; 0 for a linear problem.
    """

    t: float
    dt: float
    order: int
    sweeps: int
    contraction: float
    first_increment: float
    tolerance: float
    flow_iterations: int
    mechanics_iterations: int
    substeps: int
    error: float
    accepted: bool
    nonlinear_iterations: int = 0


def summarize(
    t: float, dt: float, order: int, reports: Sequence[Report], error: float = math.nan, accepted: bool = True
) -> Step:
    return Step(
        t=float(t),
        dt=float(dt),
        order=order,
        **vars(total(reports)),
        substeps=len(reports),
        error=float(error),
        accepted=accepted,
    )


def as_table(steps: Sequence[Step]) -> pd.DataFrame:
    types = {field.name: field.type for field in dataclasses.fields(Step)}
    return pd.DataFrame(
        {name: pd.Series([getattr(step, name) for step in steps], dtype=types[name]) for name in types}
    )
