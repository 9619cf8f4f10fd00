"""A norm without units."""

import firedrake as fd
import numpy as np

from biotfd.forms.system import CoupledSystem
from biotfd.parallel import global_sum

# A field with less than this share of the energy norm is measured against that share, not against its own noise.
_NEGLIGIBLE = 1e-3


class RelativeNorm:
    """The largest, over all fields, of the L² norm divided by the largest L² norm that field has had.

    The mass matrix is replaced by its diagonal, so a norm costs one pass over a vector.
    """

    def __init__(self, system: CoupledSystem) -> None:
        self._comm = system.comm
        fields = system.mechanics.fields + system.flow.fields
        self._weights = np.zeros((system.size, len(fields)))
        columns = iter(self._weights.T)
        masses: dict = {}
        for layout, split in ((system.mechanics, system.u), (system.flow, system.p)):
            for field, where in zip(layout.fields, layout.slices, strict=True):
                if field not in masses:
                    mass = fd.inner(fd.TrialFunction(field), fd.TestFunction(field)) * fd.dx
                    masses[field] = fd.assemble(mass, diagonal=True).dat.data_ro.ravel()
                next(columns)[split][where] = masses[field]
        counts = np.concatenate([system.mechanics.field_sizes, system.flow.field_sizes])
        mean_mass = global_sum(self._comm, self._weights.sum(axis=0)) / counts
        self._weights *= system.scale[:, None] ** 2

        energy = np.concatenate([system.stiffness, system.capacity]) / mean_mass
        # The diagonal of a stiffness matrix overrates a smooth displacement by (diameter / cell size)².
        energy[0] *= (counts[0] / fields[0].block_size) ** (-2 / system.problem.mesh.topological_dimension)
        self._energy = np.sqrt(energy)
        self.peaks = np.zeros(len(fields))

    def by_field(self, vectors: np.ndarray) -> np.ndarray:
        """The L² norm of each field (last axis) of a vector, or of each row of a stack of them."""
        return np.sqrt(global_sum(self._comm, (vectors * vectors) @ self._weights))

    def remember(self, vector: np.ndarray) -> None:
        self.peaks = np.maximum(self.peaks, self.by_field(vector))

    def references(self, current: np.ndarray) -> np.ndarray:
        """What each field is measured against, given the fields' current norms."""
        sizes = np.maximum(self.peaks, current)
        share = _NEGLIGIBLE * np.max(sizes * self._energy) / np.where(self._energy > 0, self._energy, np.inf)
        references = np.maximum(sizes, share)
        return np.where(references > 0, references, np.inf)

    def distances(self, vector: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The distance from a state to each row of `others`."""
        norms = self.by_field(np.vstack([vector, others - vector]))
        return (norms[1:] / self.references(norms[0])).max(axis=1)
