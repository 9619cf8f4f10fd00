"""Elements with one unknown on each facet or on each vertex, for any simplex, quadrilateral or hexahedron.

In a cell, a function of such a space is the vector of its values on that cell's entities. So a form can combine
them freely, which Firedrake's own spaces allow only through Slate, and not on hexahedra.
"""

from typing import Any

import FIAT
import finat
import gem
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell, convert
from finat.fiat_elements import FiatElement


class EntityValues(finat.ufl.FiniteElementBase):
    """The UFL element with one value on each entity of a dimension, seen from a cell as a constant vector."""

    entity: str

    def __init__(self, cell: ufl.Cell, dim: int) -> None:
        self.dim = dim
        # On hexahedra Firedrake admits no other family, for want of orientations. One value on a face needs none.
        family = "Q" if cell.cellname == "hexahedron" else f"{self.entity} values"
        super().__init__(family, cell, 0, None, (cell.num_sub_entities(dim),))

    def __repr__(self) -> str:
        return f"{self.entity}Values({self.cell!r})"

    __str__ = __repr__
    shortstr = __repr__
    sobolev_space = ufl.L2
    embedded_subdegree = 0
    embedded_superdegree = 0

    def mapping(self) -> str:
        return "identity"

    def variant(self) -> str:
        return "entities"

    def reconstruct(self, **_: Any) -> "EntityValues":
        return self


class _Tabulated(FIAT.FiniteElement):
    """The FIAT element behind `EntityValues`. Its basis functions are the constant unit vectors."""

    def __init__(self, cell: Any, dim: int) -> None:
        topology = cell.get_topology()
        count = len(topology[dim])
        self._count = count
        nodes = [
            FIAT.functional.ComponentPointEvaluation(cell, (entity,), (count,), tuple(points.mean(axis=0)))
            for entity, points in enumerate(corners(cell, dim))
        ]
        dofs = {d: {entity: [entity] if d == dim else [] for entity in topology[d]} for d in topology}
        turned = {
            d: {
                entity: {turn: [0] if d == dim else [] for turn in range(cell.symmetry_group_size(d))}
                for entity in dofs[d]
            }
            for d in dofs
        }
        super().__init__(cell, FIAT.dual_set.DualSet(nodes, cell, dofs, turned), 0)

    def degree(self) -> int:
        return 0

    def value_shape(self) -> tuple[int]:
        return (self._count,)

    def tabulate(self, order: int, points: Any, entity: Any = None) -> dict[tuple[int, ...], np.ndarray]:
        """The basis functions and their derivatives up to `order` at the points. All derivatives are zero."""
        values = np.multiply.outer(np.eye(self._count), np.ones(np.shape(points)[:-1]))
        dim = self.ref_el.get_spatial_dimension()
        return {
            alpha: values if k == 0 else np.zeros_like(values)
            for k in range(order + 1)
            for alpha in FIAT.polynomial_set.mis(dim, k)
        }


class _Sparse(FiatElement):
    """It tells the form compiler that the basis is the identity, which spares all products with its zeros."""

    def basis_evaluation(self, order: int, *arguments: Any, **options: Any) -> dict[tuple[int, ...], gem.gem.Node]:
        tables = super().basis_evaluation(order, *arguments, **options)
        indices = self.get_indices() + self.get_value_indices()
        return tables | {min(tables): gem.ComponentTensor(gem.Delta(*indices), indices)}


@convert.register(EntityValues)
def _convert(element: EntityValues, **_: Any) -> tuple[FiatElement, set]:
    return _Sparse(_Tabulated(as_fiat_cell(element.cell), element.dim)), set()


def corners(cell: Any, dim: int) -> np.ndarray:
    """The coordinates of a reference cell's vertices, by entity of this dimension, corner and axis."""
    entities = cell.get_topology()[dim]
    return np.array([cell.get_vertices_of_subcomplex(entities[entity]) for entity in sorted(entities)])
