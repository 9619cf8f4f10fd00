"""The solver of one block of the splitting: which it is, its options, and what it needs beyond them."""

import weakref
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block
from biotfd.fem.operator import Operator
from biotfd.parallel import length, on_any_rank
from biotfd.solver.blocks.coarsening import is_higher
from biotfd.solver.blocks.multigrid import Hierarchy, algebraic_options
from biotfd.solver.blocks.options import (
    direct_options,
    incomplete_options,
    iterative_options,
    prefers_direct,
    prefixed,
    within,
)
from biotfd.solver.blocks.saddle import SaddlePoint
from biotfd.solver.settings import Settings
from biotfd.solver.step_matrix import StepMatrix
from biotfd.system.system import System

DIRECT = ("direct", "lu", "cholesky")
# These tolerate a preconditioner that changes from one application to the next.
_FLEXIBLE = ("richardson", "fgmres", "gcr")
# The flow block changes with the step size, so its factorisation pays only up to a smaller size.
_FLOW_DIRECT_LIMIT = {1: 2_000_000, 2: 500_000, 3: 30_000}
# A block that follows an earlier stage is new in every step.
_CARRIED_DIRECT_LIMIT = {1: 2_000_000, 2: 20_000, 3: 3_000}
# While hB is at most this many times the mass terms, the flow block is well conditioned without coarse grids.
_MASS_DOMINATED = 200
# The user's options that may be meant for CG and block Jacobi, as on one rank.
_WITHOUT_OVERLAP = ("ksp_type", "ksp_norm_type", "ksp_cg_", "pc_bjacobi_")
# In 3D, higher elements fill their factors far more, and have the linear ones as a good coarse level.
_HIGHER_DIRECT_LIMIT = 30_000
# The iterations for two digits up to which one cycle a sweep will do, and up to which multigrid beats the factors.
_QUICK = 3
_SLOW = 6
_SLOW_SADDLE = 30
# Factors that leave more than this share of a random right side are those of a singular matrix.
_UNSOLVED = 1e-4
# New factors or levels cost about as much as so many iterations. Old ones are kept until they have cost that much.
_WORTH = 20


def factorizes_transient(layout: Layout, settings: Settings, system: System) -> bool:
    """Whether a transient block is factorised by default at any step size. No multigrid here knows a multiplier."""
    if settings.block_solver == "direct" or layout.multipliers:
        return True
    limits = _CARRIED_DIRECT_LIMIT if system.upstream and len(system.splits) == 1 else _FLOW_DIRECT_LIMIT
    return settings.block_solver == "auto" and _is_within(limits, layout)


def _is_within(limits: dict[int, int], layout: Layout) -> bool:
    return layout.global_size <= limits[layout.spaces[0].mesh().topological_dimension]


class BlockSolver:
    """The solver of a transient split. For a single split, `ksp` is the outer one, and only its PC is set here.

    `kind` is "direct", "multigrid", "incomplete", or the name of the PC that the user asked for.
    """

    ksp: PETSc.KSP
    #: Whether it keeps a preconditioner that no longer serves.
    is_worn = False

    def __init__(
        self, name: str, block: Block, operator: Operator, matrix: StepMatrix, settings: Settings, outer: dict
    ) -> None:
        self._name = name
        self._alone = len(operator.system.splits) == 1
        self.prefix = "" if self._alone else f"fieldsplit_{name}_"
        self.block = block
        self._operator = operator
        self._fixed = operator.split_constraints[name].fixed
        self._matrix = matrix
        self._layout = block.row_layout
        self._settings = settings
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
        """Choose `kind` for the present matrix. Returns whether the options are new."""
        before = (self.kind, self._definite)
        self._definite = definite
        self.kind = self._given.get("pc_type") or self._default_kind()
        return before != (self.kind, definite)

    def _default_kind(self) -> str:
        layout = self._layout
        if factorizes_transient(layout, self._settings, self._operator.system):
            return "direct"
        if self._choice != "auto":
            return self._choice
        weights = self._matrix.weights
        where = self._operator.unknowns.content_layout.at[self._name]
        excess = layout.means((self._matrix.h * weights.conductance - _MASS_DOMINATED * weights.capacity)[where])
        in_cells = [not (field.is_on_facets or field.is_tied) for field in layout.fields]
        if all(excess[in_cells] <= 0):
            return "incomplete"
        return "direct" if _is_within(_FLOW_DIRECT_LIMIT, layout) else "multigrid"

    def options(self) -> dict[str, Any]:
        if self.kind in DIRECT:
            options = direct_options(self._takes_cholesky(), self._layout.comm.size)
        else:
            options = iterative_options(self._is_definite(), self.kind, self._rtol) | self._preconditioner()
        options |= self._iteration()
        if self._alone:
            return {key: value for key, value in options.items() if not key.startswith("ksp_")}
        if "ksp_type" in self._given:
            options.pop("ksp_norm_type", None)
        return prefixed(self.prefix, options)

    def _iteration(self) -> dict[str, Any]:
        """What replaces the usual options of the KSP."""
        return {}

    def _is_definite(self) -> bool:
        return self._definite

    def _takes_cholesky(self) -> bool:
        return self._definite and self.kind != "lu" and (self.kind == "cholesky" or self._is_definite())

    def read_options(self) -> None:
        """Call it when `choose` has changed them."""
        if self._alone:
            self.ksp.pc.setFromOptions()
        else:
            self.ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
            self.ksp.setFromOptions()

    def refuse_singular(self) -> None:
        """Factors hide that a saddle point is singular, but they cannot solve it for a random right side."""
        layout = self._layout
        if self.kind not in DIRECT or not layout.multipliers or self._operator.system.has_energy:
            return
        load = np.random.default_rng(layout.comm.rank).standard_normal(layout.size)
        solution = np.zeros(layout.size)
        self.ksp.pc.apply(layout.vec(load), layout.vec(solution))
        with np.errstate(invalid="ignore", over="ignore"):
            left = length(layout.comm, load - self.block @ solution)
        if not left <= _UNSOLVED * length(layout.comm, load):
            names = ", ".join(repr(field.name) for field in layout.multipliers)
            raise ValueError(
                f"the block of the split {self._name!r} is singular: the multiplier {names} is undetermined. Check "
                "that a boundary sets its level, and that the pair of elements is inf-sup stable"
            )

    def _preconditioner(self) -> dict[str, Any]:
        if self.kind == "incomplete":
            return incomplete_options(self._definite, self._may_overlap())
        if self.kind == "mg":
            return self._levels.options(self._definite, self._given)
        return algebraic_options(self._layout, self._given) if self.kind == "multigrid" else {}

    def _may_overlap(self) -> bool:
        """A Real field's neighbours may be all unknowns."""
        is_tuned = any(key.startswith(_WITHOUT_OVERLAP) for key in self._given)
        return self._layout.comm.size > 1 and not self._layout.real_fields and not is_tuned

    def set_up(self) -> None:
        """Give the PC what it needs beyond options. Call it before each solve that follows a change."""
        if self._supplied != (now := (self.ksp.pc.getType(), self.block.version)):
            self._set_up(self.ksp.pc)
            self._supplied = now

    def _set_up(self, pc: PETSc.PC) -> None:
        if pc.getType() == "mg":
            self._levels.set_up(pc, self.block.mat, self._definite)

    def wear_out(self) -> None:
        """Have the next solve use the preconditioner of its own matrix."""

    def try_out(self) -> bool:
        """Returns whether a trial has told something new."""
        return False


class AlgebraicSolver(BlockSolver):
    """The solver of an algebraic split, whose block hardly changes, if at all.

    If it drifts, the old factors or levels are kept as the preconditioner of a Krylov method.
    """

    #: The iterations that multigrid took in its trial, if it had one.
    _trial: float | None = None
    _tried_version: tuple = ()
    #: Whether the preconditioner is that of an earlier matrix, and the iterations that this has cost.
    _is_reused = False
    _extra = 0
    #: What else the preconditioner was made for, and the scale of its unknowns.
    _made_for: tuple = ((), None)

    @property
    def _stiffness_version(self) -> tuple:
        """A solid that drifts is the same solid at every iterate and step."""
        is_same = self._operator.G.is_nonlinear or self._matrix.algebraic[self._name].drifts
        return (self._operator.material_version,) if is_same else (self.block.version,)

    @property
    def is_worn(self) -> bool:  # type: ignore[override]
        return self._extra > _WORTH

    def wear_out(self) -> None:
        if self._matrix.algebraic[self._name].drifts:
            self._extra = _WORTH + 1

    def choose(self, definite: bool) -> bool:
        """A trial that was passed holds only for the matrix that passed it."""
        outdated = self._trial not in (None, np.inf) and self._tried_version != self._stiffness_version
        if outdated:
            self._trial = None
        is_new = super().choose(definite) or outdated
        was_reused = self._is_reused
        self._is_reused = not is_new and self._can_reuse()
        return is_new or self._is_reused != was_reused

    def _can_reuse(self) -> bool:
        own = self._matrix.algebraic[self._name]
        # One cycle on new levels is cheaper than a Krylov method on old ones.
        is_free = own.drifts and self._rtol > 1e-3 and not self._given and not self._is_quick
        if not is_free or self.is_worn or self._supplied[1] in (0, self.block.version):
            return False
        version, factors = self._made_for
        rescaled = on_any_rank(self._layout.comm, not np.array_equal(factors, own.factors))
        return version == self._stiffness_version and not rescaled

    def _iteration(self) -> dict[str, Any]:
        if not self._is_reused or self.kind == "multigrid":
            return {}
        return {
            "ksp_type": "fgmres",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": self._rtol,
            "ksp_max_it": _WORTH,
        }

    def set_up(self) -> None:
        self.ksp.pc.setReusePreconditioner(self._is_reused)
        if self._is_reused:
            return
        own = self._matrix.algebraic[self._name]
        if own.drifts and not self._made_for[0]:
            # In parallel, PETSc never lets go of what a callback holds.
            self.ksp.setMonitor(partial(AlgebraicSolver._count, weakref.proxy(self)))
        self._made_for = self._stiffness_version, own.factors
        self._extra = 0
        super().set_up()

    def _count(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration > 1 and self._is_reused:
            self._extra += 1

    def _is_definite(self) -> bool:
        return self._definite and not self._matrix.algebraic[self._name].may_buckle

    @property
    def _is_quick(self) -> bool:
        return not self._saddle and self._trial is not None and self._trial <= _QUICK

    @cached_property
    def _saddle(self) -> SaddlePoint | None:
        return SaddlePoint(self._layout, self._fixed) if self._matrix.algebraic[self._name].saddle else None

    def _default_kind(self) -> str:
        layout = self._layout
        first = self._layout.spaces[0]
        if not self._definite and not self._matrix.algebraic[self._name].saddle:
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
        return self._levels.options(self._definite, self._given) | (
            {"ksp_type": "preonly"} if self._is_quick else {}
        )

    def _set_up(self, pc: PETSc.PC) -> None:
        if self._saddle:
            self._saddle.set_up(pc, self._matrix.algebraic[self._name].strengths)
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
        self._tried_version = self._stiffness_version
        self.ksp.setTolerances(*usual)
        return True
