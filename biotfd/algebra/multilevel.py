"""PETSc's multigrid and Schur preconditioners: their options, and the matrices that they need."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from biotfd.algebra.assembly import Assembler, FormMatrix
from biotfd.algebra.layout import Layout
from biotfd.algebra.levels import coarser, interpolation
from biotfd.algebra.matrices import Block
from biotfd.algebra.modes import low_energy_modes, near_nullspace
from biotfd.algebra.solvers import direct_options, prefers_direct, prefixed, within

_DISPLACEMENT = "fieldsplit_displacement_"


def algebraic_options(layout: Layout, given: Mapping[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {"pc_type": "gamg"}
    if "mg_levels_pc_type" not in given:
        # Smoothing a node's unknowns together saves iterations. On coarser levels these blocks can be singular.
        options["mg_fine_pc_type"] = "pbjacobi"
    if any(layout.real):
        # A Real unknown is weakly joined to all others, which must not make them one aggregate.
        options["pc_gamg_threshold"] = 0.02
    return options


class Levels:
    """For `pc_type mg` on a block."""

    def __init__(self, layout: Layout, fixed: np.ndarray) -> None:
        #: From the finest to the coarsest.
        self.layouts, self._fixed = [layout], fixed
        while below := coarser(self.layouts[-1]):
            self.layouts.append(below)
        self._matrices: dict[int, PETSc.Mat] = {}
        self._compact: PETSc.Mat | None = None

    @cached_property
    def _interpolations(self) -> list[Block]:
        blocks, fixed = [], self._fixed
        for fine, coarse in zip(self.layouts, self.layouts[1:], strict=False):
            block, fixed = interpolation(fine, coarse, fixed)
            blocks.append(block)
        return blocks

    def options(self, definite: bool, given: Mapping[str, Any]) -> dict[str, Any]:
        """Down the nested spaces if there are any, else by algebra. `given` are the user's for this solver."""
        if given.get("pc_type", "mg" if len(self.layouts) > 1 else "gamg") != "mg":
            return {} if "pc_type" in given else algebraic_options(self.layouts[0], given)
        last = self.layouts[-1]
        coarse = direct_options(definite, last.comm.size) if prefers_direct(last) else {"pc_type": "gamg"}
        options = {"pc_type": "mg", "mg_levels_ksp_type": "chebyshev", "mg_levels_pc_type": "jacobi"}
        return options | ({} if "mg_coarse_pc_type" in given else prefixed("mg_coarse_", coarse))

    def supply(self, pc: PETSc.PC, matrix: PETSc.Mat, symmetric: bool) -> None:
        """The coarse matrices are made here, so that they can carry the rigid motions."""
        if pc.getType() != "mg":
            return
        if len(self.layouts) == 1:
            raise ValueError(
                f"-{pc.getOptionsPrefix()}pc_type mg needs continuous Lagrange elements, and either a degree "
                "above 1 or a mesh from a MeshHierarchy. Use gamg"
            )
        if not self._matrices:
            pc.setMGLevels(len(self.layouts))
            pc.setFromOptions()
        if (count := pc.getMGLevels()) > len(self.layouts):
            raise ValueError(f"-{pc.getOptionsPrefix()}pc_mg_levels is {count}, but there are {len(self.layouts)}")
        matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
        smoother = PETSc.Options(pc.getOptionsPrefix()).getString("mg_levels_pc_type", "")
        if symmetric and matrix.getBlockSize() > 1 and smoother == "jacobi":
            # It is bound by memory, and half a matrix in blocks is a third of the bytes.
            compact = matrix.convert("sbaij", PETSc.Mat())
            if self._compact:
                compact.copy(self._compact, PETSc.Mat.Structure.SAME)
            else:
                self._compact = compact
            pc.getMGSmoother(count - 1).setOperators(self._compact)
        for level, block in zip(range(count - 1, 0, -1), self._interpolations, strict=False):
            known = self._matrices.get(level)
            self._matrices[level] = coarse = matrix.ptap(block.mat, result=known)
            coarse.setOption(PETSc.Mat.Option.SPD, symmetric)
            if known is None:
                pc.setMGInterpolation(level, block.mat)
                pc.getMGSmoother(level - 1).setOperators(coarse)
                coarse.setNearNullSpace(near_nullspace(block.column_layout, low_energy_modes(block.column_layout)))
            matrix = coarse


class SaddlePoint:
    """For `pc_type fieldsplit` on a block of a displacement and a total pressure."""

    def __init__(self, layout: Layout, fixed: np.ndarray) -> None:
        self._layout, self._parts = layout, [Layout(field) for field in layout.fields]
        self.levels = Levels(self._parts[0], fixed[layout.slices[0]])
        self._schur = Block(self._parts[1], self._parts[1])

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        options = {
            "ksp_type": "fgmres",
            "ksp_gmres_restart": 100,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "upper",
            "fieldsplit_displacement_ksp_type": "preonly",
            "fieldsplit_total_pressure_ksp_type": "preonly",
            "fieldsplit_total_pressure_pc_type": "sor",
        }
        return options | prefixed(_DISPLACEMENT, self.levels.options(True, within(_DISPLACEMENT, given)))

    def supply(self, pc: PETSc.PC, schur_diagonal: np.ndarray) -> None:
        """The Schur complement is like a mass matrix over 2μ and λ (Lee, Piersanti, Mardal and Rognes 2019).

        Its weights come from the diagonals, so they follow contrasts, and own forms need not name their moduli.
        """
        layout, total, first = self._layout, self._parts[1], not self._schur.version
        form = fd.inner(fd.TrialFunction(total.fields[0]), fd.TestFunction(total.fields[0])) * fd.dx
        mass = FormMatrix("mass", form, total, total).assemble(Assembler(), 0)
        weights = np.sqrt(schur_diagonal[layout.slices[1]] / mass.diagonal())
        self._schur.fill(mass.rows()).scale(-weights, weights)
        self._schur.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)  # which SOR needs to be transposed
        if first:
            for name, part, where in zip(
                ("displacement", "total_pressure"), self._parts, layout.slices, strict=True
            ):
                unknowns = PETSc.IS().createStride(part.size, layout.start + where.start, 1, layout.comm)
                unknowns.setBlockSize(part.block_size)
                unknowns.compose(
                    "nearnullspace", near_nullspace(part, modes) if len(modes := low_energy_modes(part)) else None
                )
                pc.setFieldSplitIS((name, unknowns))
            pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, self._schur.mat)
        pc.setUp()
        inner = pc.getFieldSplitSubKSP()[0].pc
        self.levels.supply(inner, inner.getOperators()[1], True)
