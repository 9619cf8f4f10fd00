"""Earlier corrections, kept to improve the first guess. PETSc's KSPGuess would forget them whenever h changes."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from biotfd.fem.operator import AssembledTerms, Operator
from biotfd.fem.products import Move
from biotfd.parallel import global_sum
from biotfd.solver.step_matrix import StepMatrix

# A direction of which less than this is new is round-off.
_NEW = 1e-10
# A singular value below this share of the largest is zero.
_RANK = 1e-13
# How much of its use so far a direction is still credited with after each solve.
_MEMORY = 0.9
# What an increment counts for, beside a whole correction.
_SIDE = 1e-4
# The basis is recombined for so many unknowns at a time, which the cache holds, and which need no second basis.
_PIECE = 1024


class Recycler:
    """An orthonormal basis, with its images under the step's matrix. These take at most 3 × `capacity` states.

    It keeps no local fields, which follow from the others.
    """

    def __init__(self, operator: Operator, matrix: StepMatrix, capacity: int) -> None:
        self._matrix = matrix
        self._operator = operator
        self._unknowns = operator.unknowns
        self.capacity = capacity
        self._kept = ~operator.condensation.marks if self._unknowns.local_split else slice(None)
        size = int((~operator.condensation.marks).sum())
        self._transient = slice(self._unknowns.transient.start, size)
        # Rows that are never filled take no memory.
        self._vectors, self._images = (np.empty((capacity, size)) for _ in range(2))
        self._rate_images = np.empty((capacity, size - self._transient.start))
        self.forget()

    def forget(self) -> None:
        self.count = 0
        #: The triangular factor of the coordinates of what was needed lately. It tells what to keep.
        self.usage = np.zeros((0, 0))
        #: The step's matrix in the basis is the first of these plus h times the second.
        self._reduced = np.zeros((2, 0, 0))
        self._versions: tuple = ()
        self._inverse: tuple = (None,)

    @property
    def vectors(self) -> np.ndarray:
        return self._vectors[: self.count]

    def _whole(self, vector: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """With zeros for the local fields."""
        if not self._unknowns.local_split:
            return vector
        is_local = self._operator.condensation.marks[rows]
        whole = np.zeros(len(is_local))
        whole[~is_local] = vector
        return whole

    def _correction(self, vector: np.ndarray) -> np.ndarray:
        return self._operator.condensation.following(self._whole(vector))

    def _image(self, part: AssembledTerms, vector: np.ndarray) -> np.ndarray:
        image = self._operator.condensation.jacobians[part] @ self._whole(vector)
        return image if part is self._operator.G else self._unknowns.padded(image)[self._kept][self._transient]

    def improve(self, residual: np.ndarray, h: float) -> Move:
        """Galerkin's solution in the basis."""
        self._follow_operator()
        count = self.count
        load = global_sum(self._unknowns.comm, self.vectors @ (self._signs * residual[self._kept]))
        weights = np.zeros(count)
        if count and np.isfinite(load).all():
            left, right = self._pseudo_inverse(h)
            weights = left @ (right @ load)
        # The vectors come first, while the cache still holds them.
        change = self._correction(weights @ self.vectors)
        rate = self._whole(weights @ self._rate_images[:count], self._unknowns.transient)
        return Move(change, self._whole(weights @ self._images[:count]), rate)

    def _pseudo_inverse(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """That of the step's matrix in the basis. Its two factors keep the digits that their product would lose."""
        if self._inverse[0] is not self._reduced or self._inverse[1] != h:
            matrix = self._reduced[0] + h * self._reduced[1]
            unit = 1 / np.sqrt(np.where(matrix.diagonal() != 0, abs(matrix.diagonal()), np.inf))
            left, values, right = np.linalg.svd(matrix * np.outer(unit, unit))
            clear = values > _RANK * values[0]
            self._inverse = self._reduced, h, (right[clear] * unit).T / values[clear], left[:, clear].T * unit
        return self._inverse[2:]

    def learn(self, increments: Sequence[np.ndarray], whole: np.ndarray, metric: np.ndarray) -> None:
        """Take in a `whole` correction, and such increments of its sweeps as may spare later ones."""
        # Should Ctrl-C leave the basis and its images apart, the next use finds no versions, and forgets both.
        comm = self._unknowns.comm
        versions = self._versions
        self._versions = ()
        metric = metric[self._kept]
        needed = _normalized(comm, np.vstack([each[self._kept] for each in (whole, *increments)]), metric)
        if self.count + len(needed) > self.capacity:
            self._compress(min(self.capacity * 7 // 8, self.capacity - len(needed)))
        new = needed
        known = []
        for floor in (_NEW, 0.5):  # twice, since once leaves the round-off of a vector that is mostly known
            known.append(global_sum(comm, (new * metric) @ self.vectors.T))
            new = new - known[-1] @ self.vectors
            sizes, directions = np.linalg.eigh(global_sum(comm, (new * metric) @ new.T))
            clear = sizes > max(floor**2, 1e-14 * sizes.max(initial=0))
            new = (directions[:, clear] / np.sqrt(sizes[clear])).T @ new
            for vector in new:  # the magnified round-off knows nothing of ties and rigid motions
                vector[:] = self._matrix.correction(self._matrix.scaled(self._whole(vector)))[self._kept]
        usage = _MEMORY * np.pad(self.usage, (0, len(new)))
        self._extend(new)
        coordinates = np.hstack([known[0], global_sum(comm, (needed * metric) @ new.T)])
        coordinates[1:] *= _SIDE
        self.usage = np.linalg.qr(np.vstack([usage, coordinates])).R
        self._versions = versions

    def as_saved(self) -> list[np.ndarray]:
        """The vectors. Their images are made anew as after a restore, so that both runs go on alike."""
        self._follow_operator()
        self.load(corrections := [self._correction(each.copy()) for each in self.vectors], self.usage)
        return corrections

    def load(self, vectors: Sequence[np.ndarray] | np.ndarray, usage: np.ndarray) -> None:
        """From a restart file. A basis that is too large for this capacity is dropped."""
        self.forget()
        if 0 < len(vectors) <= self.capacity:
            self._follow_operator()
            self._extend(np.array([each[self._kept] for each in vectors]))
            self.usage = usage

    def _follow_operator(self) -> None:
        """The basis serves under another F or h. Under another solid or storage, it is not worth its images."""
        operator = self._operator
        unknowns = self._unknowns
        versions = (*(part.jacobian.version for part in (operator.G, operator.M)), operator.condensation.version)
        versions += (operator.F.jacobian.version,)
        if versions[:2] != self._versions[:2]:
            self.forget()
            # Testing with -ξ for a total pressure ξ makes the saddle point positive.
            diagonal = np.concatenate([operator.G.jacobian.diagonal(), operator.M.jacobian.diagonal()])
            self._signs = unknowns.spread(np.where(unknowns.means(diagonal) < 0, -1.0, 1.0))[self._kept]
        elif versions[2] != self._versions[2]:
            vectors = self.vectors.copy()
            self.count = 0
            self._versions = ()
            self._reduced = np.zeros((2, 0, 0))
            self._extend(vectors)
        elif versions != self._versions:
            for index, vector in enumerate(self.vectors):
                self._rate_images[index] = self._image(operator.F, vector)
            tests = (self._signs * self.vectors)[:, self._transient]
            rates = global_sum(unknowns.comm, tests @ self._rate_images[: self.count].T)
            self._reduced = np.array([self._reduced[0], rates])
        self._versions = versions

    def _extend(self, new: np.ndarray) -> None:
        operator = self._operator
        transient = self._transient
        old = self.count
        count = old + len(new)
        for index, vector in enumerate(new, old):
            self._vectors[index] = vector
            self._rate_images[index] = self._image(operator.F, vector)
            self._images[index] = np.concatenate([self._image(part, vector) for part in (operator.G, operator.M)])
        vectors = self._vectors[:count]
        images = self._images[:count]
        rates = self._rate_images[:count]
        tests = self._signs * new
        reduced = np.pad(self._reduced, [(0, 0), (0, len(new)), (0, len(new))])
        columns = [
            vectors @ (self._signs * images[old:]).T,
            vectors[:, transient] @ (self._signs[transient] * rates[old:]).T,
        ]
        rows = [tests @ images[:old].T, tests[:, transient] @ rates[:old].T]
        reduced[:, :, old:] = global_sum(self._unknowns.comm, np.array(columns))
        reduced[:, old:, :old] = global_sum(self._unknowns.comm, np.array(rows))
        self._reduced = reduced
        self.count = count

    def _compress(self, count: int) -> None:
        _, uses, directions = np.linalg.svd(self.usage)
        kept = directions[:count]
        for rows in (self._vectors, self._images, self._rate_images):
            for start in range(0, rows.shape[1], _PIECE):
                piece = rows[:, start : start + _PIECE]
                piece[:count] = kept @ piece[: self.count]
        self._reduced = kept @ self._reduced @ kept.T
        self.usage = np.diag(uses[:count])
        self.count = count


def _normalized(comm: MPI.Comm, vectors: np.ndarray, metric: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(global_sum(comm, (vectors * vectors) @ metric))
    return vectors / np.where(sizes > 0, sizes, np.inf)[:, None]
