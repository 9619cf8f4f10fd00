"""Blocks whose fields share their matrices, as networks with uniform values share one mass and one Darcy matrix."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from biotfd.fem.assembly import Assembler, form_inputs, not_finite
from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, Matrix
from biotfd.fem.sparsity import Rows, add, join, same_pattern, with_values
from biotfd.parallel import on_any_rank
from biotfd.system.derivatives import identity
from biotfd.system.expressions import uniform_value
from biotfd.system.terms import Term

# Up to so many pairs of fields, all get entries. Then the blocks of a step have one pattern, and add up quickly.
_FEW_PAIRS = 16


def shares_forms(terms: Sequence[Term]) -> bool:
    """Whether some form stands between several pairs of fields."""
    places = {(term.block, identity(term.form)) for term in terms}
    return len({key for _, key in places}) < len(places)


class _Factors(NamedTuple):
    """Where one matrix stands, and how often."""

    #: The pairs of fields that it stands between, by their indices.
    pairs: list[tuple[int, ...]]
    row_fields: list[int]
    column_fields: list[int]
    #: Its factor between each of the row fields and each of the column fields.
    table: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "_Factors":
        pairs = list(dict.fromkeys(term.block for term in terms))
        rows, columns = (sorted(set(each)) for each in zip(*pairs, strict=True))
        table = np.zeros((len(rows), len(columns)))
        for term in terms:
            table[rows.index(term.block[0]), columns.index(term.block[1])] += uniform_value(term.factor)
        return cls(pairs, rows, columns, table)

    def transposed(self) -> "_Factors":
        return _Factors([pair[::-1] for pair in self.pairs], self.column_fields, self.row_fields, self.table.T)

    def by_pair(self) -> dict[tuple[int, ...], float]:
        return {(i, j): self.table[self.row_fields.index(i), self.column_fields.index(j)] for i, j in self.pairs}


class SharedMatrix(Matrix):
    """What a `FormMatrix` is, with the matrix of each distinct form stored once and applied field by field."""

    def __init__(self, terms: Sequence[Term], rows: Layout, columns: Layout) -> None:
        super().__init__(rows, columns)
        self.terms = terms
        self.inputs = form_inputs(terms, rows)
        groups = defaultdict(list)
        for term in terms:
            groups[identity(term.form)].append(term)
        self._groups = list(groups.values())
        self._blocks = [
            Block(*(Layout.of(each.function_space()) for each in group[0].form.arguments()))
            for group in self._groups
        ]
        self._factors: list[_Factors] = []

    def assemble(self, assembler: Assembler, t: float) -> None:
        matrices = [assembler.matrix(group[0].form) for group in self._groups]
        factors = list(map(_Factors.of, self._groups))
        numbers = [each.data for each in matrices] + [each.table for each in factors]
        if on_any_rank(self.row_layout.comm, not all(np.isfinite(each).all() for each in numbers)):
            raise not_finite(self.terms, t)
        for block, matrix in zip(self._blocks, matrices, strict=True):
            block.fill(matrix.sorted_indices(), spare=True)
        self._factors = factors
        self.version += 1

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.row_layout.size)
        for block, factors in zip(self._blocks, self._factors, strict=True):
            _add_products(block.times_each, factors, self.row_layout, self.column_layout, vector, result)
        return result

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.column_layout.size)
        for block, factors in zip(self._blocks, self._factors, strict=True):
            turned = factors.transposed()
            _add_products(block.transposed_times_each, turned, self.column_layout, self.row_layout, vector, result)
        return result

    def diagonal(self) -> np.ndarray:
        result = np.zeros(self.row_layout.size)
        for block, factors in zip(self._blocks, self._factors, strict=True):
            for (row, column), factor in factors.by_pair().items():
                if row == column:
                    result[self.row_layout.where(row)] += factor * block.diagonal()
        return result

    def rows(self) -> Rows:
        return _joined([block.rows() for block in self._blocks], self._factors, self.row_layout, self.column_layout)

    def transposed_rows(self) -> Rows:
        matrices = [block.transposed_rows() for block in self._blocks]
        return _joined(matrices, [each.transposed() for each in self._factors], self.column_layout, self.row_layout)


def _add_products(
    apply: Callable[[np.ndarray], np.ndarray],
    factors: _Factors,
    rows: Layout,
    columns: Layout,
    vector: np.ndarray,
    result: np.ndarray,
) -> None:
    """With one vector for each row field or for each column field, whichever are fewer."""
    parts = np.array([vector[columns.where(field)] for field in factors.column_fields])
    if len(factors.row_fields) <= len(parts):
        images = apply(np.dot(factors.table, parts))
    else:
        images = np.dot(factors.table, apply(parts))
    for field, image in zip(factors.row_fields, images, strict=True):
        result[rows.where(field)] += image


def _joined(matrices: Sequence[Rows], factors: Sequence[_Factors], rows: Layout, columns: Layout) -> Rows:
    if _is_kronecker_sum(matrices, rows, columns):
        return _kronecker_sum(matrices, factors, rows, columns)
    summands = defaultdict(list)
    for matrix, own in zip(matrices, factors, strict=True):
        for pair, factor in own.by_pair().items():
            summands[pair].append(with_values(matrix, factor * matrix.data))
    return join({pair: add(*each) for pair, each in summands.items()}, rows, columns)


def _is_kronecker_sum(matrices: Sequence[Rows], rows: Layout, columns: Layout) -> bool:
    by_node = all(each.interleaved or len(each.fields) == 1 for each in (rows, columns))
    few = len(rows.fields) * len(columns.fields) <= _FEW_PAIRS
    return by_node and few and all(same_pattern(matrices[0], each) for each in matrices[1:])


def _kronecker_sum(matrices: Sequence[Rows], factors: Sequence[_Factors], rows: Layout, columns: Layout) -> Rows:
    """Σ matrix ⊗ factors."""
    tables = np.zeros((len(matrices), len(rows.fields), len(columns.fields)))
    for table, own in zip(tables, factors, strict=True):
        for (i, j), factor in own.by_pair().items():
            table[rows.position[i], columns.position[j]] = factor
    values = np.tensordot(np.transpose([each.data for each in matrices]), tables, 1)
    shape = rows.size, columns.global_size
    return sparse.bsr_array((values, matrices[0].indices, matrices[0].indptr), shape).tocsr()
