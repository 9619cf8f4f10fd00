"""Keeping the shape of second-order cells."""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.nearness import SAME_POINT, nearest
from biotfd.mesh.raw import Elements
from biotfd.mesh.shapes import SHAPES
from biotfd.parallel import on_any_rank
from biotfd.spaces import cellwise

# The relative round-off of a coordinate, which matters far from the origin.
_ROUND_OFF = 1e-14
_DIAGONALS = {4: [(0, 2), (1, 3)], 8: [(0, 6), (1, 7), (2, 4), (3, 5)]}


def bends(cells: Sequence[Elements], points: np.ndarray) -> np.ndarray:
    """Pairs of where a node would lie in straight cells, split or not, and where it does lie."""
    pairs = [np.zeros((0, 2, points.shape[1]))]
    for group in cells:
        if group.nodes.shape[1] > group.corners.shape[1]:
            pairs += [np.stack(each, axis=1) for each in _middles(group.shape, points[group.nodes])]
    found = np.concatenate(pairs)
    moves = abs(found[:, 1] - found[:, 0]).max(axis=1)
    return found[moves > _tolerance(points)]


def _tolerance(points: np.ndarray) -> float:
    """The distance below which two of these points count as one."""
    return SAME_POINT * np.ptp(points, axis=0).max() + _ROUND_OFF * abs(points).max()


def _middles(name: str, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The straight and the true middles of edges, quadrilaterals, hexahedra and their diagonals."""
    shape = SHAPES[name]
    on_edges, inner = np.split(nodes[:, shape.corners :], [len(shape.edges)], axis=1)
    straight = nodes[:, shape.edges].mean(axis=2)
    yield straight.reshape(-1, nodes.shape[2]), on_edges.reshape(-1, nodes.shape[2])
    whole = [tuple(range(shape.corners))] if name in ("quad", "hexahedron") else []
    for corners in [side for side in shape.sides if len(side) == 4] + whole:
        edges = [index for index, edge in enumerate(shape.edges) if set(edge) <= set(corners)]
        centre = nodes[:, corners].mean(axis=1)
        # This is where its edges put it. If it has a node of its own, that is the nearest.
        bent = centre + (on_edges - straight)[:, edges].sum(axis=1) * 2 / len(corners)
        if inner.shape[1]:
            bent = inner[np.arange(len(inner)), np.linalg.norm(inner - bent[:, None], axis=2).argmin(axis=1)]
        yield centre, bent
        for ends in _DIAGONALS[len(corners)]:
            yield nodes[:, np.array(corners)[list(ends)]].mean(axis=1), bent


def curved(mesh: fd.MeshGeometry, pairs: np.ndarray, path: object) -> fd.MeshGeometry:
    """The mesh with quadratic coordinates, its nodes moved as the `pairs` from `bends` say."""
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates)
    nodes = coordinates.dat.data
    tolerance = _tolerance(pairs.reshape(-1, pairs.shape[2]))
    distances, rows = nearest(pairs[:, 0], nodes)
    nodes[distances <= tolerance] = pairs[rows[distances <= tolerance], 1]
    result = fd.Mesh(coordinates)
    volumes = cellwise(result, 2, nodes="gl").interpolate(fd.JacobianDeterminant(result))
    by_cell = volumes.dat.data_ro_with_halos[volumes.function_space().cell_node_list]
    if on_any_rank(mesh.comm, (by_cell.min(axis=1) * by_cell.max(axis=1) <= 0).any()):
        raise MeshError(f"cannot read {path}: some of its second-order cells are so bent that they fold over")
    return result
