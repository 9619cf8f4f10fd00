"""Two preconditioners for the block of a displacement and a total pressure, both made of PETSc's parts."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.assembly import mass_matrix
from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, local_rows
from biotfd.fem.sparsity import diagonal_rows, only_rows, reciprocal, with_values
from biotfd.solver.blocks.coarsening import interpolation, with_linear_displacement
from biotfd.solver.blocks.multigrid import Hierarchy
from biotfd.solver.blocks.options import direct_options, prefers_direct, prefixed, within
from biotfd.solver.modes import low_energy_modes, near_nullspace

_DISPLACEMENT = "fieldsplit_displacement_"
_COARSE = "mg_coarse_"
_FLEXIBLE = {"ksp_type": "fgmres", "ksp_gmres_restart": 100}
# As a diagonal entry, this keeps a smoother off an unknown.
_RIGID = 1e100


class SaddlePoint:
    """Chooses between the two, and sets the chosen one up."""

    def __init__(self, layout: Layout, fixed: np.ndarray) -> None:
        self._layout = layout
        self._fixed = fixed
        self._schur = _Schur(layout, fixed)

    @cached_property
    def _two_levels(self) -> "_TwoLevels | None":
        coarse = with_linear_displacement(self._layout)
        return _TwoLevels(self._layout, coarse, self._fixed) if coarse else None

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """`given` are the user's for this solver."""
        splits = any(key.startswith(("fieldsplit_", "pc_fieldsplit_")) for key in given)
        wanted = given.get("pc_type", "fieldsplit" if splits else "mg") == "mg"
        return (wanted and self._two_levels or self._schur).options(given)

    def set_up(self, pc: PETSc.PC, strengths: np.ndarray) -> None:
        """`strengths` are those of an `AlgebraicBlock`."""
        of_pressure = strengths[self._layout.slices[1]]
        if pc.getType() != "mg":
            self._schur.set_up(pc, of_pressure)
        elif self._two_levels:
            self._two_levels.set_up(pc, of_pressure)
        else:
            raise ValueError(
                f"-{pc.getOptionsPrefix()}pc_type mg needs a displacement of degree 2 or more in the saddle point "
                "of a total pressure. Use -biot_block_solver multigrid"
            )


class _TwoLevels:
    """The displacement is smoothed. The coarse level has a linear one, and the whole total pressure.

    So it knows how the shape of the body restrains a nearly incompressible solid, which no mass matrix does.
    """

    def __init__(self, layout: Layout, coarse: Layout, fixed: np.ndarray) -> None:
        self._layout = layout
        self._of_pressure = layout.spread(np.array([0, 1])) > 0
        self._interpolation, held = interpolation(layout, coarse, fixed)
        self._coarse = Block(coarse, coarse)
        self._below = _Schur(coarse, held)

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        coarse = self._below.layout
        below = within(_COARSE, given)
        pc_type = below.get("pc_type", "cholesky" if prefers_direct(coarse) else "fieldsplit")
        options = {"pc_type": "mg", "mg_levels_ksp_type": "chebyshev", "mg_levels_pc_type": "jacobi"}
        if pc_type == "fieldsplit":
            iterative = self._below.options(below) | {"ksp_rtol": 0.1, "ksp_max_it": 500}
            return _FLEXIBLE | options | prefixed(_COARSE, iterative)
        # From the left, GMRES watches the error. The plain residual would add forces to volumes.
        direct = direct_options(False, coarse.comm.size) | {"pc_type": pc_type}
        return {"ksp_type": "gmres"} | options | prefixed(_COARSE, direct if pc_type in ("cholesky", "lu") else {})

    def set_up(self, pc: PETSc.PC, schur_diagonal: np.ndarray) -> None:
        layout = self._layout
        matrix = pc.getOperators()[1]
        if pc.getMGLevels() < 2:
            pc.setMGLevels(2)
            pc.setFromOptions()
        if (count := pc.getMGLevels()) != 2:
            raise ValueError(f"-{pc.getOptionsPrefix()}pc_mg_levels is {count}, but there are 2")
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        diagonal = np.where(self._of_pressure, _RIGID, matrix.getDiagonal().array_r)
        smoothing = Block(layout, layout).fill(diagonal_rows(diagonal, layout))
        coarse = pc.getMGCoarseSolve()
        pc.setMGInterpolation(1, self._interpolation.mat)
        pc.getMGSmoother(1).setOperators(matrix.convert("sbaij", PETSc.Mat()), smoothing.mat)
        coarse.setOperators(self._coarse.fill(local_rows(self._coarse_matrix(matrix, diagonal))).mat)
        self._coarse.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        coarse.setFromOptions()
        self._below.set_up(coarse.pc, schur_diagonal)

    def _coarse_matrix(self, matrix: PETSc.Mat, diagonal: np.ndarray) -> PETSc.Mat:
        """Galerkin's alone would lock. So the nodes that it leaves out yield too, each by its own diagonal."""
        whole = self._interpolation
        rows = self._interpolation.rows()
        left_out = with_values(rows, rows.data > 1 - 1e-6).sum(axis=1) == 0
        pressures = Block(whole.row_layout, whole.column_layout).fill(only_rows(rows, self._of_pressure))
        forces = Block(whole.row_layout, whole.column_layout)
        forces.fill(only_rows(local_rows(matrix.matMult(pressures.mat)), left_out))
        forces.mat.diagonalScale(self._layout.vec(np.sqrt(reciprocal(diagonal))), None)
        coarse = matrix.ptap(whole.mat)
        coarse.axpy(-1, forces.mat.transposeMatMult(forces.mat))
        return coarse


class _Schur:
    """A multigrid cycle for the displacement, and a mass matrix for the Schur complement."""

    def __init__(self, layout: Layout, fixed: np.ndarray) -> None:
        self.layout = layout
        self._parts = [Layout.of(space) for space in layout.spaces]
        self.levels = Hierarchy(self._parts[0], fixed[layout.slices[0]])
        self._schur = Block(self._parts[1], self._parts[1])

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        options = {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "upper",
            "fieldsplit_displacement_ksp_type": "preonly",
            "fieldsplit_total_pressure_ksp_type": "preonly",
            "fieldsplit_total_pressure_pc_type": "sor",
        }
        return (
            _FLEXIBLE | options | prefixed(_DISPLACEMENT, self.levels.options(True, within(_DISPLACEMENT, given)))
        )

    def set_up(self, pc: PETSc.PC, schur_diagonal: np.ndarray) -> None:
        """The Schur complement is like a mass matrix over 2μ and λ (Lee, Piersanti, Mardal and Rognes 2019).

        Its weights come from the diagonals, so they follow contrasts, and own forms need not name their moduli.
        """
        if pc.getType() != "fieldsplit":
            return
        layout = self.layout
        total = self._parts[1]
        first = not self._schur.version
        mass = mass_matrix(fd.TrialFunction(total.spaces[0]), total, total)
        weights = np.sqrt(schur_diagonal / mass.diagonal())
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
        self.levels.set_up(inner, inner.getOperators()[1], True)
