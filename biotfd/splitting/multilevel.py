"""What PETSc's multigrid and its Schur preconditioner need beyond options: interpolations, fields and matrices."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from biotfd.algebra.assembly import Assembler, FormMatrix
from biotfd.algebra.elliptic import EllipticBlock
from biotfd.algebra.layout import Layout
from biotfd.algebra.levels import coarser, interpolation
from biotfd.algebra.matrices import Block
from biotfd.algebra.modes import low_energy_modes, near_nullspace


class Parts:
    """Those of one block of the splitting, made when they are first needed."""

    def __init__(self, split: str, block: Block, fixed: np.ndarray, elliptic: EllipticBlock) -> None:
        self._split, self._block, self._fixed, self._elliptic = split, block, fixed, elliptic
        self.layout, self._supplied = block.row_layout, ("", 0)

    @cached_property
    def levels(self) -> "Levels":
        return Levels(self.layout, self._fixed)

    @cached_property
    def saddle(self) -> "SaddlePoint | None":
        return (
            SaddlePoint(self.layout, self._fixed) if self._split == "mechanics" and self._elliptic.saddle else None
        )

    def supply(self, pc: PETSc.PC) -> None:
        """Before each solve that follows a change."""
        if self._supplied == (now := (pc.getType(), self._block.version)):
            return
        if pc.getType() == "mg" and self.saddle:
            raise ValueError(
                "-fieldsplit_mechanics_pc_type mg cannot work on the saddle point of a total pressure. Use "
                "-biot_block_solver multigrid, which takes it for the displacement"
            )
        if pc.getType() == "mg":
            self.levels.supply(pc, self._block.mat, self._split)
        elif pc.getType() == "fieldsplit" and self.saddle:
            self.saddle.supply(pc, self._elliptic.strengths)
        self._supplied = now


class Levels:
    """For `pc_type mg` on a block."""

    def __init__(self, layout: Layout, fixed: np.ndarray) -> None:
        #: From the finest to the coarsest.
        self.layouts, self._fixed = [layout], fixed
        while below := coarser(self.layouts[-1]):
            self.layouts.append(below)
        self._matrices: dict[int, PETSc.Mat] = {}

    @cached_property
    def _interpolations(self) -> list[Block]:
        blocks, fixed = [], self._fixed
        for fine, coarse in zip(self.layouts, self.layouts[1:], strict=False):
            block, fixed = interpolation(fine, coarse, fixed)
            blocks.append(block)
        return blocks

    def supply(self, pc: PETSc.PC, matrix: PETSc.Mat, split: str) -> None:
        """The coarse matrices are made here, so that they can carry the rigid motions."""
        if len(self.layouts) == 1:
            raise ValueError(
                f"-fieldsplit_{split}_pc_type mg needs continuous Lagrange elements, and either a degree above 1 "
                "or a mesh from a MeshHierarchy. Use gamg"
            )
        if not self._matrices:
            pc.setMGLevels(len(self.layouts))
            pc.setFromOptions()
        if (count := pc.getMGLevels()) > len(self.layouts):
            raise ValueError(
                f"-pc_mg_levels asks for {count} levels of the {split} block, which has {len(self.layouts)}"
            )
        for level, block in zip(range(count - 1, 0, -1), self._interpolations, strict=False):
            known = self._matrices.get(level)
            self._matrices[level] = coarse = matrix.ptap(block.mat, result=known)
            coarse.setOption(PETSc.Mat.Option.SPD, all(matrix.isSymmetricKnown()))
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

    def supply(self, pc: PETSc.PC, schur_diagonal: np.ndarray) -> None:
        """The Schur complement is like a mass matrix over 2μ and λ (Lee, Piersanti, Mardal and Rognes 2019).

        Its weights come from the diagonals, so they follow contrasts, and own forms need not name their moduli.
        """
        layout, total, first = self._layout, self._parts[1], not self._schur.version
        form = fd.inner(fd.TrialFunction(total.fields[0]), fd.TestFunction(total.fields[0])) * fd.dx
        mass = FormMatrix("mass", form, total, total).assemble(Assembler(), 0)
        weights = np.sqrt(schur_diagonal[layout.slices[1]] / mass.diagonal())
        self._schur.fill(mass.rows()).scale(-weights, weights)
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
        if inner.getType() == "mg":
            matrix = inner.getOperators()[1]
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self.levels.supply(inner, matrix, "mechanics_fieldsplit_displacement")
