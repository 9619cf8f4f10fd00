"""Combining this rank's rows of sparse matrices.

Nothing here drops an entry for being zero. So a pattern follows from the spaces alone, and no change of values
can change it.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from biotfd.fem.layout import Layout

Rows: TypeAlias = sparse.csr_array
#: A matrix by its field-by-field parts.
Parts = Mapping[tuple[int, ...], Rows]


def reciprocal(values: np.ndarray) -> np.ndarray:
    """One over each positive value, and zero for the others."""
    return 1 / np.where(values > 0, values, np.inf)


def with_values(pattern: Rows, values: np.ndarray) -> Rows:
    return Rows((values, pattern.indices, pattern.indptr), pattern.shape)


def diagonal_rows(values: np.ndarray, layout: Layout) -> Rows:
    pointers = np.arange(layout.size + 1, dtype=PETSc.IntType)
    return Rows((values, pointers[:-1] + layout.start, pointers), (layout.size, layout.global_size))


def no_entries(rows: Layout, columns: Layout) -> Rows:
    return Rows((rows.size, columns.global_size))


def add(*matrices: Rows) -> Rows:
    """The sum, on the union of the patterns."""
    first, *others = aligned(*matrices)
    return with_values(first, sum((other.data for other in others), first.data))


def aligned(*matrices: Rows) -> list[Rows]:
    """The matrices on the union of their patterns, so that their sums are those of their values."""
    if all(same_pattern(matrices[0], other) for other in matrices[1:]):
        return list(matrices)
    *some, last = (each if each.has_canonical_format else _canonical(each) for each in matrices)
    some = aligned(*some)
    # SciPy drops the zeros of a sum. A sum of marks has none, and tells whose each entry is.
    marks = [with_values(each, np.full(each.nnz, mark, np.int8)) for mark, each in ((1, some[0]), (2, last))]
    union = marks[0] + marks[1]
    return [*(_spread(each, union, union.data != 2) for each in some), _spread(last, union, union.data != 1)]


def _canonical(matrix: Rows) -> Rows:
    matrix = matrix.copy()
    matrix.sum_duplicates()
    return matrix


def _spread(matrix: Rows, union: Rows, own: np.ndarray) -> Rows:
    if matrix.nnz == union.nnz:
        return matrix
    values = np.zeros(union.nnz)
    values[own] = matrix.data
    return with_values(union, values)


def same_pattern(first: Rows, second: Rows) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def select(matrix: Rows, keep: np.ndarray) -> Rows:
    """The entries that `keep` marks."""
    dropped_before = np.searchsorted(np.flatnonzero(~keep), matrix.indptr).astype(matrix.indptr.dtype)
    return Rows((matrix.data[keep], matrix.indices[keep], matrix.indptr - dropped_before), matrix.shape)


def only_rows(matrix: Rows, keep: np.ndarray) -> Rows:
    """The matrix with all rows emptied but those that `keep` marks."""
    return select(matrix, np.repeat(keep, np.diff(matrix.indptr)))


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
    """The matrix between two splits, from its parts between their fields."""
    bands = []
    for field, where in zip(rows.fields, rows.slices, strict=True):
        shape = (len(range(rows.size)[where]), columns.global_size)
        pieces = [
            Rows((part.data, columns.renumber(j, part.indices), part.indptr), shape)
            for (row, j), part in sorted(parts.items())
            if row == field.index
        ]
        bands.append(_side_by_side(pieces) if pieces else Rows(shape))
    joined = bands[0] if len(bands) == 1 else sparse.vstack(bands, format="csr")
    if rows.interleaved:
        joined = joined[np.arange(rows.size, dtype=PETSc.IntType).reshape(rows.block_size, -1).T.ravel()]
    joined.sort_indices()
    return joined
