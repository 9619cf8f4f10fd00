"""A Jacobian as a block for each pair of splits."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from biotfd.fem.layout import Layout, Unknowns
from biotfd.fem.matrices import Matrix
from biotfd.fem.sparsity import Rows, add

#: The names of a block's row split and column split.
Pair = tuple[str, str]


class BlockMatrix:
    """From a whole state to the rows of some splits. A block that is missing is zero."""

    def __init__(self, blocks: Mapping[Pair, Matrix], rows: Layout, unknowns: Unknowns) -> None:
        """In the columns of local fields, a block may be a `FormAction`, which has products alone."""
        self.blocks = blocks
        self._rows = rows
        self._unknowns = unknowns
        self._by_columns: dict[Layout, BlockMatrix] = {}

    @property
    def version(self) -> tuple[int, ...]:
        return tuple(block.version for block in self.blocks.values())

    def __matmul__(self, state: np.ndarray) -> np.ndarray:
        result = np.zeros(self._rows.size)
        for (row, column), block in self.blocks.items():
            result[self._rows.at[row]] += block @ state[self._unknowns.at[column]]
        return result

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self._unknowns.size)
        for (row, column), block in self.blocks.items():
            result[self._unknowns.at[column]] += block.transposed_times(vector[self._rows.at[row]])
        return result

    def columns_of(self, layout: Layout) -> "BlockMatrix":
        """The matrix without the columns of the splits that are not in this layout."""
        if layout not in self._by_columns:
            blocks = {pair: block for pair, block in self.blocks.items() if pair[1] in layout.at}
            self._by_columns[layout] = self.with_blocks(blocks)
        return self._by_columns[layout]

    def with_blocks(self, blocks: Mapping[Pair, Matrix]) -> "BlockMatrix":
        return BlockMatrix(blocks, self._rows, self._unknowns)

    def diagonal(self) -> np.ndarray:
        result = np.zeros(self._rows.size)
        for name, where in self._rows.at.items():
            if block := self.blocks.get((name, name)):
                result[where] = block.diagonal()
        return result

    def square_rows(self) -> Rows:
        """This rank's rows of the blocks whose columns are those of the rows, in the numbering of the rows."""
        layout = self._rows
        bands = []
        for name, where in layout.at.items():
            shape = (where.stop - where.start, layout.global_size)
            parts = {
                column: block.rows()
                for (row, column), block in self.blocks.items()
                if row == name and column in layout.at
            }
            pieces = [
                Rows((part.data, layout.renumber(column, part.indices), part.indptr), shape)
                for column, part in parts.items()
            ]
            bands.append(add(*pieces) if pieces else Rows(shape))
        return bands[0] if len(bands) == 1 else sparse.vstack(bands, format="csr")
