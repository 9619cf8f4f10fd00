"""From what a file says to a valid mesh: one kind of cell, each once, upright, with tags on real facets."""

from dataclasses import dataclass

import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.raw import SHAPES, SIDE_SHAPE, SIDES, UNTAGGED, RawMesh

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
class CleanMesh:
    shape: str
    points: np.ndarray
    cells: np.ndarray
    #: tag → cell numbers
    regions: dict[int, np.ndarray]
    #: tag → the vertices of its facets
    boundaries: dict[int, np.ndarray]
    region_names: dict[str, int]
    boundary_names: dict[str, int]


def clean(raw: RawMesh) -> CleanMesh:
    shape = _cell_shape(raw)
    dim = SHAPES[shape][0]
    listed, cell_tags = _collect(raw, shape)
    cell_of, first = _distinct(listed)
    order = np.argsort(first)  # keep the file's order, which usually has some locality
    cells, cell_of = listed[first[order]], np.argsort(order)[cell_of]

    used = np.unique(cells)
    points = _flattened(np.asarray(raw.points[used], dtype=float), dim)
    number = np.full(len(raw.points), -1)
    number[used] = np.arange(len(used))
    cells = _upright(shape, points, number[cells])

    facets, facet_tags = _collect(raw, SIDE_SHAPE[shape])
    tagged = facet_tags != UNTAGGED
    node_sets = {tag: number[_in_range(nodes, len(number))] for tag, nodes in raw.node_sets.items()}
    boundaries = _boundaries(shape, cells, number[facets[tagged]], facet_tags[tagged], node_sets)
    regions = _grouped(cell_tags, cell_of)
    names = [
        {name: tag for (of, name), tag in raw.names.items() if of == wanted and tag in present}
        for wanted, present in ((dim, regions), (dim - 1, boundaries))
    ]
    return CleanMesh(shape, points, cells, regions, boundaries, *names)


def _cell_shape(raw: RawMesh) -> str:
    present = {group.shape for group in raw.elements if len(group.vertices)}
    cells = sorted(shape for shape in present if shape not in SHAPES or SHAPES[shape][0] == raw.dimension > 1)
    if not cells:
        raise MeshError("it has no 2D or 3D cells")
    if len(cells) > 1 or cells[0] not in SHAPES:
        found = "mixed cells: " if len(cells) > 1 and any(shape in SHAPES for shape in cells) else "cells of type "
        raise MeshError(
            f"it has {found}{' and '.join(cells)}. "
            "A mesh must consist of first-order triangles, quadrilaterals, tetrahedra or hexahedra, all of one kind"
        )
    if strays := {s for s in present if SHAPES[s][0] == raw.dimension - 1} - {SIDE_SHAPE[cells[0]]}:
        raise MeshError(f"it has mixed cells: {strays.pop()} facets do not fit {cells[0]} cells")
    return cells[0]


def _in_range(vertices: np.ndarray, count: int) -> np.ndarray:
    if vertices.size and not (vertices.min() >= 0 and vertices.max() < count):
        raise MeshError(f"an element refers to a point that does not exist; the file has {count} points")
    return vertices.astype(np.int64)


def _collect(raw: RawMesh, shape: str) -> tuple[np.ndarray, np.ndarray]:
    vertices, tags = [np.zeros((0, SHAPES[shape][1]), dtype=np.int64)], [np.zeros(0)]
    for group in raw.elements:
        if group.shape == shape:
            if np.ndim(group.tags) and np.size(group.tags) != len(group.vertices):
                raise MeshError(f"it has {np.size(group.tags)} tags for {len(group.vertices)} {shape} elements")
            vertices.append(_in_range(group.vertices, len(raw.points)))
            tags.append(np.broadcast_to(np.asarray(group.tags, dtype=float), len(group.vertices)))
    values = np.concatenate(tags)
    # Writers mark "no tag" with -1, or with its unsigned twin.
    values[(values < 0) | (values == 2**32 - 1) | (values >= 2.0**63)] = UNTAGGED
    if not ((values == np.round(values)) & (values < 2**31)).all():
        raise MeshError("its tags must be whole numbers below 2³¹")
    return np.vstack(vertices), values.astype(np.int64)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct vertex sets. Gives each row's number, and each number's first row."""
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    new = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    number = np.empty(len(rows), dtype=np.int64)
    number[order] = np.cumsum(new) - 1
    return number, order[new]


def _grouped(tags: np.ndarray, members: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    groups = zip(values.tolist(), np.split(members[order], starts[1:]), strict=False)
    return {tag: np.unique(group) for tag, group in groups if tag != UNTAGGED}


def _flattened(points: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise MeshError("some of its coordinates are NaN or infinite")
    if points.shape[1] < dim:
        raise MeshError(f"it has {dim}D cells, but only {points.shape[1]} coordinates")
    if points.shape[1] > dim and np.ptp(points[:, dim:]) > 1e-10 * np.ptp(points, axis=0).max():
        raise MeshError(
            "it is a surface in 3D with no volume cells. A 2D mesh must lie in a plane z = constant; "
            "for a 3D mesh from Gmsh, put the volume in a physical group too"
        )
    return points[:, :dim]


def _upright(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    corners = points[cells[:, _CORNERS[shape]]]
    edges = corners[:, :, 1:] - corners[:, :, :1]
    volumes = np.linalg.det(edges)
    noise = 1e-13 * np.linalg.norm(edges, axis=-1).prod(axis=-1)
    inverted = (volumes < -noise).all(axis=1)
    if (bad := np.flatnonzero(~inverted & ~(volumes > noise).all(axis=1))).size:
        where = ", ".join(f"{x:g}" for x in points[cells[bad[0]]].mean(axis=0))
        raise MeshError(f"it has {bad.size} degenerate cells (zero volume, or twisted), the first near ({where})")
    return np.where(inverted[:, None], cells[:, _MIRROR[shape]], cells)


def _boundaries(
    shape: str, cells: np.ndarray, listed: np.ndarray, tags: np.ndarray, node_sets: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    sides = cells[:, SIDES[shape]].reshape(-1, listed.shape[1])
    number, first = _distinct(np.vstack([sides, listed]))
    neighbours = np.bincount(number[: len(sides)], minlength=len(first))
    if neighbours.max() > 2:
        raise MeshError("its cells overlap: a facet belongs to more than two of them")
    of_listed = number[len(sides) :]
    if (stray := (neighbours[of_listed] == 0) & (tags != 0)).any():
        raise MeshError(
            f"{stray.sum()} tagged facets, the first with tag {tags[stray][0]}, are no facets of its cells"
        )
    if (neighbours[of_listed[tags == 0]] != 1).any():  # then 0 only means "not marked"
        of_listed, tags = of_listed[tags != 0], tags[tags != 0]
    facets = _grouped(tags, of_listed)
    real = np.flatnonzero(neighbours)
    for tag, nodes in node_sets.items():
        spanned = real[np.isin(sides[first[real]], nodes).all(axis=1)]
        outer = spanned[neighbours[spanned] == 1]
        if len(spanned):
            facets[tag] = outer if len(outer) else spanned
    return {tag: sides[first[members]] for tag, members in facets.items()}
