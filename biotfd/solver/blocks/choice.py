"""The solver of one block of the splitting: which it is, its options, and what it needs beyond them."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.matrices import Block
from biotfd.solver.blocks.coarsening import is_higher
from biotfd.solver.blocks.multigrid import Hierarchy, algebraic_options
from biotfd.solver.blocks.options import direct_options, iterative_options, prefers_direct, prefixed, within
from biotfd.solver.blocks.saddle import SaddlePoint
from biotfd.solver.settings import Settings
from biotfd.solver.step_matrix import StepMatrix

# These tolerate a preconditioner that changes from one application to the next.
_FLEXIBLE = ("richardson", "fgmres", "gcr")
# The flow block changes with the step size, so its factorisation pays only up to a smaller size.
_FLOW_DIRECT_LIMIT = {1: 2_000_000, 2: 500_000, 3: 30_000}
# While hB is at most this many times the mass terms, the flow block is well conditioned without coarse grids.
_MASS_DOMINATED = 200
# In 3D, higher elements fill their factors far more, and have the linear ones as a good coarse level.
_HIGHER_DIRECT_LIMIT = 30_000
# The iterations for two digits up to which one cycle a sweep will do, and up to which multigrid beats the factors.
_QUICK = 3
_SLOW = 6
_SLOW_SADDLE = 30


class BlockSolver:
    """`kind` is "direct", "multigrid", "incomplete", or the name of the PC that the user asked for."""

    ksp: PETSc.KSP

    def __init__(
        self, name: str, block: Block, fixed: np.ndarray, matrix: StepMatrix, settings: Settings, outer: dict
    ) -> None:
        self.prefix = f"fieldsplit_{name}_"
        self.block = block
        self._fixed = fixed
        self._matrix = matrix
        self._layout = block.row_layout
        self._choice = settings.block_solver
        self._given = within(self.prefix, settings.petsc)
        # The next sweep mends what an inexact solve leaves, unless the outer method needs a fixed preconditioner.
        self._rtol = 1e-2 if outer["ksp_type"] in _FLEXIBLE and not settings.paper_criterion else 1e-11
        self.kind = ""
        self._definite = False
        self._supplied = ("", 0)

    @cached_property
    def _levels(self) -> Hierarchy:
        return Hierarchy(self._layout, self._fixed)

    def choose(self, definite: bool) -> bool:
        """Returns whether the options are new."""
        before = (self.kind, self._definite)
        self._definite = definite
        self.kind = self._given.get("pc_type") or self._default_kind()
        return before != (self.kind, definite)

    def _default_kind(self) -> str:
        if self._choice != "auto":
            return self._choice
        flow = self._layout
        weights = self._matrix.weights
        if flow.global_size <= _FLOW_DIRECT_LIMIT[flow.fields[0].mesh().topological_dimension]:
            return "direct"
        excess = flow.means(self._matrix.h * weights.conductance - _MASS_DOMINATED * weights.capacity)
        return "incomplete" if all(np.delete(excess, flow.facet_fields) <= 0) else "multigrid"

    def options(self) -> dict[str, Any]:
        if self.kind in ("direct", "lu", "cholesky"):
            options = direct_options(self._definite and self.kind != "lu", self._layout.comm.size)
        else:
            options = iterative_options(self._definite, self.kind, self._rtol) | self._preconditioner()
        if "ksp_type" in self._given:
            options.pop("ksp_norm_type", None)
        return prefixed(self.prefix, options)

    def _preconditioner(self) -> dict[str, Any]:
        if self.kind == "incomplete":
            # The natural norm would cost a third application where two iterations do.
            options = {"sub_pc_type": "icc", "ksp_norm_type": "unpreconditioned"}
            return {"pc_type": "bjacobi"} | (options if self._definite else {"sub_pc_type": "ilu"})
        if self.kind == "mg":
            return self._levels.options(self._definite, self._given)
        return algebraic_options(self._layout, self._given) if self.kind == "multigrid" else {}

    def set_up(self) -> None:
        """Before each solve that follows a change."""
        if self._supplied != (now := (self.ksp.pc.getType(), self.block.version)):
            self._set_up(self.ksp.pc)
            self._supplied = now

    def _set_up(self, pc: PETSc.PC) -> None:
        if pc.getType() == "mg":
            self._levels.set_up(pc, self.block.mat, self._definite)

    def try_out(self) -> bool:
        """Returns whether a trial has told something new."""
        return False


class MechanicsSolver(BlockSolver):
    #: The iterations that multigrid took in its trial, if it had one.
    _trial: float | None = None

    def choose(self, definite: bool) -> bool:
        """A trial that was passed holds only for the matrix that passed it."""
        outdated = self._trial not in (None, np.inf) and self._supplied[1] != self.block.version
        if outdated:
            self._trial = None
        return super().choose(definite) or outdated

    @cached_property
    def _saddle(self) -> SaddlePoint | None:
        return SaddlePoint(self._layout, self._fixed) if self._matrix.A.saddle else None

    def _default_kind(self) -> str:
        layout = self._layout
        first = self._layout.fields[0]
        if not self._definite and not self._matrix.A.saddle:
            return "direct"
        if self._choice != "auto" or not prefers_direct(layout):
            return "direct" if self._choice == "direct" else "multigrid"
        large = first.mesh().topological_dimension == 3 and layout.global_size > _HIGHER_DIRECT_LIMIT
        # Options for this block may be meant for its factors, and tight solves are cheaper with them.
        free = not self._given and self._rtol > 1e-3
        return "multigrid" if is_higher(first) and large and free and self._trial != np.inf else "direct"

    def _preconditioner(self) -> dict[str, Any]:
        if self.kind in ("multigrid", "mg", "fieldsplit") and self._saddle:
            return self._saddle.options(self._given)
        if self.kind != "multigrid":
            return super()._preconditioner()
        quick = self._trial is not None and self._trial <= _QUICK
        return self._levels.options(self._definite, self._given) | ({"ksp_type": "preonly"} if quick else {})

    def _set_up(self, pc: PETSc.PC) -> None:
        if self._saddle:
            self._saddle.set_up(pc, self._matrix.A.strengths)
        else:
            super()._set_up(pc)

    def try_out(self) -> bool:
        """Where the factors would fit too, multigrid must prove itself: flat cells and a locking solid slow it."""
        layout = self._layout
        usual = self.ksp.getTolerances()
        if (
            (self.kind, self._choice) != ("multigrid", "auto")
            or not prefers_direct(layout)
            or self._trial is not None
        ):
            return False
        self.ksp.setTolerances(max_it=_SLOW_SADDLE if self._saddle else _SLOW)
        self.ksp.solve(layout.vec(layout.spread(np.eye(len(layout.fields))[0]) * ~self._fixed), layout.vec())
        self._trial = self.ksp.getIterationNumber() if self.ksp.getConvergedReason() > 0 else np.inf
        self.ksp.setTolerances(*usual)
        return True
