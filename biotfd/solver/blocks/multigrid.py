"""PETSc's multigrid for a block: its options, and the matrices that it needs."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block
from biotfd.solver.blocks.coarsening import coarser, interpolation
from biotfd.solver.blocks.options import direct_options, prefers_direct, prefixed
from biotfd.solver.modes import low_energy_modes, near_nullspace


def algebraic_options(layout: Layout, given: Mapping[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {"pc_type": "gamg"}
    if "mg_levels_pc_type" not in given and layout.block_size > 1:
        # Smoothing a node's unknowns together saves iterations. On coarser levels these blocks can be singular.
        options["mg_fine_pc_type"] = "pbjacobi"
    if layout.real_fields:
        # A Real unknown is weakly joined to all others, which must not make them one aggregate.
        options["pc_gamg_threshold"] = 0.02
    return options


class Hierarchy:
    """The nested spaces of a block, for `pc_type mg`."""

    def __init__(self, layout: Layout, fixed: np.ndarray) -> None:
        #: From the finest to the coarsest.
        self.layouts = [layout]
        self._fixed = fixed
        while below := coarser(self.layouts[-1]):
            self.layouts.append(below)
        self._matrices: dict[int, PETSc.Mat] = {}
        self._compact: PETSc.Mat | None = None

    @cached_property
    def _interpolations(self) -> list[Block]:
        blocks = []
        fixed = self._fixed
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

    def set_up(self, pc: PETSc.PC, matrix: PETSc.Mat, symmetric: bool) -> None:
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
