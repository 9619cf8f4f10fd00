"""One PETSc KSP for the whole step. By default a Richardson iteration, each one a fixed-stress sweep."""

import dataclasses
import logging
import math
import warnings
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from biotfd.fem.operator import Operators
from biotfd.parallel import on_any_rank
from biotfd.solver.blocks.choice import BlockSolver, MechanicsSolver
from biotfd.solver.blocks.options import in_words
from biotfd.solver.defaults import outer_options, snes_is_balanced, snes_options
from biotfd.solver.norms import ChangeNorm
from biotfd.solver.preconditioner import SplitMatrix
from biotfd.solver.recycling import Recycler
from biotfd.solver.report import Report, SplittingError, bad_data, failed_sweeps
from biotfd.solver.settings import SPLITTINGS, Settings
from biotfd.solver.stabilization import Stabilization
from biotfd.solver.step_matrix import StepMatrix
from biotfd.solver.stopping import BalancedTest, Goal, IncrementTest, PaperTest, Reason

_PETSC_CRITERION = {"ksp_rtol", "ksp_atol", "ksp_convergence_test"}

# Where sweeps contract more slowly than this, their increments show the modes that are worth knowing next time.
_SLOW = 0.3
# A correction below this share of the tolerance is not worth keeping.
_NEAR = 0.01


class SplitSolver:
    def __init__(
        self, operators: Operators, settings: Settings, h: float, names: Sequence[str], start: np.ndarray
    ) -> None:
        """`names` are those of the pressures, for messages."""
        self._operators = operators
        self._unknowns = operators.unknowns
        self.settings = settings
        self._outer = outer_options(settings, operators)
        splits = self._outer["pc_type"] == "fieldsplit"
        stabilized = SPLITTINGS[settings.splitting][1] if splits else None
        stabilization = Stabilization(operators, stabilized, settings.stabilization) if stabilized else None
        operators.update(float(operators.forms.time))
        operators.linearize(start)
        self.matrix = matrix = StepMatrix(operators, h, names)
        matrix.A.motions.refuse_unbalanced(operators.f, float(operators.forms.time))
        self.norm = ChangeNorm(operators.unknowns, matrix.weights)
        self._split = SplitMatrix(operators, matrix, stabilization, stabilized) if splits else None
        self.test: IncrementTest = BalancedTest(operators, matrix, self.norm, settings.balance)
        if settings.paper_criterion:
            flow = self._split.blocks["flow"] if self._split else matrix.F
            self.test = PaperTest(operators, matrix, self.norm, flow, settings.tol, settings.tol_constant)
        self._rhs = self._unknowns.vec()
        self._correction = self._unknowns.vec()
        self._inner: Counter[str] = Counter()
        self._blocks = self._block_solvers(self._split) if self._split else {}
        self._options = self._collect_options()
        self._needs_setup = True
        self._inserted = False
        self._unused = set(settings.petsc)

        self.ksp = PETSc.KSP().create(self._unknowns.comm)
        self._preconditioning = self._split.mat if self._split else matrix.monolithic()
        self.ksp.setOperators(matrix.mat, self._preconditioning)
        try:
            self.ksp.setOptionsPrefix(settings.prefix)
            with self.inserted_options():
                self.ksp.setFromOptions()
            if self._split:
                self._set_up_splits(self._split)
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused the solver options {settings.petsc}: {in_words(error)}") from None
        #: Whether `test` stops the sweeps, and not PETSc's own criterion.
        self.tested = not _PETSC_CRITERION & settings.petsc.keys() and snes_is_balanced(settings, operators.forms)
        if self.tested:
            self.ksp.setConvergenceTest(weakref.proxy(self.test))
        recycles = self.tested and splits and not operators.forms.nonlinear
        self.recycler = Recycler(operators, matrix, settings.recycle * recycles)
        self.test.most_directions = settings.recycle * recycles // 2

    def _block_solvers(self, split: SplitMatrix) -> dict[str, BlockSolver]:
        shared = (self.matrix, self.settings, self._outer)
        on_p = self._operators.on_p
        on_u = self._operators.on_u
        solvers = {
            "flow": BlockSolver("flow", split.blocks["flow"], on_p.fixed, *shared),
            "mechanics": MechanicsSolver("mechanics", split.blocks["mechanics"], on_u.fixed, *shared),
        }
        for name, solver in solvers.items():
            solver.choose(split.definite[name])
        return solvers

    def _set_up_splits(self, split: SplitMatrix) -> None:
        order = SPLITTINGS[self.settings.splitting][0]
        unknowns = dict(zip(("mechanics", "flow"), self.matrix.mat.getNestISs()[0], strict=True))
        # Fieldsplit would otherwise extract both blocks at every change, which marks them for a new factorisation.
        for name, block in split.blocks.items():
            unknowns[name].compose("pmat", block.mat)
        with self.inserted_options():
            self.ksp.pc.setFieldSplitIS(*((name, unknowns[name]) for name in order))
            self.ksp.setUp()
            for name, ksp in zip(order, self.ksp.pc.getFieldSplitSubKSP(), strict=True):
                self._blocks[name].ksp = ksp
        self._follow_blocks(split)
        # In parallel, PETSc never lets go of what a callback holds.
        self.ksp.setMonitor(partial(SplitSolver._count_inner_iterations, weakref.proxy(self)))

    @property
    def block_solvers(self) -> dict[str, str]:
        return {name: block.kind for name, block in self._blocks.items()}

    def _count_inner_iterations(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration:
            self._inner.update({name: block.ksp.getIterationNumber() for name, block in self._blocks.items()})

    def _collect_options(self) -> OptionsManager:
        options: dict[str, Any] = dict(self._outer)
        for block in self._blocks.values():
            options |= block.options()
        if self._unknowns.comm.rank == 0:
            logging.getLogger("biotfd").info("block solvers: %s", self.block_solvers or "none, no splitting")
        options |= self.settings.petsc
        if self._operators.forms.nonlinear:
            options = snes_options(self.settings) | options
        return OptionsManager(options, self.settings.prefix)

    def update(self, h: float, *, rescale: bool = True) -> None:
        """Bring the matrices up to the step length and the operators."""
        weights = self.matrix.weights
        changed = self.matrix.update(h, rescale)
        if self.matrix.weights is not weights:
            self.norm.weigh(self.matrix.weights)
        if self._split is None:
            if changed:
                self.ksp.pc.reset()
                self.matrix.monolithic().copy(self._preconditioning, PETSc.Mat.Structure.SAME)
                self.ksp.setOperators(self.matrix.mat, self._preconditioning)
                self._needs_setup = True
        elif self._split.update(changed):
            self._needs_setup = True
            self._follow_blocks(self._split)

    def _follow_blocks(self, split: SplitMatrix) -> None:
        for name, block in self._blocks.items():
            if block.choose(split.definite[name]):
                self._renew_options(block)
            with self.inserted_options():
                block.set_up()
                tried = block.try_out()
            if tried:
                block.choose(split.definite[name])
                self._renew_options(block)

    def _renew_options(self, block: BlockSolver) -> None:
        self._options = self._collect_options()
        block.ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
        with self._options.inserted_options():
            block.ksp.setFromOptions()

    def solve(self, residual: np.ndarray, goal: Goal, t: float) -> tuple[np.ndarray, Report]:
        """Solve for the correction to the guess, whose residual is given."""
        if not self.test.most_directions or self.matrix.sealed.nearly_singular(self.matrix.h):
            return self._sweep(residual, goal, t)
        known, residual = self.recycler.improve(residual, self.matrix.h)
        state, report = self._sweep(residual, dataclasses.replace(goal, guess=goal.guess + known), t)
        if report.sweeps > 1 or report.first_increment > _NEAR * report.tolerance:
            increments = self.test.directions[1:] if report.contraction > _SLOW else []
            self.recycler.learn(increments, state - goal.guess, self.norm.metric)
        return state, report

    def _sweep(self, residual: np.ndarray, goal: Goal, t: float) -> tuple[np.ndarray, Report]:
        self._rhs.array[:] = self.matrix.right_side(residual)
        self._correction.zeroEntries()
        self.begin(goal)
        if not math.isfinite(self._rhs.norm()):
            raise bad_data(t)
        with self.solving(t):
            self.ksp.solve(self._rhs, self._correction)
        reason = self.ksp.getConvergedReason()
        if reason > 0 and self.ksp.getIterationNumber():
            self.worked()
        untested = reason == Reason.CONVERGED_ITS and "ksp_convergence_test" not in self.settings.petsc
        if reason < 0 or (untested and not self._is_solved()) or not math.isfinite(self._correction.norm()):
            raise self.failure(self.report(), t)
        return goal.guess + self.matrix.correction(self._correction.array_r), self.report()

    def begin(self, goal: Goal) -> None:
        """Before each solve of the KSP."""
        self._inner.clear()
        self.test.begin(goal, krylov=self._outer["ksp_type"] != "richardson")

    def report(self) -> Report:
        return Report(
            sweeps=self.ksp.getIterationNumber(),
            contraction=self.test.contraction,
            first_increment=self.test.increments[0] if self.test.increments else math.nan,
            tolerance=self.test.tolerance,
            flow_iterations=self._inner["flow"],
            mechanics_iterations=self._inner["mechanics"],
        )

    def failure(self, report: Report, t: float) -> SplittingError:
        solvers = {name: block.ksp for name, block in self._blocks.items()} or {"coupled": self.ksp}
        for name, ksp in solvers.items():
            if on_any_rank(self._unknowns.comm, ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY):
                return SplittingError(
                    f"the factors of the {name} block do not fit in memory. Use the splitting with "
                    "-biot_block_solver multigrid",
                    report,
                )
        scheme = self.settings.splitting if self._split else "coupled"
        return failed_sweeps(scheme, self.ksp.getConvergedReason(), report, t)

    def estimate(self, residual: np.ndarray) -> np.ndarray:
        """Roughly, what a residual would do to the fields in the last step: one sweep."""
        self._rhs.array[:] = self.matrix.right_side(residual)
        with self._options_if_needed():
            self.ksp.pc.apply(self._rhs, self._correction)
        return self.matrix.correction(self._correction.array_r)

    def absorb(self, fluid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for more fluid, from the flow block alone; and the part of that fluid which stays."""
        matrix = self.matrix
        unknowns = self._unknowns
        change = np.concatenate([np.zeros(unknowns.mechanics.size), fluid])
        if self._split is None:
            change = self.estimate(change)
            return change, self._operators.content(change)
        p = np.zeros(unknowns.flow.size)
        load = unknowns.flow.vec(matrix.right_side(change)[unknowns.p])
        with self._options_if_needed():
            self._blocks["flow"].ksp.solve(load, unknowns.flow.vec(p))
        change[unknowns.p] = self._operators.on_p.expand(matrix.scale_p * p)
        yielded = (self._split.blocks["flow"] @ p - matrix.F @ p) / matrix.scale_p
        return change, self._operators.on_p.restrict(self._operators.C @ change[unknowns.p]) + yielded

    def _options_if_needed(self) -> AbstractContextManager:
        """Block solvers read their options when they are set up, which happens inside a solve."""
        return self.inserted_options() if self._needs_setup or self._operators.forms.nonlinear else nullcontext()

    @contextmanager
    def solving(self, t: float) -> Iterator[None]:
        try:
            with self._options_if_needed():
                yield
        except PETSc.Error as error:
            # PETSc leaves its vectors locked, and wraps a Ctrl-C that arrives in a callback.
            self._rhs = self._unknowns.vec()
            self._correction = self._unknowns.vec()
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
    def inserted_options(self) -> Iterator[None]:
        if self._inserted:  # an inner exit would take them out
            yield
            return
        self._inserted = True
        try:
            with self._options.inserted_options():
                yield
                used = PETSc.Options().used
                self._unused = {key for key in self._unused if not used(self.settings.prefix + key)}
        finally:
            self._inserted = False

    def worked(self) -> None:
        """After a solve that converged, all is set up, and has read its options."""
        if self._unused and self._unknowns.comm.rank == 0:
            names = " ".join(f"-{self.settings.prefix}{key}" for key in sorted(self._unused))
            warnings.warn(f"these options had no effect; are they mistyped? {names}", stacklevel=2)
        self._needs_setup = False
        self._unused = set()
