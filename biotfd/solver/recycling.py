"""Earlier corrections, kept to improve the first guess. PETSc's KSPGuess would forget them whenever h changes."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from biotfd.fem.operator import Operators
from biotfd.parallel import global_sum
from biotfd.solver.step_matrix import StepMatrix

# A direction of which less than this is new is round-off.
_NEW = 1e-10
# How much of its use so far a direction is still credited with after each solve.
_MEMORY = 0.9
# What an increment counts for, beside a whole correction.
_SIDE = 1e-4


class Recycler:
    """An orthonormal basis, with its images under the step's matrix. These take at most 3 × `capacity` states."""

    def __init__(self, operators: Operators, matrix: StepMatrix, capacity: int) -> None:
        self._matrix = matrix
        self._operators = operators
        self._unknowns = operators.unknowns
        self.capacity = capacity
        # Rows that are never filled take no memory.
        self._vectors, self._images = (np.empty((capacity, self._unknowns.size)) for _ in range(2))
        self._conducted = np.empty((capacity, self._unknowns.flow.size))
        self.forget()

    def forget(self) -> None:
        self.count = 0
        #: The triangular factor of the coordinates of what was needed lately. It tells what to keep.
        self.usage = np.zeros((0, 0))
        #: The step's matrix in the basis is the first of these plus h times the second.
        self._reduced = np.zeros((2, 0, 0))
        self._versions: tuple[int, ...] = ()

    @property
    def vectors(self) -> np.ndarray:
        return self._vectors[: self.count]

    def improve(self, residual: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
        """Galerkin's solution in the basis, and the residual that it leaves."""
        self._follow_operators()
        count = self.count
        matrix = self._reduced[0] + h * self._reduced[1]
        load = global_sum(self._unknowns.comm, self.vectors @ (self._signs * residual))
        if not count or not np.isfinite(load).all():
            return np.zeros(len(residual)), residual
        unit = 1 / np.sqrt(np.where(matrix.diagonal() != 0, abs(matrix.diagonal()), np.inf))
        weights = unit * np.linalg.lstsq(matrix * np.outer(unit, unit), unit * load, rcond=1e-13)[0]
        left = residual - weights @ self._images[:count]
        left[self._unknowns.p] -= h * (weights @ self._conducted[:count])
        return weights @ self.vectors, left

    def learn(self, increments: Sequence[np.ndarray], whole: np.ndarray, metric: np.ndarray) -> None:
        """Take in a `whole` correction, and such increments of its sweeps as may spare later ones."""
        # Should Ctrl-C leave the basis and its images apart, the next use finds no versions, and forgets both.
        comm = self._unknowns.comm
        versions = self._versions
        self._versions = ()
        needed = _normalized(comm, np.vstack([whole, *increments]), metric)
        if self.count + len(needed) > self.capacity:
            self._compress(min(self.capacity * 7 // 8, self.capacity - len(needed)))
        new = needed
        for floor in (_NEW, 0.5):  # twice, since once leaves the round-off of a vector that is mostly known
            new = new - global_sum(comm, (new * metric) @ self.vectors.T) @ self.vectors
            sizes, blends = np.linalg.eigh(global_sum(comm, (new * metric) @ new.T))
            clear = sizes > max(floor**2, 1e-14 * sizes.max(initial=0))
            new = (blends[:, clear] / np.sqrt(sizes[clear])).T @ new
            for vector in new:  # the magnified round-off knows nothing of ties and rigid motions
                vector[:] = self._matrix.correction(self._matrix.scaled(vector))
        usage = _MEMORY * np.pad(self.usage, (0, len(new)))
        self._extend(new)
        coordinates = global_sum(comm, (needed * metric) @ self.vectors.T)
        coordinates[1:] *= _SIDE
        self.usage = np.linalg.qr(np.vstack([usage, coordinates])).R
        self._versions = versions

    def as_saved(self) -> np.ndarray:
        """The vectors. Their images are made anew as after a restore, so that both runs go on alike."""
        self._follow_operators()
        self.load(vectors := self.vectors.copy(), self.usage)
        return vectors

    def load(self, vectors: Sequence[np.ndarray] | np.ndarray, usage: np.ndarray) -> None:
        """From a restart file. A basis that is too large for this capacity is dropped."""
        self.forget()
        if 0 < len(vectors) <= self.capacity:
            self._follow_operators()
            self._extend(np.array(vectors))
            self.usage = usage

    def _follow_operators(self) -> None:
        """Under another B the basis is still good. Under another solid or storage, it is not worth its images."""
        operators = self._operators
        versions = (operators.A.version, operators.C.version, operators.D.version, operators.B.version)
        if versions[:3] != self._versions[:3]:
            self.forget()
            # Testing with -ξ for a total pressure ξ makes the saddle point positive.
            negative = self._unknowns.mechanics.means(operators.A.diagonal()) < 0
            self._signs = np.ones(self._unknowns.size)
            self._signs[self._unknowns.u] = self._unknowns.mechanics.spread(1 - 2.0 * negative)
        elif versions != self._versions:
            pressures = self.vectors[:, self._unknowns.p]
            for index, p in enumerate(pressures):
                self._conducted[index] = operators.B @ p
            self._reduced[1] = global_sum(self._unknowns.comm, pressures @ self._conducted[: self.count].T)
        self._versions = versions

    def _extend(self, new: np.ndarray) -> None:
        operators = self._operators
        p = self._unknowns.p
        old = self.count
        count = self.count + len(new)
        for index, vector in enumerate(new, old):
            self._vectors[index] = vector
            self._conducted[index] = operators.B @ vector[p]
            self._images[index] = np.concatenate([operators.force(vector), operators.content(vector)])
        vectors = self._vectors[:count]
        images = self._images[:count]
        conducted = self._conducted[:count]
        reduced = np.pad(self._reduced, [(0, 0), (0, len(new)), (0, len(new))])
        columns = [vectors @ (self._signs * images[old:]).T, vectors[:, p] @ conducted[old:].T]
        rows = [(self._signs * new) @ images[:old].T, new[:, p] @ conducted[:old].T]
        reduced[:, :, old:] = global_sum(self._unknowns.comm, np.array(columns))
        reduced[:, old:, :old] = global_sum(self._unknowns.comm, np.array(rows))
        self._reduced = reduced
        self.count = count

    def _compress(self, count: int) -> None:
        _, uses, directions = np.linalg.svd(self.usage)
        kept = directions[:count]
        for rows in (self._vectors, self._images, self._conducted):
            rows[:count] = kept @ rows[: self.count]
        self._reduced = kept @ self._reduced @ kept.T
        self.usage = np.diag(uses[:count])
        self.count = count


def _normalized(comm: MPI.Comm, vectors: np.ndarray, metric: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(global_sum(comm, (vectors * vectors) @ metric))
    return vectors / np.where(sizes > 0, sizes, np.inf)[:, None]
