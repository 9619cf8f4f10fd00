"""A space with one unknown on each facet, for any simplex, quadrilateral or hexahedron.

In a cell, a function of this space is the vector of its values on that cell's facets. So a form can combine them
freely, which Firedrake's trace spaces allow only through Slate, and not on hexahedra.
"""

from typing import Any

import FIAT
import finat
import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell, convert
from finat.fiat_elements import FiatElement
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

# A quadrature point lies on a facet if its depth in the reference cell is zero up to round-off.
_ON_FACET = 1e-10


class FacetValues(finat.ufl.FiniteElementBase):
    """The UFL element with one value on each facet, seen from a cell as a constant vector."""

    def __init__(self, cell: ufl.Cell) -> None:
        # On hexahedra Firedrake admits no other family, for want of orientations. One value on a face needs none.
        family = "Q" if cell.cellname == "hexahedron" else "Facet values"
        super().__init__(family, cell, 0, None, (cell.num_facets,))

    def __repr__(self) -> str:
        return f"FacetValues({self.cell!r})"

    __str__ = __repr__
    shortstr = __repr__
    sobolev_space = ufl.L2
    embedded_subdegree = 0
    embedded_superdegree = 0

    def mapping(self) -> str:
        return "identity"

    def variant(self) -> str:
        return "facets"

    def reconstruct(self, **_: Any) -> "FacetValues":
        return self


class _Tabulated(FIAT.FiniteElement):
    """The FIAT element behind `FacetValues`. Its basis functions are the constant unit vectors."""

    def __init__(self, cell: Any) -> None:
        dim = cell.get_spatial_dimension()
        topology = cell.get_topology()
        count = len(topology[dim - 1])
        self._count = count
        nodes = [
            FIAT.functional.ComponentPointEvaluation(cell, (facet,), (count,), tuple(corners.mean(axis=0)))
            for facet, corners in enumerate(_corners(cell))
        ]
        dofs = {d: {entity: [entity] if d == dim - 1 else [] for entity in topology[d]} for d in topology}
        turned = {
            d: {
                entity: {turn: [0] if d == dim - 1 else [] for turn in range(cell.symmetry_group_size(d))}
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


@convert.register(FacetValues)
def _convert(element: FacetValues, **_: Any) -> tuple[FiatElement, set]:
    return FiatElement(_Tabulated(as_fiat_cell(element.cell))), set()


def _corners(cell: Any) -> np.ndarray:
    """The coordinates of a reference cell's vertices, by facet, corner and axis."""
    facets = cell.get_topology()[cell.get_spatial_dimension() - 1]
    return np.array([cell.get_vertices_of_subcomplex(facets[facet]) for facet in sorted(facets)])


def facet_space(mesh: fd.MeshGeometry) -> WithGeometry:
    """The function space with one unknown on each facet of the mesh."""
    return fd.FunctionSpace(mesh, FacetValues(mesh.ufl_cell()))


def is_on_facets(space: WithGeometry) -> bool:
    return isinstance(space.ufl_element(), FacetValues)


def on_facets(value: Expr, mesh: fd.MeshGeometry) -> Expr:
    """The vector that repeats a scalar for each facet of a cell, as a function of the facet space does."""
    return fd.as_vector([value] * mesh.ufl_cell().num_facets)


def trace(function: ufl.classes.FormArgument) -> Expr:
    """The value in a facet integral, of a function of this space or of a scalar one."""
    space = function.function_space()
    return fd.dot(current_facet(space.mesh()), function) if is_on_facets(space) else function


def spread(function: ufl.classes.FormArgument) -> Expr:
    """A scalar of degree 2 that depends on all facet values of a cell, however the cell is oriented."""
    return fd.dot(fd.as_vector([depth**2 for depth in depths(function.function_space().mesh())]), function)


def facet_nodes(space: WithGeometry) -> np.ndarray:
    """The middle of each facet that this rank owns."""
    mesh = space.mesh()
    middles = [fd.Function(space).interpolate(on_facets(x, mesh)) for x in fd.SpatialCoordinate(mesh)]
    return np.transpose([each.dat.data_ro for each in middles])


def flux_field(outflows: Expr, mesh: fd.MeshGeometry) -> Expr:
    """The lowest-order Raviart-Thomas field whose outward fluxes through a cell's facets are `outflows`.

    It is built on the reference cell and mapped by the Piola transform J/|det J|, with the cell's Jacobian J.
    """
    cell = as_fiat_cell(mesh.ufl_cell())
    point = ufl.classes.CellCoordinate(mesh)
    vertices = np.array(cell.get_vertices())
    shapes = []
    for corners in _corners(cell):
        far = next(vertex for vertex in vertices if not (corners == vertex).all(axis=1).any())
        if mesh.ufl_cell().is_simplex:
            along = np.full(len(far), 1 / (len(far) * cell.volume()))
        else:
            along = np.where(np.ptp(corners, axis=0) == 0, 1.0, 0.0)
        shapes.append([float(along[i]) * (point[i] - float(far[i])) for i in range(len(far))])
    return fd.Jacobian(mesh) * fd.dot(outflows, fd.as_matrix(shapes)) / abs(fd.JacobianDeterminant(mesh))


def depths(mesh: fd.MeshGeometry) -> list[Expr]:
    """For each facet, the linear function on the reference cell that is 0 there, and 1 farthest from it."""
    cell = as_fiat_cell(mesh.ufl_cell())
    point = ufl.classes.CellCoordinate(mesh)
    result = []
    for corners in _corners(cell):
        heights = [float(not (corners == vertex).all(axis=1).any()) for vertex in cell.get_vertices()]
        *slope, offset = (
            np.linalg.lstsq(np.c_[cell.get_vertices(), np.ones(len(heights))], heights)[0].round().tolist()
        )
        result.append(fd.dot(fd.as_vector(slope), point) + offset)
    return result


def current_facet(mesh: fd.MeshGeometry) -> Expr:
    """In a facet integral, the unit vector that picks the facet."""
    return fd.as_vector([fd.conditional(depth < _ON_FACET, 1, 0) for depth in depths(mesh)])
