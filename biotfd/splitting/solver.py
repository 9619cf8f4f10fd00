"""One PETSc KSP for the whole step. By default a Richardson iteration, each one a fixed-stress sweep."""

import logging
import math
import warnings
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from biotfd.algebra.norms import ChangeNorm
from biotfd.algebra.operators import Operators
from biotfd.algebra.solvers import in_words
from biotfd.algebra.step_matrix import StepMatrix
from biotfd.errors import ConvergenceError
from biotfd.splitting.defaults import block_kind, block_options, outer_options
from biotfd.splitting.preconditioner import SplitMatrix
from biotfd.splitting.settings import SPLITTINGS, Settings
from biotfd.splitting.stabilization import Stabilization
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
    def __init__(self, operators: Operators, settings: Settings, h: float, names: Sequence[str]) -> None:
        """`names` are those of the pressures, for messages."""
        self._unknowns = operators.unknowns
        self.settings = settings
        self._outer = outer_options(settings, self._unknowns.flow)
        splits = self._outer["pc_type"] == "fieldsplit"
        stabilized = SPLITTINGS[settings.splitting][1] if splits else None
        stabilization = Stabilization(operators, stabilized, settings.stabilization) if stabilized else None
        operators.update(float(operators.forms.time))
        self.matrix = matrix = StepMatrix(operators, h, names)
        matrix.A.motions.refuse_unbalanced(operators.f, float(operators.forms.time))
        self.norm = ChangeNorm(operators.unknowns, matrix.weights)
        self._split = SplitMatrix(operators, matrix, stabilization, stabilized) if splits else None
        self.test: IncrementTest = BalancedTest(operators, matrix, self.norm, settings.balance)
        if settings.paper_criterion:
            flow = self._split.blocks["flow"] if self._split else matrix.F
            self.test = PaperTest(operators, matrix, self.norm, flow, settings.tol, settings.tol_constant)
        self._rhs, self._correction = self._unknowns.vec(), self._unknowns.vec()
        self._inner: Counter[str] = Counter()
        self._blocks: dict[str, PETSc.KSP] = {}
        self.block_solvers = self._choose_block_solvers()
        self._options = self._collect_options()
        self._needs_setup, self._unused = True, set(settings.petsc)

        self.ksp = PETSc.KSP().create(self._unknowns.comm)
        self.ksp.setOperators(matrix.mat, self._split.mat if self._split else matrix.monolithic())
        try:
            self.ksp.setOptionsPrefix(settings.prefix)
            with self._inserted_options():
                self.ksp.setFromOptions()
            if self._split:
                self._set_up_splits(self._split)
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused the solver options {settings.petsc}: {in_words(error)}") from None
        if not _PETSC_CRITERION & settings.petsc.keys():
            self.ksp.setConvergenceTest(weakref.proxy(self.test))

    def _set_up_splits(self, split: SplitMatrix) -> None:
        order = SPLITTINGS[self.settings.splitting][0]
        unknowns = dict(zip(("mechanics", "flow"), self.matrix.mat.getNestISs()[0], strict=True))
        # Fieldsplit would otherwise extract both blocks at every change, which marks them for a new factorisation.
        for name, block in split.blocks.items():
            unknowns[name].compose("pmat", block.mat)
        with self._inserted_options():
            self.ksp.pc.setFieldSplitIS(*((name, unknowns[name]) for name in order))
            self.ksp.setUp()
        self._blocks = dict(zip(order, self.ksp.pc.getFieldSplitSubKSP(), strict=True))
        # In parallel, PETSc never lets go of what a callback holds.
        self.ksp.setMonitor(partial(SplitSolver._count_inner_iterations, weakref.proxy(self)))

    def _count_inner_iterations(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration:
            self._inner.update({name: block.getIterationNumber() for name, block in self._blocks.items()})

    def _definite(self) -> dict[str, bool]:
        return self._split.definite if self._split else {}

    def _choose_block_solvers(self) -> dict[str, str]:
        self._was_definite = self._definite()
        return {
            split: block_kind(split, self.matrix, self.settings, definite)
            for split, definite in self._was_definite.items()
        }

    def _collect_options(self) -> OptionsManager:
        options: dict[str, Any] = dict(self._outer)
        for split, definite in self._definite().items():
            options |= block_options(
                split,
                self.block_solvers[split],
                self.settings,
                self._outer,
                definite,
                getattr(self._unknowns, split),
            )
        if self._unknowns.comm.rank == 0:
            logging.getLogger("biotfd").info("block solvers: %s", self.block_solvers or "none, no splitting")
        return OptionsManager(options | self.settings.petsc, self.settings.prefix)

    def update(self, h: float) -> None:
        """Bring the matrices up to the step length and the operators."""
        weights, changed = self.matrix.weights, self.matrix.update(h)
        if self.matrix.weights is not weights:
            self.norm.weigh(self.matrix.weights)
        if self._split is None:
            if changed:
                self.ksp.pc.reset()
                self.ksp.setOperators(self.matrix.mat, self.matrix.monolithic())
                self._needs_setup = True
        elif self._split.update(changed):
            self._needs_setup = True
            self._follow_block_solvers()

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
        self._rhs.array[:] = self.matrix.right_side(residual)
        self._correction.zeroEntries()
        self._inner.clear()
        self.test.begin(goal, krylov=self._outer["ksp_type"] != "richardson")
        if not math.isfinite(self._rhs.norm()):
            raise SplittingError(
                f"the step to t = {t:.8g} failed before its first sweep, so no contraction was observed: a source, "
                "load or boundary value is NaN or infinite there. Check the data; no -ksp_type can mend this",
                retry=True,
            )
        self._iterate(t)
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
        return goal.guess + self.matrix.correction(self._correction.array_r), report

    def estimate(self, fluid: np.ndarray) -> np.ndarray:
        """Roughly, what more fluid would do to the fields in the last step: one sweep."""
        self._rhs.array[:] = self.matrix.right_side(
            np.concatenate([np.zeros(self._unknowns.mechanics.size), fluid])
        )
        with self._inserted_options() if self._needs_setup else nullcontext():
            self.ksp.pc.apply(self._rhs, self._correction)
        return self.matrix.correction(self._correction.array_r)

    def _iterate(self, t: float) -> None:
        try:
            # Block solvers read their options when they are set up, which happens inside the solve.
            with self._inserted_options() if self._needs_setup else nullcontext():
                self.ksp.solve(self._rhs, self._correction)
        except PETSc.Error as error:
            # PETSc leaves its vectors locked, and wraps a Ctrl-C that arrives in the convergence test.
            self._rhs, self._correction = self._unknowns.vec(), self._unknowns.vec()
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise error.__cause__ from None
            raise SplittingError(
                f"PETSc could not solve the step to t = {t:.8g} with the options {self.settings.petsc}: "
                f"{in_words(error)}"
            ) from error.__cause__

    def _is_solved(self) -> bool:
        left = self._rhs.duplicate()
        self.matrix.mat.mult(self._correction, left)
        left.axpy(-1, self._rhs)
        round_off = 1e-13 * self.matrix.largest_diagonal * self._correction.norm()
        return left.norm() <= 1e-9 * self._rhs.norm() + round_off

    @contextmanager
    def _inserted_options(self) -> Iterator[None]:
        with self._options.inserted_options():
            yield
            self._unused = {key for key in self._unused if not PETSc.Options().used(self.settings.prefix + key)}

    def _warn_of_unused_options(self) -> None:
        if self._unused and self._unknowns.comm.rank == 0:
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
