"""What a solve has cost, or why it has failed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from biotfd.errors import ConvergenceError
from biotfd.solver.stopping import Reason

# How often a shorter step is tried after a failure that a better first guess may cure.
RETRIES = 2


@dataclass(frozen=True)
class Report:
    """The cost of a solve. `Step` says what each entry means."""

    sweeps: int = 0
    contraction: float = math.nan
    first_increment: float = math.nan
    tolerance: float = math.nan
    flow_iterations: int = 0
    mechanics_iterations: int = 0
    nonlinear_iterations: int = 0


def total(reports: Sequence[Report]) -> Report:
    """One report with the summed costs, and otherwise the entries of the last."""
    if len(reports) == 1:
        return reports[0]
    costs = ("sweeps", "flow_iterations", "mechanics_iterations", "nonlinear_iterations")
    sums: dict[str, Any] = {name: sum(getattr(report, name) for report in reports) for name in costs}
    return replace(reports[-1] if reports else Report(), **sums)


class SplittingError(ConvergenceError):
    """A solve that failed, with what it cost, and how many shorter steps are worth a try."""

    def __init__(self, cause: str, report: Report | None = None, retries: int = 0, remedy: str = "") -> None:
        super().__init__(f"{cause}. {remedy}" if remedy else cause)
        self.cause = cause
        self.remedy = remedy
        self.report = report
        self.retries = retries


def name_of(reason: int, reasons: type) -> str:
    """PETSc's word for why a KSP or a SNES has stopped."""
    return next(name for name, code in vars(reasons).items() if code == reason)


def bad_data(t: float) -> SplittingError:
    return SplittingError(
        f"the step to t = {t:.8g} failed before its first sweep, so no contraction was observed: a source, "
        "load or boundary value is NaN or infinite there, or a form is so at the present fields. Check the data; "
        "no -ksp_type can mend this",
        retries=RETRIES,
    )


def failed_sweeps(scheme: str, reason: int, report: Report, t: float, blocks: Sequence[str]) -> SplittingError:
    """The error for a KSP that stopped for this reason. `blocks` are the splits whose solvers have failed."""
    krylov = "-ksp_type fgmres or -biot_splitting coupled"
    if reason == Reason.DIVERGED_MAX_IT and not report.contraction > 1:
        cause = "reached the sweep limit"
        advice = f"a larger -ksp_max_it, {krylov}"
    elif reason == Reason.DIVERGED_PCSETUP_FAILED:
        cause = "met a singular or indefinite matrix, or a block solver that failed"
        if blocks:
            cause += f" (in the split {', '.join(map(repr, blocks))})"
        advice = "-biot_block_solver direct or -biot_splitting coupled, and check the supports and the storage"
    elif reason > 0:
        cause = "stopped without a convergence test, far from the solution"
        advice = "-ksp_type richardson"
    else:
        cause = "gave NaN" if reason == Reason.DIVERGED_NANORINF else "diverged"
        first = "a larger -biot_stabilization" if scheme == "fixed_stress" else "-biot_splitting fixed_stress"
        advice = f"{first}, {krylov}. Fields of your own that act on each other strongly belong in one split"
    observed = "none" if math.isnan(report.contraction) else f"{report.contraction:.4g}"
    return SplittingError(
        f"the {scheme} solve {cause} in the step to t = {t:.8g}, "
        f"after {report.sweeps} sweeps (observed contraction: {observed}). Try {advice}",
        report,
        retries=RETRIES if cause == "reached the sweep limit" else 0,
    )


def failed_whole(reason: int, report: Report, t: float, prefix: str) -> SplittingError:
    """The same for a problem with a single split, which has no sweeps."""
    if reason > 0 or reason == Reason.DIVERGED_PCSETUP_FAILED:
        cause = "met a singular or indefinite block, or a preconditioner that is no solver"
        advice = f"-{prefix}pc_type lu, and check that the equations and boundary conditions determine every field"
    else:
        cause = f"failed after {report.sweeps} iterations ({name_of(reason, Reason)})"
        advice = f"-{prefix}pc_type lu, or a larger -{prefix}ksp_max_it"
    return SplittingError(f"the linear solve {cause} in the step to t = {t:.8g}. Try {advice}", report)
