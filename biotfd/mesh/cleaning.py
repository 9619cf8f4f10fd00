"""From a file's elements to valid cells: of one shape, each listed once, and positively oriented."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from biotfd.errors import MeshError
from biotfd.mesh.curvature import bends
from biotfd.mesh.nearness import SAME_POINT
from biotfd.mesh.raw import RawMesh
from biotfd.mesh.shapes import SIMPLICES
from biotfd.mesh.simplices import degenerate, has_collapsed, split_cells

# A corner is flat if its determinant is below this share of the product of its edges' lengths: round-off.
_FLAT = 1e-13
# For each corner: itself, then its neighbours in right-handed order. One corner settles a simplex.
_CORNERS: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1, 2)],
    "tetra": [(0, 1, 2, 3)],
    "quad": [(0, 1, 3), (1, 2, 0), (2, 3, 1), (3, 0, 2)],
    "hexahedron": [
        *[(0, 1, 3, 4), (1, 2, 0, 5), (2, 3, 1, 6), (3, 0, 2, 7)],
        *[(4, 7, 5, 0), (5, 4, 6, 1), (6, 5, 7, 2), (7, 6, 4, 3)],
    ],
}
_MIRROR: dict[str, list[int]] = {
    "triangle": [0, 2, 1],
    "tetra": [0, 2, 1, 3],
    "quad": [0, 3, 2, 1],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}


@dataclass
class Cells:
    """The valid cells of a mesh, and how they relate to those of the file."""

    shape: str
    points: np.ndarray
    vertices: np.ndarray
    #: For each point of the file its number here, or -1.
    numbers: np.ndarray
    #: Pairs of a row among the file's cells, and a cell here that is that one or a piece of it.
    origins: np.ndarray
    #: The file's axes that are kept.
    axes: list[int]
    #: See `curvature.bends`.
    bends: np.ndarray
    was_split: bool


def clean_cells(raw: RawMesh, *, split: bool = False) -> Cells:
    """Check and repair a file's cells. Mixed shapes are split into simplices, and with `split` all are."""
    if (dim := raw.dimension) < 2:
        raise MeshError("it has no 2D or 3D cells")
    for group in raw.elements:
        group.nodes = in_range(group.nodes, len(raw.points))
    groups = raw.of_dimension(dim)
    shapes = sorted({group.shape for group in groups})
    axes = _axes(np.asarray(raw.points[np.unique(np.concatenate([each.nodes.ravel() for each in groups]))]), dim)
    points = np.array(raw.points[:, axes], dtype=float)
    curvature = bends(groups, points)
    mixed = len(shapes) > 1 or shapes[0] not in _CORNERS or any(has_collapsed(g.shape, g.corners) for g in groups)
    if mixed:
        raw.notes.append(
            f"its cells ({', '.join(shapes)}) are split into {'triangles' if dim == 2 else 'tetrahedra'}"
        )

    listed = []
    rows = []
    start = 0
    for group in groups:
        pieces = group.corners
        parents = np.arange(len(group.nodes))
        if mixed or split:
            # A cell that is listed twice must get one centre.
            number, first = distinct(pieces)
            pieces, of_distinct, points = split_cells(group.shape, pieces[first], points)
            parents, chosen = joined(number, of_distinct)
            pieces = pieces[chosen]
        listed.append(pieces)
        rows.append(start + parents)
        start += len(group.nodes)
    parents = np.concatenate(rows)
    by_row = np.argsort(parents, kind="stable")
    pieces = np.vstack(listed)[by_row]
    cell_of, first = distinct(pieces)
    order = np.argsort(first)  # keep the file's order, which usually has some locality
    used = np.unique(pieces)
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    shape = SIMPLICES[dim] if mixed or split else shapes[0]
    vertices = _upright(shape, points[used], numbers[pieces[first[order]]])
    origins = np.column_stack([parents[by_row], np.argsort(order)[cell_of]])
    return Cells(shape, points[used], vertices, numbers, origins, axes, curvature, mixed or split)


def in_range(nodes: np.ndarray, count: int) -> np.ndarray:
    """The node numbers as integers, once they are known to lie among the `count` points."""
    if nodes.size and not (nodes.min() >= 0 and nodes.max() < count):
        raise MeshError(f"an element refers to a point that does not exist; the file has {count} points")
    return nodes.astype(np.int64)


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct vertex sets. Gives each row's number, and each number's first row."""
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    new = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    number = np.empty(len(rows), dtype=np.int64)
    number[order] = np.cumsum(new) - 1
    return number, order[new]


def joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """An inner join: the positions in `left` and in `right` of all pairs of equal keys, as two rows."""
    first, second = (pd.DataFrame({"key": keys, "at": np.arange(len(keys))}) for keys in (left, right))
    return first.merge(second, on="key")[["at_x", "at_y"]].to_numpy().T


def _axes(points: np.ndarray, dim: int) -> list[int]:
    """The axes that the mesh extends along. A 2D mesh with three coordinates drops the constant one."""
    if not np.isfinite(points).all():
        raise MeshError("some of its coordinates are NaN or infinite")
    if points.shape[1] < dim:
        raise MeshError(f"it has {dim}D cells, but only {points.shape[1]} coordinates")
    if points.shape[1] == dim:
        return list(range(dim))
    extents = np.ptp(points, axis=0)
    if not (flat := np.flatnonzero(extents <= SAME_POINT * extents.max())).size:
        raise MeshError(
            "it is a surface in 3D with no volume cells. A 2D mesh must lie in a plane on which x, y or z is "
            "constant; for a 3D mesh from Gmsh, put the volume in a physical group too"
        )
    return [axis for axis in range(3) if axis != flat[-1]]


def _upright(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The cells with the inverted ones mirrored. A flat or twisted cell is an error."""
    corners = points[cells[:, _CORNERS[shape]]]
    edges = corners[:, :, 1:] - corners[:, :, :1]
    volumes = np.linalg.det(edges)
    noise = _FLAT * np.linalg.norm(edges, axis=-1).prod(axis=-1)
    inverted = (volumes < -noise).all(axis=1)
    if (bad := np.flatnonzero(~inverted & ~(volumes > noise).all(axis=1))).size:
        raise degenerate(points[cells[bad]].mean(axis=1))
    return np.where(inverted[:, None], cells[:, _MIRROR[shape]], cells)
