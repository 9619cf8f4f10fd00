"""Combining this rank's rows of sparse matrices.

Nothing here drops an entry for being zero. So a pattern follows from the spaces alone, and no change of values
can change it.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from biotfd.algebra.layout import Layout

Rows: TypeAlias = sparse.csr_array
#: A matrix by its field-by-field parts.
Parts = Mapping[tuple[int, ...], Rows]


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Zero where the value is zero."""
    return 1 / np.where(values > 0, values, np.inf)


def with_values(pattern: Rows, values: np.ndarray) -> Rows:
    return Rows((values, pattern.indices, pattern.indptr), pattern.shape)


def diagonal_rows(values: np.ndarray, layout: Layout) -> Rows:
    pointers = np.arange(layout.size + 1, dtype=PETSc.IntType)
    return Rows((values, pointers[:-1] + layout.start, pointers), (layout.size, layout.global_size))


def add(first: Rows, *others: Rows) -> Rows:
    """The sum, on the union of the patterns."""
    if all(_same_pattern(first, other) for other in others):
        return with_values(first, sum((other.data for other in others), first.data))
    # SciPy drops the zeros of a sum. An imaginary part keeps them.
    total = sum((with_values(other, other.data + 1j) for other in others), with_values(first, first.data + 1j))
    return with_values(total, total.data.real.copy())


def aligned(*matrices: Rows) -> list[Rows]:
    """Each on the union of the patterns, so that their sums are those of their values."""
    union = add(*(with_values(each, np.zeros(each.nnz)) for each in matrices))
    return [with_values(union, add(union, each).data) for each in matrices]


def _same_pattern(first: Rows, second: Rows) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def select(matrix: Rows, keep: np.ndarray) -> Rows:
    """The entries that `keep` marks."""
    dropped_before = np.searchsorted(np.flatnonzero(~keep), matrix.indptr).astype(matrix.indptr.dtype)
    return Rows((matrix.data[keep], matrix.indices[keep], matrix.indptr - dropped_before), matrix.shape)


def _side_by_side(pieces: list[Rows]) -> Rows:
    first = pieces[0]
    if len(pieces) == 1 or not all(np.array_equal(first.indptr, piece.indptr) for piece in pieces):
        return add(*pieces)
    # Rows of equal length are shuffled together, which is much faster.
    data, indices = (
        np.stack([getattr(piece, name) for piece in pieces], 1).ravel() for name in ("data", "indices")
    )
    return Rows((data, indices, len(pieces) * first.indptr), first.shape)


def join(parts: Parts, rows: Layout, columns: Layout) -> Rows:
    bands = []
    for i, where in enumerate(rows.slices):
        shape = (len(range(rows.size)[where]), columns.global_size)
        pieces = [
            Rows((part.data, columns.renumber(j, part.indices), part.indptr), shape)
            for (row, j), part in sorted(parts.items())
            if row == i
        ]
        bands.append(_side_by_side(pieces) if pieces else Rows(shape))
    joined = bands[0] if len(bands) == 1 else sparse.vstack(bands, format="csr")
    if rows.interleaved:
        joined = joined[np.arange(rows.size).reshape(rows.block_size, -1).T.ravel()]
    joined.sort_indices()
    return joined
