"""One PETSc KSP for the whole step. By default a Richardson iteration, each one a fixed-stress sweep."""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from biotfd.errors import ConvergenceError
from biotfd.forms.norms import RelativeNorm
from biotfd.forms.system import CoupledSystem, touch
from biotfd.splitting.defaults import block_kind, block_options, outer_options
from biotfd.splitting.preconditioner import SplitMatrix
from biotfd.splitting.settings import SPLITTINGS, Settings
from biotfd.splitting.stopping import BalancedTest, Goal, IncrementTest, PaperTest, Reason

_PETSC_CRITERION = {"ksp_rtol", "ksp_atol", "ksp_convergence_test"}


@dataclass(frozen=True)
class Report:
    sweeps: int
    contraction: float
    first_increment: float
    tolerance: float
    flow_iterations: int
    mechanics_iterations: int


class SplittingError(ConvergenceError):
    """A solve that failed, with what it cost, and whether a shorter step might get through."""

    def __init__(self, message: str, report: Report | None = None, retry: bool = False) -> None:
        super().__init__(message)
        self.report, self.retry = report, retry


class SplitSolver:
    def __init__(self, system: CoupledSystem, norm: RelativeNorm, settings: Settings) -> None:
        self._system, self.settings = system, settings
        self._outer = outer_options(settings)
        self._split = SplitMatrix(system, settings) if self._outer["pc_type"] == "fieldsplit" else None
        self.test: IncrementTest = BalancedTest(system, norm, settings.balance)
        if settings.paper_criterion:
            flow = self._split.flow if self._split else system.F
            self.test = PaperTest(system, norm, flow, settings.tol, settings.tol_constant)
        self._rhs, self._correction = system.vec(), system.vec()
        self._inner: Counter[str] = Counter()
        self._blocks: dict[str, PETSc.KSP] = {}
        self.block_solvers = self._choose_block_solvers()
        self._options = self._collect_options()
        self._needs_setup, self._unused = True, set(settings.petsc)

        self.ksp = PETSc.KSP().create(system.comm)
        self.ksp.setOperators(system.matrix, self._split.matrix if self._split else system.monolithic())
        try:
            self.ksp.setOptionsPrefix(settings.prefix)
            with self._inserted_options():
                self.ksp.setFromOptions()
            if self._split:
                self._set_up_splits(self._split)
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused the solver options {settings.petsc}:\n{error}") from None
        if not _PETSC_CRITERION & settings.petsc.keys():
            self.ksp.setConvergenceTest(self.test)
        system.assembler.clear()

    def _set_up_splits(self, split: SplitMatrix) -> None:
        order = SPLITTINGS[self.settings.splitting][0]
        unknowns = dict(zip(("mechanics", "flow"), self._system.matrix.getNestISs()[0], strict=True))
        # Fieldsplit would otherwise extract both blocks at every change, which marks them for a new factorisation.
        unknowns["flow"].compose("pmat", split.flow.mat)
        unknowns["mechanics"].compose("pmat", split.mechanics.mat)
        with self._inserted_options():
            self.ksp.pc.setFieldSplitIS(*((name, unknowns[name]) for name in order))
            self.ksp.setUp()
        blocks = self._blocks = dict(zip(order, self.ksp.pc.getFieldSplitSubKSP(), strict=True))
        inner = self._inner

        def count(ksp: PETSc.KSP, iteration: int, residual: float) -> None:
            if iteration:
                inner.update({name: block.getIterationNumber() for name, block in blocks.items()})

        self.ksp.setMonitor(count)

    def _definite(self) -> dict[str, bool]:
        return (
            {"flow": self._split.flow_definite, "mechanics": self._system.elliptic.definite} if self._split else {}
        )

    def _choose_block_solvers(self) -> dict[str, str]:
        self._was_definite = self._definite()
        return {
            split: block_kind(split, self._system, self.settings, definite)
            for split, definite in self._was_definite.items()
        }

    def _collect_options(self) -> OptionsManager:
        options: dict[str, Any] = dict(self._outer)
        for split, definite in self._definite().items():
            options |= block_options(
                split, self.block_solvers[split], self.settings, definite, self._system.comm.size
            )
        if self._system.comm.rank == 0:
            logging.getLogger("biotfd").info("block solvers: %s", self.block_solvers or "none, no splitting")
        return OptionsManager(options | self.settings.petsc, self.settings.prefix)

    def update(self, h: float) -> None:
        """Bring the matrices up to the step length and the current coefficients."""
        changed, stale = self._system.update(h)
        if self._split is None:
            if stale:
                self.ksp.pc.reset()
                self.ksp.setOperators(self._system.matrix, self._system.monolithic())
                self._needs_setup = True
        elif self._split.update(changed, stale):
            touch(self._split.matrix)
            self._needs_setup = True
            self._follow_block_solvers()
        self._system.assembler.clear()

    def _follow_block_solvers(self) -> None:
        before = {split: (kind, self._was_definite[split]) for split, kind in self.block_solvers.items()}
        self.block_solvers = self._choose_block_solvers()
        for split, kind in self.block_solvers.items():
            if before[split] != (kind, self._was_definite[split]):
                self._options = self._collect_options()
                self._blocks[split].setNormType(PETSc.KSP.NormType.DEFAULT)
                with self._inserted_options():
                    self._blocks[split].setFromOptions()

    def solve(self, residual: np.ndarray, goal: Goal, t: float) -> tuple[np.ndarray, Report]:
        """Solve for the correction to the guess, whose residual is given."""
        self._rhs.array[:] = residual
        self._correction.zeroEntries()
        self._inner.clear()
        self.test.begin(goal, krylov=self._outer["ksp_type"] != "richardson")
        if not math.isfinite(self._rhs.norm()):
            raise SplittingError(
                f"the step to t = {t:.8g} failed before its first sweep, so no contraction was observed: a source, "
                "load or boundary value is NaN or infinite there. Check the data; no -ksp_type can mend this",
                retry=True,
            )
        self._iterate()
        reason = self.ksp.getConvergedReason()
        if reason > 0 and self.ksp.getIterationNumber():
            self._needs_setup = False
            self._warn_of_unused_options()

        report = Report(
            sweeps=self.ksp.getIterationNumber(),
            contraction=self.test.contraction,
            first_increment=self.test.increments[0] if self.test.increments else math.nan,
            tolerance=self.test.tolerance,
            flow_iterations=self._inner["flow"],
            mechanics_iterations=self._inner["mechanics"],
        )
        untested = reason == Reason.CONVERGED_ITS and "ksp_convergence_test" not in self.settings.petsc
        if reason < 0 or (untested and not self._is_solved()) or not math.isfinite(self._correction.norm()):
            raise self._failure(reason, report, t)
        return goal.guess + self._correction.array_r, report

    def _iterate(self) -> None:
        try:
            # Block solvers read their options when they are set up, which happens inside the solve.
            with self._inserted_options() if self._needs_setup else nullcontext():
                self.ksp.solve(self._rhs, self._correction)
        except PETSc.Error as error:
            # PETSc leaves its vectors locked, and wraps a Ctrl-C that arrives in the convergence test.
            self._rhs, self._correction = self._system.vec(), self._system.vec()
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise error.__cause__ from None
            raise

    def _is_solved(self) -> bool:
        left = self._rhs.duplicate()
        self._system.matrix.mult(self._correction, left)
        left.axpy(-1, self._rhs)
        round_off = 1e-13 * self._system.largest_diagonal * self._correction.norm()
        return left.norm() <= 1e-9 * self._rhs.norm() + round_off

    @contextmanager
    def _inserted_options(self) -> Iterator[None]:
        with self._options.inserted_options():
            yield
            self._unused = {key for key in self._unused if not PETSc.Options().used(self.settings.prefix + key)}

    def _warn_of_unused_options(self) -> None:
        if self._unused and self._system.comm.rank == 0:
            names = " ".join(f"-{self.settings.prefix}{key}" for key in sorted(self._unused))
            warnings.warn(f"these options had no effect; are they mistyped? {names}", stacklevel=2)
        self._unused = set()

    def _failure(self, reason: int, report: Report, t: float) -> SplittingError:
        krylov = "-ksp_type fgmres or -biot_splitting coupled"
        if reason == Reason.DIVERGED_MAX_IT and not report.contraction > 1:
            cause, advice = "reached the sweep limit", f"a larger -ksp_max_it, {krylov}"
        elif reason == Reason.DIVERGED_PCSETUP_FAILED:
            cause = "met a singular or indefinite matrix, or a block solver that failed"
            advice = "-biot_block_solver direct or -biot_splitting coupled, and check the supports and the storage"
        elif reason > 0:
            cause, advice = "stopped without a convergence test, far from the solution", "-ksp_type richardson"
        else:
            fixed_stress = self.settings.splitting == "fixed_stress"
            cause = "gave NaN" if reason == Reason.DIVERGED_NANORINF else "diverged"
            advice = (
                f"{'a larger -biot_stabilization' if fixed_stress else '-biot_splitting fixed_stress'}, {krylov}"
            )
        scheme = self.settings.splitting if self._split else "coupled"
        observed = "none" if math.isnan(report.contraction) else f"{report.contraction:.4g}"
        return SplittingError(
            f"the {scheme} solve {cause} in the step to t = {t:.8g}, "
            f"after {report.sweeps} sweeps (observed contraction: {observed}). Try {advice}",
            report,
            retry=cause == "reached the sweep limit",
        )
