"""The space with one unknown on each facet. In a cell, its functions are the vectors of their values there."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.entity_values import EntityValues, corners

# A quadrature point lies on a facet if its depth in the reference cell is zero up to round-off.
_ON_FACET = 1e-10


class FacetValues(EntityValues):
    entity = "Facet"

    def __init__(self, cell: ufl.Cell) -> None:
        super().__init__(cell, cell.topological_dimension - 1)


def _corners(cell: Any) -> np.ndarray:
    return corners(cell, cell.get_spatial_dimension() - 1)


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
    for points in _corners(cell):
        far = next(vertex for vertex in vertices if not (points == vertex).all(axis=1).any())
        if mesh.ufl_cell().is_simplex:
            along = np.full(len(far), 1 / (len(far) * cell.volume()))
        else:
            along = np.where(np.ptp(points, axis=0) == 0, 1.0, 0.0)
        shapes.append([float(along[i]) * (point[i] - float(far[i])) for i in range(len(far))])
    return fd.Jacobian(mesh) * fd.dot(outflows, fd.as_matrix(shapes)) / abs(fd.JacobianDeterminant(mesh))


def depths(mesh: fd.MeshGeometry) -> list[Expr]:
    """For each facet, the linear function on the reference cell that is 0 there, and 1 farthest from it."""
    cell = as_fiat_cell(mesh.ufl_cell())
    point = ufl.classes.CellCoordinate(mesh)
    result = []
    for points in _corners(cell):
        heights = [float(not (points == vertex).all(axis=1).any()) for vertex in cell.get_vertices()]
        *slope, offset = (
            np.linalg.lstsq(np.c_[cell.get_vertices(), np.ones(len(heights))], heights)[0].round().tolist()
        )
        result.append(fd.dot(fd.as_vector(slope), point) + offset)
    return result


def current_facet(mesh: fd.MeshGeometry) -> Expr:
    """In a facet integral, the unit vector that picks the facet."""
    return fd.as_vector([fd.conditional(depth < _ON_FACET, 1, 0) for depth in depths(mesh)])
