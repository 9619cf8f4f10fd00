"""One PETSc KSP for the whole step. By default a Richardson iteration, each one a fixed-stress sweep."""

import dataclasses
import logging
import math
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.operator import Operator
from biotfd.interrupts import uninterrupted
from biotfd.parallel import on_any_rank
from biotfd.solver.blocks.choice import AlgebraicSolver, BlockSolver
from biotfd.solver.blocks.options import in_words
from biotfd.solver.defaults import outer_options, snes_is_balanced, snes_options
from biotfd.solver.first_guess import FirstGuess
from biotfd.solver.norms import ChangeNorm
from biotfd.solver.preconditioner import SplitMatrix
from biotfd.solver.recycling import Recycler
from biotfd.solver.report import Report, SplittingError, bad_data, failed_sweeps, failed_whole
from biotfd.solver.sealed import TIGHT
from biotfd.solver.settings import SPLITTINGS, ActiveOptions, Settings
from biotfd.solver.stabilization import Stabilization
from biotfd.solver.step_matrix import StepMatrix
from biotfd.solver.stopping import BalancedTest, Goal, IncrementTest, PaperTest, Reason

_PETSC_CRITERION = {"ksp_rtol", "ksp_atol", "ksp_convergence_test"}


class LinearSolver:
    """The KSP, with its matrices, its block solvers and its convergence test.

    Attributes:
        uses_fieldsplit: Whether its preconditioner is a fieldsplit over the system's splits.
        uses_own_test: Whether `test` stops the sweeps, and not PETSc's own criterion.
    """

    def __init__(self, operator: Operator, settings: Settings, h: float, start: np.ndarray) -> None:
        self._operator = operator
        self._unknowns = unknowns = operator.unknowns
        system = operator.system
        self.settings = settings
        self._outer = outer_options(settings, operator)
        self._single = len(system.splits) == 1
        self.uses_fieldsplit = not self._single and self._outer["pc_type"] == "fieldsplit"
        stabilized = SPLITTINGS[settings.splitting].stabilized if self.uses_fieldsplit else None
        stabilization = stabilized and Stabilization(operator, stabilized == "transient", settings.stabilization)
        operator.update(float(system.time))
        operator.linearize(start)
        self.matrix = matrix = StepMatrix(operator, h, applied=operator.is_large and self._needs_only_products())
        matrix.refuse_unbalanced_loads(float(system.time))
        self.norm = ChangeNorm(operator, matrix.weights, h)
        self._split: SplitMatrix | None = None
        if self.uses_fieldsplit or self._single:
            self._split = SplitMatrix(operator, matrix, stabilization.terms(matrix) if stabilization else {})
        self.test: IncrementTest = BalancedTest(operator, matrix, self.norm, settings.balance)
        if settings.paper_criterion:
            blocks = (
                self._split.diagonal
                if self._split
                else {name: matrix.blocks[name, name] for name in unknowns.splits}
            )
            self.test = PaperTest(operator, matrix, self.norm, blocks, settings.tol, settings.tol_constant)
        self._rhs = unknowns.vec()
        self._correction = unknowns.vec()
        self._inner: Counter[str] = Counter()
        self._blocks = self._block_solvers(self._split) if self._split else {}
        self.options = ActiveOptions(settings, self._all_options())
        self._needs_setup = True
        self._make_ksp()
        self.uses_own_test = not _PETSC_CRITERION & settings.petsc.keys() and snes_is_balanced(settings, system)
        if self.uses_own_test:
            self.ksp.setConvergenceTest(weakref.proxy(self.test))
        recycled = settings.recycle if self.uses_own_test and self.uses_fieldsplit and not system.nonlinear else 0
        self.recycler = Recycler(operator, matrix, recycled)
        has_own_blocks = any(key.startswith(("pc_", "fieldsplit_")) for key in settings.petsc)
        self.first_guess = FirstGuess(operator, matrix, self.norm, self.recycler, can_transpose=not has_own_blocks)
        self.test.most_directions = recycled // 2

    def _needs_only_products(self) -> bool:
        """Of the blocks that it does not invert. Other kinds of fieldsplit, and viewers, may read their entries."""
        readers = ("pc_fieldsplit", "pc_use_amat", "ksp_view_", "snes_test")
        return self.uses_fieldsplit and not any(key.startswith(readers) for key in self.settings.petsc)

    def _block_solvers(self, split: SplitMatrix) -> dict[str, BlockSolver]:
        """A solver for each split, in the order of a sweep."""
        solvers: dict[str, BlockSolver] = {}
        for name in SPLITTINGS[self.settings.splitting].order(self._operator.system.splits):
            kind = AlgebraicSolver if name in self.matrix.algebraic else BlockSolver
            solvers[name] = kind(
                name, split.diagonal[name], self._operator, self.matrix, self.settings, self._outer
            )
            solvers[name].choose(split.definite[name])
        return solvers

    def _make_ksp(self) -> None:
        self.ksp = PETSc.KSP().create(self._unknowns.comm)
        self._preconditioning = self._split.mat if self._split else self.matrix.monolithic()
        self.ksp.setOperators(self.matrix.mat, self._preconditioning)
        try:
            self.ksp.setOptionsPrefix(self.settings.prefix)
            with self.options.inserted():
                self.ksp.setFromOptions()
            if self._split:
                for block, ksp in zip(self._blocks.values(), self._block_ksps(self._split), strict=True):
                    block.ksp = ksp
                self._follow_blocks(self._split)
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused the solver options {self.settings.petsc}: {in_words(error)}") from None
        with self.options.inserted():
            for block in self._blocks.values():
                block.refuse_singular()

    def _block_ksps(self, split: SplitMatrix) -> list[PETSc.KSP]:
        if self._single:
            return [self.ksp]
        unknowns = dict(zip(self._unknowns.splits, self.matrix.mat.getNestISs()[0], strict=True))
        # Fieldsplit would otherwise extract all blocks at every change, which marks them for a new factorisation.
        for name, block in split.diagonal.items():
            unknowns[name].compose("pmat", block.mat)
        # In parallel, PETSc never lets go of what a callback holds.
        self.ksp.setMonitor(partial(LinearSolver._count_inner_iterations, weakref.proxy(self)))
        with self.options.inserted():
            self.ksp.pc.setFieldSplitIS(*((name, unknowns[name]) for name in self._blocks))
            self.ksp.setUp()
            return self.ksp.pc.getFieldSplitSubKSP()

    @property
    def block_solvers(self) -> dict[str, str]:
        return self.kinds if self.uses_fieldsplit else {}

    @property
    def kinds(self) -> dict[str, str]:
        return {name: block.kind for name, block in self._blocks.items()}

    def _count_inner_iterations(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        for name, block in self._blocks.items() if iteration else ():
            self._inner["mechanics" if name in self.matrix.algebraic else "flow"] += block.ksp.getIterationNumber()

    def _all_options(self) -> dict[str, Any]:
        options: dict[str, Any] = dict(self._outer)
        for block in self._blocks.values():
            options |= block.options()
        if self._unknowns.comm.rank == 0:
            logging.getLogger("biotfd").info("block solvers: %s", self.block_solvers or "none, no splitting")
        options |= self.settings.petsc
        return snes_options(self.settings) | options if self._operator.system.nonlinear else options

    def update(self, h: float, *, rescale: bool = True, tight: float = TIGHT) -> None:
        """Bring the matrices up to the step length and the operator. Within a nonlinear solve, do not `rescale`."""
        weights = self.matrix.weights
        changed = self.matrix.update(h, rescale, tight)
        if self.matrix.weights is not weights if self._operator.system.has_energy else changed and rescale:
            self.norm.weigh(self.matrix.weights, h)
        if self._split is None:
            if changed:
                self.ksp.pc.reset()
                self.matrix.monolithic().copy(self._preconditioning, PETSc.Mat.Structure.SAME)
                self.ksp.setOperators(self.matrix.mat, self._preconditioning)
                self._needs_setup = True
        elif self._split.update(changed) or any(block.is_worn for block in self._blocks.values()):
            self._needs_setup = True
            self._follow_blocks(self._split)

    def wear_out(self) -> None:
        """Keep no preconditioner of an earlier matrix."""
        for block in self._blocks.values():
            block.wear_out()

    def _follow_blocks(self, split: SplitMatrix) -> None:
        for name, block in self._blocks.items():
            if block.choose(split.definite[name]):
                self._renew_options(block)
            with self.options.inserted():
                block.set_up()
                tried = block.try_out()
            if tried:
                block.choose(split.definite[name])
                self._renew_options(block)

    def _renew_options(self, block: BlockSolver) -> None:
        self.options.renew(self._all_options())
        with self.options.inserted():
            block.read_options()

    def solve(self, load: np.ndarray, goal: Goal, t: float) -> tuple[np.ndarray, Report]:
        """The goal's guess plus its correction, for minus the guess's residual."""
        if self._unknowns.local_split:
            local, load = self._operator.condensation.eliminated(load)
            goal = dataclasses.replace(goal, guess=goal.guess + local)
        if not self.recycler.capacity or self.matrix.is_nearly_singular:
            return self._sweep(self.matrix.tight_pockets.without_net(load, self.matrix.h), goal, t)
        first_guess = self.first_guess
        if first_guess.bound.is_due and first_guess.is_quiet:
            with self.solving(t):
                is_found = first_guess.bound.prepare(self.ksp)
            if not is_found:  # the step is not to inherit the failure of a block solver
                self._drop_failures()
        state, report = self._sweep(*first_guess.improve(load, goal), t)
        first_guess.learn(state, goal, self.test.directions, report)
        return state, report

    def _sweep(self, load: np.ndarray, goal: Goal, t: float) -> tuple[np.ndarray, Report]:
        self._rhs.array[:] = self.matrix.right_side(load)
        self._correction.zeroEntries()
        self.begin(goal)
        if not math.isfinite(self._rhs.norm()):
            raise bad_data(t)
        with self.solving(t):
            self.ksp.solve(self._rhs, self._correction)
        reason = self.ksp.getConvergedReason()
        if reason > 0 and self.ksp.getIterationNumber():
            self.mark_set_up()
        untested = reason == Reason.CONVERGED_ITS and "ksp_convergence_test" not in self.settings.petsc
        size = self._correction.norm()
        if reason < 0 or (untested and not self._is_solved()) or not math.isfinite(size):
            raise self.failure(self.report(), t)
        return goal.guess + self.matrix.correction(self._correction.array_r) if size else goal.guess, self.report()

    def begin(self, goal: Goal) -> None:
        """Call it before each solve of the KSP."""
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
        """The error that says why the last solve failed. It readies the solvers for another try."""
        failed = self._drop_failures()
        comm = self._unknowns.comm
        for name, reason in failed.items():
            if on_any_rank(comm, reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY):
                return SplittingError(
                    f"the factors of the {name} block do not fit in memory. Use the splitting with "
                    "-biot_block_solver multigrid",
                    report,
                )
        if self._single:
            return failed_whole(self.ksp.getConvergedReason(), report, t, self.settings.prefix)
        scheme = self.settings.splitting if self.uses_fieldsplit else "coupled"
        culprits = [name for name, reason in failed.items() if self.uses_fieldsplit and on_any_rank(comm, reason)]
        return failed_sweeps(scheme, self.ksp.getConvergedReason(), report, t, culprits)

    def _drop_failures(self) -> dict[str, int]:
        """Ready the block solvers for another try, and give the reason for which each had failed, if any."""
        solvers = {name: block.ksp for name, block in self._blocks.items()} or {"coupled": self.ksp}
        failed = {name: ksp.pc.getFailedReason() for name, ksp in solvers.items()}
        for ksp in [solvers[name] for name, reason in failed.items() if on_any_rank(self._unknowns.comm, reason)]:
            # After one singular matrix, MUMPS would refuse all others.
            if ksp.pc.getType() in ("lu", "cholesky"):
                operators = ksp.getOperators()
                ksp.pc.reset()
                ksp.setOperators(*operators)
            ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._needs_setup = True
        return failed

    def estimate(self, load: np.ndarray) -> np.ndarray:
        """Roughly, what a load would do to the fields in the last step: one sweep."""
        local, load = self._operator.condensation.eliminated(load)
        self._rhs.array[:] = self.matrix.right_side(load)
        with self._options_if_needed():
            self.ksp.pc.apply(self._rhs, self._correction)
        return self.matrix.correction(self._correction.array_r) + local

    def solve_block(self, name: str, load: np.ndarray) -> np.ndarray:
        """The same for one split by itself, with the others held. Without a fieldsplit, they are not held."""
        if not self.uses_fieldsplit:
            return self.estimate(load)
        layout = self._unknowns.splits[name]
        where = self._unknowns.at[name]
        scaled = np.zeros(self._unknowns.size)
        with self._options_if_needed():
            self._blocks[name].ksp.solve(layout.vec(self.matrix.right_side(load)[where]), layout.vec(scaled[where]))
        return self.matrix.correction(scaled)

    def absorb(self, load: np.ndarray, rows: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The same for a load on the named splits, and the content that it leaves stored.

        For a single transient split, the solver of that block will do.
        """
        matrix = self.matrix
        unknowns = self._unknowns
        name, *others = rows
        if others or name in matrix.algebraic or not (self.uses_fieldsplit and self._split):
            change = self.estimate(load)
            return change, self._operator.M.jacobian @ change
        layout = unknowns.splits[name]
        where = unknowns.at[name]
        change = self.solve_block(name, load)
        scaled = matrix.scaled(change)
        solution = scaled[where].copy()
        # The stabilisation stands for what the solid will take up.
        scaled[where] = self._split.diagonal[name] @ solution - matrix.blocks[name, name] @ solution
        stored = self._operator.M.jacobian.columns_of(layout) @ change
        return change, self._operator.content_constraints.restrict(stored) + (scaled / matrix.scale)[
            unknowns.transient
        ]

    def _options_if_needed(self) -> AbstractContextManager:
        """Block solvers read their options when they are set up, which happens inside a solve."""
        return self.options.inserted() if self._needs_setup or self._operator.system.nonlinear else nullcontext()

    @contextmanager
    def solving(self, t: float) -> Iterator[None]:
        """Around a solve: turns PETSc's errors into ours."""
        try:
            with uninterrupted(), self._options_if_needed():
                yield
        except PETSc.Error as error:
            # PETSc leaves its vectors locked, and wraps a second Ctrl-C that arrives in a callback.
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

    def mark_set_up(self) -> None:
        """Call it after a solve that converged: all is set up then, and has read its options."""
        self.options.warn_of_unused(self._unknowns.comm)
        self._needs_setup = False
