"""A norm without units."""

import firedrake as fd
import numpy as np

from biotfd.fem.layout import Unknowns
from biotfd.fem.sparsity import reciprocal
from biotfd.parallel import global_sum
from biotfd.solver.weights import Weights
from biotfd.spaces import is_real

# A field with less than this share of the energy norm is measured against that share, not against its own noise.
_NEGLIGIBLE = 1e-3
# The share of the energy norm whose round-off reaches every field through the coupling.
_SHARED_NOISE = 0.1
# A change below this share of a field's size may be round-off.
_RESOLUTION = 1e-11


class ChangeNorm:
    """Measures each field in L², against the farthest that it has moved from `origin`.

    The mass matrix is replaced by its diagonal, so a norm costs one pass over a vector.
    """

    def __init__(self, unknowns: Unknowns, weights: Weights) -> None:
        self._comm = unknowns.comm
        self._unknowns = unknowns
        self._masses = np.zeros((unknowns.size, len(unknowns.fields)))
        diagonals: dict = {}
        for index, (field, where) in enumerate(zip(unknowns.fields, unknowns.slices, strict=True)):
            if field not in diagonals:
                test = fd.TestFunction(field)
                mass = test * fd.dx if is_real(field) else fd.inner(fd.TrialFunction(field), test) * fd.dx
                diagonals[field] = fd.assemble(mass, diagonal=not is_real(field)).dat.data_ro.ravel()
            self._masses[where, index] = diagonals[field]
        self.weigh(weights)
        self.start(np.zeros(unknowns.size))

    def weigh(self, weights: Weights) -> None:
        """Learn what a unit of each field weighs in the energy."""
        unknowns = self._unknowns
        first = self._unknowns.fields[0]
        diagonal = np.concatenate(
            [unknowns.mechanics.means(weights.stiffness), unknowns.flow.means(weights.capacity)]
        )
        energy = diagonal * unknowns.field_sizes / global_sum(self._comm, self._masses.sum(axis=0))
        # The diagonal of a stiffness matrix overrates a smooth displacement by (diameter / cell size)².
        energy[0] *= (unknowns.field_sizes[0] / first.block_size) ** (-2 / first.mesh().topological_dimension)
        energy = np.sqrt(energy)
        first_p = len(unknowns.mechanics.fields)
        for owner, field in enumerate(unknowns.flow.facet_fields):
            energy[first_p + field] = energy[first_p + owner]
        #: A vector's square, weighted with this, is about its energy.
        self.metric = self._masses @ energy**2
        self._worth = np.outer(reciprocal(energy), energy)

    def start(self, origin: np.ndarray) -> None:
        self.origin = origin
        self._origin_sizes = self.by_field(origin)
        self.peaks = np.zeros(len(self._origin_sizes))

    def by_field(self, vectors: np.ndarray) -> np.ndarray:
        """The L² norm of each field (last axis) of a vector, or of each row of a stack of them."""
        return np.sqrt(global_sum(self._comm, (vectors * vectors) @ self._masses))

    def of_pressures(self, p: np.ndarray) -> np.ndarray:
        """The same for a vector that holds p alone."""
        return np.sqrt(global_sum(self._comm, (p * p) @ self._masses[self._unknowns.p]))

    def remember(self, state: np.ndarray) -> None:
        self.peaks = np.maximum(self.peaks, self.by_field(state - self.origin))

    def error_weights(self, state: np.ndarray, resolution: float = _RESOLUTION) -> tuple[np.ndarray, np.ndarray]:
        """For each field: the change that its errors count against, and the size that its round-off goes with.

        The first is at least `resolution` times the second. Both are infinite while all is zero.
        """
        changes = np.maximum(self.peaks, self.by_field(state - self.origin))
        sizes = self._at_least(changes + self._origin_sizes, _SHARED_NOISE)
        sizes[sizes == 0] = np.inf
        return np.maximum(self._at_least(changes, _NEGLIGIBLE), resolution * sizes), sizes

    def distances(self, state: np.ndarray, others: np.ndarray, resolution: float = _RESOLUTION) -> np.ndarray:
        """The distance from a state to each row of `others`, in the worst field."""
        return (self.by_field(others - state) / self.error_weights(state, resolution)[0]).max(axis=1)

    def gram(self, state: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The inner products of the rows of `vectors`, with all fields on one scale."""
        weighted = vectors * np.sqrt(self._masses @ self.error_weights(state)[0] ** -2)
        return global_sum(self._comm, weighted @ weighted.T)

    def _at_least(self, sizes: np.ndarray, share: float) -> np.ndarray:
        return np.maximum(sizes, share * (self._worth * sizes).max(axis=1))
