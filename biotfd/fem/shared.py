"""Blocks whose fields share their matrices, as networks with uniform values share one mass and one Darcy matrix."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial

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

#: The factor of one matrix between each pair of fields, by their indices.
Factors = dict[tuple[int, ...], float]
# Up to so many pairs of fields, all get entries. Then the blocks of a step have one pattern, and add up quickly.
_FEW_PAIRS = 16


def shares_forms(terms: Sequence[Term]) -> bool:
    """Whether some form stands between several pairs of fields."""
    places = {(term.block, identity(term.form)) for term in terms}
    return len({key for _, key in places}) < len(places)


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
        self._factors: list[Factors] = []

    def assemble(self, assembler: Assembler, t: float) -> None:
        matrices = [assembler.matrix(group[0].form) for group in self._groups]
        factors: list[Factors] = [defaultdict(float) for _ in self._groups]
        for own, group in zip(factors, self._groups, strict=True):
            for term in group:
                own[term.block] += uniform_value(term.factor)
        numbers = [each.data for each in matrices] + [list(each.values()) for each in factors]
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
            _add_products(
                partial(map, block.transposed_times),
                _turned(factors),
                self.column_layout,
                self.row_layout,
                vector,
                result,
            )
        return result

    def diagonal(self) -> np.ndarray:
        result = np.zeros(self.row_layout.size)
        for block, factors in zip(self._blocks, self._factors, strict=True):
            for (row, column), factor in factors.items():
                if row == column:
                    result[self.row_layout.where(row)] += factor * block.diagonal()
        return result

    def rows(self) -> Rows:
        return _joined([block.rows() for block in self._blocks], self._factors, self.row_layout, self.column_layout)

    def transposed_rows(self) -> Rows:
        matrices = [block.transposed_rows() for block in self._blocks]
        return _joined(matrices, list(map(_turned, self._factors)), self.column_layout, self.row_layout)


def _turned(factors: Factors) -> Factors:
    return {pair[::-1]: factor for pair, factor in factors.items()}


def _add_products(
    apply: Callable[[Sequence[np.ndarray]], Iterable[np.ndarray]],
    factors: Factors,
    rows: Layout,
    columns: Layout,
    vector: np.ndarray,
    result: np.ndarray,
) -> None:
    """With one vector for each row field or for each column field, whichever are fewer."""
    targets, sources = (sorted(set(each)) for each in zip(*factors, strict=True))
    if len(targets) <= len(sources):
        sums = []
        for target in targets:
            parts = [factor * vector[columns.where(j)] for (i, j), factor in factors.items() if i == target]
            sums.append(sum(parts[1:], parts[0]))
        for target, image in zip(targets, apply(sums), strict=True):
            result[rows.where(target)] += image
    else:
        images = dict(zip(sources, apply([vector[columns.where(source)] for source in sources]), strict=True))
        for (i, j), factor in factors.items():
            result[rows.where(i)] += factor * images[j]


def _joined(matrices: Sequence[Rows], factors: Sequence[Factors], rows: Layout, columns: Layout) -> Rows:
    if _is_kronecker_sum(matrices, rows, columns):
        return _kronecker_sum(matrices, factors, rows, columns)
    summands = defaultdict(list)
    for matrix, own in zip(matrices, factors, strict=True):
        for pair, factor in own.items():
            summands[pair].append(with_values(matrix, factor * matrix.data))
    return join({pair: add(*each) for pair, each in summands.items()}, rows, columns)


def _is_kronecker_sum(matrices: Sequence[Rows], rows: Layout, columns: Layout) -> bool:
    by_node = all(each.interleaved or len(each.fields) == 1 for each in (rows, columns))
    few = len(rows.fields) * len(columns.fields) <= _FEW_PAIRS
    return by_node and few and all(same_pattern(matrices[0], each) for each in matrices[1:])


def _kronecker_sum(matrices: Sequence[Rows], factors: Sequence[Factors], rows: Layout, columns: Layout) -> Rows:
    """Σ matrix ⊗ factors."""
    tables = np.zeros((len(matrices), len(rows.fields), len(columns.fields)))
    for table, own in zip(tables, factors, strict=True):
        for (i, j), factor in own.items():
            table[rows.position[i], columns.position[j]] = factor
    values = np.tensordot(np.transpose([each.data for each in matrices]), tables, 1)
    shape = rows.size, columns.global_size
    return sparse.bsr_array((values, matrices[0].indices, matrices[0].indptr), shape).tocsr()
