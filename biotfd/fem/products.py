"""The products of the linear terms with one state, which a step asks for several times."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from biotfd.fem.block_matrix import BlockMatrix
from biotfd.parallel import on_any_rank

# Each sum adds the round-off of a whole state. After so many, the products are taken anew.
_MOST_SUMS = 24


class Move(NamedTuple):
    """A change of the state, with its products."""

    change: np.ndarray
    #: Those with G' and M', in one vector over all rows; and that with F', over the transient ones.
    image: np.ndarray
    rate: np.ndarray

    def left_of(self, load: np.ndarray, h: float) -> np.ndarray:
        """What it leaves of a load in the step h."""
        left = load - self.image
        left[len(left) - len(self.rate) :] -= h * self.rate
        return left


class Products:
    """Those with the vector that was given last. They are shared, and must not be changed in place."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm = comm
        self._vector = np.full(size, np.nan)
        #: For each matrix, its version and its product.
        self._known: dict[BlockMatrix, tuple[tuple, np.ndarray]] = {}
        self._sums = 0

    def at(self, vector: np.ndarray) -> "Products":
        """Turn to this vector, which must not be changed afterwards."""
        if on_any_rank(self._comm, (vector != self._vector).any()):
            self._known = {}
            self._sums = 0
            self._vector = vector
        return self

    def __getitem__(self, matrix: BlockMatrix) -> np.ndarray:
        version = matrix.version
        if matrix not in self._known or self._known[matrix][0] != version:
            self._known[matrix] = version, matrix @ self._vector
        return self._known[matrix][1]

    def move(self, vector: np.ndarray, gains: Mapping[BlockMatrix, np.ndarray]) -> None:
        """Turn to a vector whose products are known to exceed the present ones by these."""
        known = self._known if self._sums < _MOST_SUMS else {}
        sums = {each: (version, product + gains[each]) for each, (version, product) in known.items()}
        self._vector, self._known, self._sums = vector, sums, self._sums + 1 if sums else 0
