"""The blocks of a step's matrix: Σ summands + h·rate between two splits, on the free unknowns and scaled."""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.constraints import Constraints
from biotfd.fem.matrices import Block, Matrix
from biotfd.fem.sparsity import Rows, add, aligned, diagonal_rows, no_entries, with_values
from biotfd.parallel import on_any_rank

# After so many solves with one h, a block gives up the memory that makes a new h quick; but only the first time.
_SETTLED = 4


class Summand(Protocol):
    """A matrix in the user's units, which counts its changes."""

    @property
    def version(self) -> object: ...

    def rows(self) -> Rows: ...


class Scaling(NamedTuple):
    """What a block needs of its step."""

    h: float
    left: np.ndarray
    right: np.ndarray
    #: For a diagonal block, what is added to its diagonal, in the user's units.
    extra: np.ndarray | None


class StepBlock(Block):
    """A block that is stored, as factors and most preconditioners need it."""

    def __init__(
        self, rows: Constraints, columns: Constraints, summands: Sequence[Summand], rate: Summand | None
    ) -> None:
        super().__init__(rows.layout, columns.layout)
        self._constraints = rows, columns
        self._summands = summands
        self._rate = rate
        #: The sum and the rate on one pattern.
        self._parts: list[Rows] = []
        self._versions: tuple = ()
        self._scaling = Scaling(np.nan, np.zeros(0), np.zeros(0), None)
        self._unchanged = 0
        self._has_dropped_parts = False

    def refill(self, scaling: Scaling) -> bool:
        """Follow the summands and the step. True if it changed."""
        versions = tuple(each.version for each in [*self._summands, self._rate] if each)
        if (versions == self._versions and scaling is self._scaling) or not self._follow(versions, scaling):
            self._unchanged += 1
            if self._unchanged == _SETTLED and not self._has_dropped_parts:
                self._parts = []
                self._has_dropped_parts = True
            return False
        self._unchanged = 0
        return True

    def _follow(self, versions: tuple, scaling: Scaling) -> bool:
        comm = self.row_layout.comm
        h, left, right, extra = scaling
        last = self._scaling
        has_extra = extra is not None and on_any_rank(comm, extra.any())
        rescaled = on_any_rank(comm, not (np.array_equal(left, last.left) and np.array_equal(right, last.right)))
        same_extra = extra is None or not on_any_rank(comm, not np.array_equal(extra, last.extra))  # type: ignore[arg-type]
        same = versions == self._versions and (h == last.h or not self._rate) and same_extra
        known = self._versions
        self._versions = ()  # should this be cut short, the next call does it all
        if same and rescaled and not has_extra:  # the scales are powers of two, so this is exact
            self.scale(left / last.left, right / last.right)
            self.version += 1
        elif rescaled or not same:
            rows = self._rows(h, versions == known)
            if has_extra:
                rows = add(rows, diagonal_rows(extra, self.row_layout))  # type: ignore[arg-type]
            self.fill(rows, spare=True).scale(left, right)
        self._versions = versions
        self._scaling = scaling
        return rescaled or not same

    def _rows(self, h: float, same_parts: bool) -> Rows:
        rows, columns = self._constraints

        def free(matrix: Rows, held: float) -> Rows:
            return rows.eliminated(matrix, held) if rows is columns else rows.free_part(matrix, columns)

        if not (same_parts and self._parts):
            self._parts = []
            empty = [] if self._summands else [no_entries(rows.layout, columns.layout)]
            constant = free(add(*(each.rows() for each in self._summands), *empty), 1)
            if not self._rate:
                return constant
            constant, rate = aligned(constant, free(self._rate.rows(), 0))
            self._parts = [constant, with_values(constant, rate.data)]
        constant, rate = self._parts
        values = h * rate.data
        values += constant.data
        return with_values(constant, values)


class AppliedBlock(Matrix):
    """A block that is applied through the operator's own matrices, and so takes no memory. It has no entries."""

    def __init__(
        self, rows: Constraints, columns: Constraints, summands: Sequence[Matrix], rate: Matrix | None
    ) -> None:
        super().__init__(rows.layout, columns.layout)
        self._constraints = rows, columns
        self._summands = summands
        self._rate = rate
        # In parallel, PETSc never lets go of what a callback holds.
        self.mat = PETSc.Mat().createPython(self.sizes, _MatContext(weakref.proxy(self)), rows.layout.comm)
        self.mat.setBlockSizes(rows.layout.block_size, columns.layout.block_size)
        self.mat.setUp()

    def refill(self, scaling: Scaling) -> bool:
        self._scaling = scaling
        self._terms = [(1.0, each) for each in self._summands] + ([(scaling.h, self._rate)] if self._rate else [])
        self._diagonal = None
        if scaling.extra is not None:
            self._diagonal = (self._constraints[0].fixed + scaling.extra) * scaling.left * scaling.right
        self.version += 1
        return True

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        rows, columns = self._constraints
        change = columns.expand(self._scaling.right * vector)
        images = [factor * (each @ change) for factor, each in self._terms]
        return self._finished(self._scaling.left, rows, images, vector)

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        rows, columns = self._constraints
        change = rows.expand(self._scaling.left * vector)
        images = [factor * each.transposed_times(change) for factor, each in self._terms]
        return self._finished(self._scaling.right, columns, images, vector)

    def _finished(
        self, scale: np.ndarray, of: Constraints, images: list[np.ndarray], vector: np.ndarray
    ) -> np.ndarray:
        result = scale * of.restrict(sum(images[1:], images[0]))
        return result if self._diagonal is None else result + self._diagonal * vector

    def diagonal(self) -> np.ndarray:
        """Unknowns that are tied count without the entries between them."""
        own = self._constraints[0].restrict(sum(factor * each.diagonal() for factor, each in self._terms))  # type: ignore[arg-type]
        return own * self._scaling.left * self._scaling.right + self._diagonal


class _MatContext:
    """The context of PETSc's matrix of the type "python"."""

    def __init__(self, block: Any) -> None:
        self._block = block

    def mult(self, mat: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._block @ vector.array_r

    def multTranspose(self, mat: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._block.transposed_times(vector.array_r)
