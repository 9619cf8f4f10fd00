"""A field as small linear pieces, ready to draw. Arrays hold piece, corner, and then coordinates and values."""

import firedrake as fd
import numpy as np
from scipy.spatial import Delaunay
from ufl.classes import Expr

from biotfd.spaces import cellwise
from biotfd.system.expressions import degree_of

# Finer pieces than these bounds allow would take long to draw, and would not show.
_MOST_PIECES = 200_000
_HIGHEST_DEGREE = 4
# Delaunay's triangulation of a lattice has flat simplices, whose determinant is round-off.
_FLAT = 1e-12
# The edges that a plane crosses, by the number of corners below it. The corners are sorted from the bottom up.
_CROSSED = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def linear_pieces(mesh: fd.MeshGeometry, *scalars: Expr) -> np.ndarray:
    """This rank's cells, cut into simplices as finely as the degree of the scalars asks."""
    dim = mesh.topological_dimension
    affordable = int((_MOST_PIECES / mesh.comm.allreduce(mesh.cell_set.size)) ** (1 / dim))
    degree = max(min(max(map(degree_of, (*scalars, mesh.coordinates))), affordable, _HIGHEST_DEGREE), 1)
    samples = cellwise(mesh, degree, (dim + len(scalars),), nodes="equispaced").interpolate(
        fd.as_vector([*fd.SpatialCoordinate(mesh), *scalars])
    )
    space = samples.function_space()
    nodes = space.cell_node_list[: mesh.cell_set.size]
    if mesh.extruded:
        nodes = np.concatenate([nodes + layer * space.offset for layer in range(mesh.layers - 1)])
    lattice = np.array(space.finat_element.dual_basis[1].points)  # the nodes of the reference cell
    return samples.dat.data_ro_with_halos[nodes[:, _simplices(lattice)]].reshape(-1, dim + 1, dim + len(scalars))


def _simplices(lattice: np.ndarray) -> np.ndarray:
    """A triangulation of the reference cell's nodes, as rows of their indices."""
    if lattice.shape[1] == 1:
        order = lattice.ravel().argsort()
        return np.column_stack([order[:-1], order[1:]])
    simplices = Delaunay(lattice).simplices
    return simplices[abs(np.linalg.det(lattice[simplices[:, 1:]] - lattice[simplices[:, :1]])) > _FLAT]


def cross_section(tetrahedra: np.ndarray, axis: int, position: float) -> np.ndarray:
    """The triangles in which a coordinate plane meets the tetrahedra, without that coordinate."""
    below = (tetrahedra[:, :, axis] < position).sum(axis=1)
    triangles = []
    for count, patterns in _CROSSED.items():
        crossed = tetrahedra[below == count]
        crossed = np.take_along_axis(crossed, crossed[:, :, axis].argsort(axis=1)[:, :, None], axis=1)
        for edges in patterns:
            low, high = (crossed[:, list(ends)] for ends in zip(*edges, strict=True))
            share = (position - low[..., axis]) / (high[..., axis] - low[..., axis])
            triangles.append(low + share[..., None] * (high - low))
    return np.delete(np.concatenate(triangles), axis, axis=2)
