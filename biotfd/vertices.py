"""The space of linear Lagrange elements, with the values at a cell's vertices in the open.

Upwinding and lumping are written in those values. The unknowns are those of Firedrake's CG1, in the same order.
"""

import math

import firedrake as fd
import ufl
from finat.element_factory import as_fiat_cell
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.entity_values import EntityValues


class VertexValues(EntityValues):
    entity = "Vertex"

    def __init__(self, cell: ufl.Cell) -> None:
        super().__init__(cell, 0)


def vertex_space(mesh: fd.MeshGeometry) -> WithGeometry:
    return fd.FunctionSpace(mesh, VertexValues(mesh.ufl_cell()))


def as_lagrange(space: WithGeometry) -> WithGeometry:
    """CG1 for a vertex space, and any other space as it is."""
    return fd.FunctionSpace(space.mesh(), "CG", 1) if isinstance(space.ufl_element(), VertexValues) else space


def hat_functions(mesh: fd.MeshGeometry) -> Expr:
    """The basis λ_i of CG1 in a cell, as a vector. A function with the vertex values c_i is Σ λ_i c_i."""
    point = ufl.classes.CellCoordinate(mesh)
    if mesh.ufl_cell().cellname == "hexahedron":
        # On its facets, the form compiler turns the quadrature points of every Function, and not these coordinates.
        point = fd.Function(space := fd.VectorFunctionSpace(mesh, "DQ", 1, variant="equispaced"))
        point.dat.data_wo_with_halos[space.cell_node_list] = as_fiat_cell(mesh.ufl_cell()).get_vertices()
    if mesh.ufl_cell().is_simplex:
        return fd.as_vector([1 - sum(point), *point])
    return fd.as_vector(
        [
            math.prod(along if far else 1 - along for along, far in zip(point, vertex, strict=True))
            for vertex in as_fiat_cell(mesh.ufl_cell()).get_vertices()
        ]
    )
