"""A norm without units."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import reciprocal
from biotfd.parallel import global_sum
from biotfd.solver.weights import Weights

# A field with less than this share of the energy norm is measured against that share, not against its own noise.
# It is half of what the manual promises, since the energies are only estimated.
_NEGLIGIBLE = 5e-4
# The share of the energy norm whose round-off reaches every field through the coupling.
_SHARED_NOISE = 0.1
# A change below this share of a field's size may be round-off.
_RESOLUTION = 1e-11


class ChangeNorm:
    """Measures each field in L², against the farthest that it has moved from `origin`.

    The mass matrix is replaced by its diagonal, so a norm costs one pass over a vector.

    Attributes:
        background: At each unknown, the `background` of its field.
        masses: That diagonal.
        peaks: The farthest that each field has moved.
        metric: A vector's square, weighted with this, is about its energy.
        timed: Marks the fields whose time error counts. A multiplier in a transient split is a time derivative
            itself, and is left out, as usual at index 2 (Hairer and Wanner 1996, chapter VII).
    """

    def __init__(self, operator: Operator, weights: Weights, h: float) -> None:
        self._operator = operator
        self._unknowns = unknowns = operator.unknowns
        self._comm = unknowns.comm
        self.masses = np.zeros(unknowns.size)
        diagonals: dict = {}
        for field, where in zip(unknowns.fields, unknowns.slices, strict=True):
            if (space := field.space) not in diagonals:
                test = fd.TestFunction(space)
                mass = test * fd.dx if field.is_real else fd.inner(fd.TrialFunction(space), test) * fd.dx
                diagonals[space] = fd.assemble(mass, diagonal=not field.is_real).dat.data_ro.ravel()
            self.masses[where] = diagonals[space]
        self._root_masses = np.sqrt(self.masses)
        self._volumes = unknowns.sums(self.masses)
        self.timed = np.array(
            [each.is_timed and each not in unknowns.content_layout.multipliers for each in unknowns.fields]
        )
        self.background = unknowns.spread([field.background for field in unknowns.fields])
        self.weigh(weights, h)
        self.start(np.zeros(unknowns.size))

    def weigh(self, weights: Weights, h: float) -> None:
        """Learn how much of each field a unit of any other is worth, as a change and as a source of round-off."""
        unknowns = self._unknowns
        diagonal = unknowns.means(np.concatenate([weights.stiffness, weights.capacity]))
        energy = diagonal * unknowns.field_sizes / self._volumes
        nodes = unknowns.field_sizes / [space.block_size for space in unknowns.spaces]
        cell_over_body = nodes ** (-1 / self._operator.system.mesh.topological_dimension)
        if solid := unknowns.algebraic_layout.fields:
            # The diagonal of a stiffness matrix overrates a smooth displacement by (diameter / cell size)².
            energy[solid[0].index] *= cell_over_body[solid[0].index] ** 2
        energy = np.sqrt(energy)
        for owner, field in zip(unknowns.content_layout.fields, unknowns.facet_fields, strict=False):
            energy[field.index] = energy[owner.index]
        energy = energy[[field.index if field.like is None else field.like for field in unknowns.fields]]
        self.metric = self.masses * unknowns.spread(energy**2)
        if self._operator.system.has_energy:
            worth = np.outer(reciprocal(energy), energy)
            self._negligible = _NEGLIGIBLE * worth
            self._noise = _SHARED_NOISE * worth
        else:
            self._noise = self._influence(weights, h)
            # A smooth field does less through a derivative than a rough one.
            self._negligible = _NEGLIGIBLE * self._noise * cell_over_body
        # A few numbers excuse no error in a whole field. That of a well at its limit may be of any size.
        self._negligible[:, [field.is_tied for field in unknowns.fields]] = 0

    def _influence(self, weights: Weights, h: float) -> np.ndarray:
        """How much of field i a rough unit of field j causes in a step, by one Jacobi iteration.

        Unlike a ratio of energies, this does not change if an equation is multiplied by a number.
        """
        operator = self._operator
        unknowns = self._unknowns
        diagonal = unknowns.means(np.concatenate([weights.stiffness, weights.capacity + h * weights.conductance]))
        rough = np.sign(np.sin(np.arange(unknowns.start, unknowns.start + unknowns.size) ** 2.0 + 1))
        influence = np.zeros((len(unknowns.fields),) * 2)
        for field in unknowns.fields if len(unknowns.fields) > 1 else ():
            probe = rough * unknowns.marks([field])
            image = np.concatenate(
                [operator.G.jacobian @ probe, operator.M.jacobian @ probe + h * (operator.F.jacobian @ probe)]
            )
            influence[:, field.index] = np.sqrt(unknowns.means(image**2)) * reciprocal(diagonal)
        np.fill_diagonal(influence, 0)
        for field in unknowns.multipliers:  # it has no diagonal, and is what it takes to move the others
            influence[field.index] = reciprocal(influence[:, field.index])
        return influence * np.sqrt(np.outer(self._volumes, 1 / self._volumes))

    def start(self, origin: np.ndarray) -> None:
        self.origin = origin
        self._origin_sizes = self.by_field(origin) + self.by_field(self.background)
        self.peaks = np.zeros(len(self._origin_sizes))

    def by_field(self, vectors: np.ndarray) -> np.ndarray:
        """The L² norm of each field (last axis) of a vector, or of each row of a stack of them."""
        return self._norms(vectors, self.masses, self._unknowns.slices)

    def of_transient(self, vector: np.ndarray) -> np.ndarray:
        """The same for a vector that holds the transient fields alone."""
        unknowns = self._unknowns
        layout = unknowns.content_layout
        norms = np.zeros(len(unknowns.fields))
        norms[list(layout.position)] = self._norms(vector, self.masses[unknowns.transient], layout.slices)
        return norms

    def _norms(self, vectors: np.ndarray, masses: np.ndarray, slices: Sequence[slice]) -> np.ndarray:
        weighted = vectors * masses
        dot = np.dot if vectors.ndim == 1 else np.vecdot
        squares = np.array([dot(weighted[..., where], vectors[..., where]) for where in slices])
        return np.sqrt(global_sum(self._comm, squares).T)

    def remember(self, state: np.ndarray) -> None:
        self.peaks = np.maximum(self.peaks, self.by_field(state - self.origin))

    def error_weights(self, state: np.ndarray, resolution: float = _RESOLUTION) -> tuple[np.ndarray, np.ndarray]:
        """For each field: the change that its errors count against, and the size that its round-off goes with.

        The first is at least `resolution` times the second. Both are infinite while all is zero.
        """
        changes = np.maximum(self.peaks, self.by_field(state - self.origin))
        sizes = _at_least(changes + self._origin_sizes, self._noise)
        sizes[sizes == 0] = np.inf
        return np.maximum(_at_least(changes, self._negligible), resolution * sizes), sizes

    def distances(self, state: np.ndarray, others: np.ndarray, resolution: float = _RESOLUTION) -> np.ndarray:
        """The distance from a state to each row of `others`, in the worst of the `timed` fields."""
        relative = self.by_field(others - state) / self.error_weights(state, resolution)[0]
        return relative[:, self.timed].max(axis=1, initial=0)

    def gram(self, state: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The inner products of the rows of `vectors`, with all `timed` fields on one scale."""
        weighted = vectors * (self._root_masses * self._unknowns.spread(self.timed / self.error_weights(state)[0]))
        return global_sum(self._comm, weighted @ weighted.T)


class JointNorm:
    """The norms of several stages as one. Each comes with what picks its unknowns, and its fields' indices."""

    def __init__(self, parts: Sequence[tuple[ChangeNorm, slice | np.ndarray, Sequence[int]]]) -> None:
        self._parts = parts
        self._order = np.argsort(np.concatenate([indices for _, _, indices in parts]))

    def _joined(self, by_field: Callable[[ChangeNorm, slice | np.ndarray], np.ndarray]) -> np.ndarray:
        return np.concatenate([by_field(norm, where) for norm, where, _ in self._parts])[self._order]

    @property
    def peaks(self) -> np.ndarray:
        return self._joined(lambda norm, _: norm.peaks)

    @peaks.setter
    def peaks(self, peaks: np.ndarray) -> None:
        for norm, _, indices in self._parts:
            norm.peaks = peaks[indices]

    @property
    def origin(self) -> np.ndarray:
        origin = np.empty(sum(len(norm.origin) for norm, _, _ in self._parts))
        for norm, where, _ in self._parts:
            origin[where] = norm.origin
        return origin

    def remember(self, state: np.ndarray) -> None:
        for norm, where, _ in self._parts:
            norm.remember(state[where])

    def error_weights(self, state: np.ndarray, resolution: float = _RESOLUTION) -> tuple[np.ndarray, np.ndarray]:
        both = self._joined(lambda norm, where: np.transpose(norm.error_weights(state[where], resolution)))
        return both[:, 0], both[:, 1]

    def distances(self, state: np.ndarray, others: np.ndarray, resolution: float = _RESOLUTION) -> np.ndarray:
        return np.max([norm.distances(state[at], others[:, at], resolution) for norm, at, _ in self._parts], axis=0)


def _at_least(sizes: np.ndarray, worth: np.ndarray) -> np.ndarray:
    return np.maximum(sizes, (worth * sizes).max(axis=1))
