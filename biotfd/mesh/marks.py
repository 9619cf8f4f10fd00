"""From a file's tags to regions, boundaries and node sets of its clean cells."""

from dataclasses import dataclass

import numpy as np

from biotfd.errors import MeshError, at
from biotfd.mesh.cleaning import Cells, distinct, in_range
from biotfd.mesh.nearness import SAME_POINT, close_pairs
from biotfd.mesh.raw import TAG_LIMIT, UNTAGGED, UNTAGGED_UINT32, UNTAGGED_UINT64, Elements, RawMesh
from biotfd.mesh.shapes import SHAPES
from biotfd.mesh.simplices import split_facets


@dataclass
class Marks:
    """The tagged regions, boundaries and node sets of a mesh, in the numbering of its clean cells."""

    #: tag → cell numbers
    regions: dict[int, np.ndarray]
    #: tag → the vertices of its facets
    boundaries: dict[int, np.ndarray]
    #: tag → the two ends of each edge. A point by itself stands twice.
    node_sets: dict[int, np.ndarray]
    #: name → tag, under the name of the mesh's attribute that will hold it, such as "region_names".
    names: dict[str, dict[str, int]]


def find_marks(raw: RawMesh, cells: Cells, *, may_stray: bool) -> Marks:
    """Carry a file's tags over to its clean cells.

    A tagged facet that belongs to no cell is an error. With `may_stray` it is left out, with a warning.
    """
    dim = raw.dimension
    facets = _Facets(cells, raw, may_stray)
    tags = np.concatenate([_tags(group) for group in raw.of_dimension(dim)])
    regions = _grouped(tags[cells.origins[:, 0]], cells.origins[:, 1])
    boundaries = facets.tagged
    sets: dict[tuple[int, int], np.ndarray] = {}
    for tag, listed in raw.node_sets.items():
        nodes = np.setdiff1d(cells.numbers[in_range(listed, len(raw.points))], [-1])
        spanned, outer = facets.spanned_by(nodes)
        if len(spanned):
            boundaries[tag] = outer if len(outer) else spanned
        if len(loose := np.setdiff1d(nodes, spanned)):
            sets[dim - 1, tag] = _edges_at(loose, nodes, cells)
    sets |= _points_and_edges(raw, cells)

    # Each dimension has numbers of its own in the file, and all share them here.
    numbers: dict[tuple[int, int], int] = {}
    for of, tag in sets:
        taken = {*numbers.values(), *boundaries}
        free = of == dim - 1 or tag not in taken
        numbers[of, tag] = tag if free else max(*taken, *(other for _, other in sets)) + 1
    named = [(name, of, tag) for (of, name), tag in raw.names.items()]
    names = {
        "region_names": {name: tag for name, of, tag in named if of == dim and tag in regions},
        "boundary_names": {name: tag for name, of, tag in named if of == dim - 1 and tag in boundaries},
        "node_set_names": {name: numbers[of, tag] for name, of, tag in named if (of, tag) in sets},
    }
    return Marks(regions, boundaries, {numbers[key]: ends for key, ends in sets.items()}, names)


def _points_and_edges(raw: RawMesh, cells: Cells) -> dict[tuple[int, int], np.ndarray]:
    """The tagged elements that are smaller than facets, by dimension and tag."""
    sets: dict[tuple[int, int], np.ndarray] = {}
    for dim in range(raw.dimension - 1):
        if groups := raw.of_dimension(dim):
            ends = cells.numbers[np.vstack([group.corners[:, [0, -1]] for group in groups])]
            tags = np.where((ends >= 0).all(axis=1), np.concatenate(list(map(_tags, groups))), UNTAGGED)
            sets |= {(dim, tag): ends[rows] for tag, rows in _grouped(tags, np.arange(len(ends))).items()}
    return sets


def _tags(group: Elements) -> np.ndarray:
    """One integer tag for each element of a group, with UNTAGGED for every way of writing "none"."""
    if np.ndim(group.tags) and np.size(group.tags) != len(group.nodes):
        raise MeshError(f"it has {np.size(group.tags)} tags for {len(group.nodes)} {group.shape} elements")
    values = np.broadcast_to(np.asarray(group.tags, dtype=float), len(group.nodes)).copy()
    values[(values < 0) | (values == UNTAGGED_UINT32) | (values >= UNTAGGED_UINT64)] = UNTAGGED
    if not ((values == np.round(values)) & (values < TAG_LIMIT)).all():
        raise MeshError("its tags must be whole numbers below 2³¹")
    return values.astype(np.int64)


def _grouped(tags: np.ndarray, members: np.ndarray) -> dict[int, np.ndarray]:
    """The distinct members of each tag."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    groups = zip(values.tolist(), np.split(members[order], starts[1:]), strict=False)
    return {tag: np.unique(group) for tag, group in groups if tag != UNTAGGED}


def _edges_at(loose: np.ndarray, nodes: np.ndarray, cells: Cells) -> np.ndarray:
    """The nodes of a set that lie on none of its facets, and the edges from these to any of its nodes."""
    near = cells.vertices[np.isin(cells.vertices, loose).any(axis=1)]
    edges = near[:, SHAPES[cells.shape].edges].reshape(-1, 2)
    inside = np.isin(edges, nodes).all(axis=1) & np.isin(edges, loose).any(axis=1)
    return np.vstack([np.column_stack([loose, loose]), np.unique(np.sort(edges[inside]), axis=0)])


class _Facets:
    """The facets of the clean cells. `tagged` maps each tag to the vertices of its facets."""

    def __init__(self, cells: Cells, raw: RawMesh, may_stray: bool) -> None:
        sides = cells.vertices[:, SHAPES[cells.shape].sides]
        sides = sides.reshape(-1, sides.shape[2])
        listed, tags = _listed(raw, cells, sides.shape[1])
        both = np.vstack([sides, listed])
        number, first = distinct(both)
        self._vertices = both[first]
        self._neighbours = np.bincount(number[: len(sides)], minlength=len(first))
        if self._neighbours.max() > 2:
            raise MeshError("its cells overlap: a facet belongs to more than two of them")
        _note_cuts(cells.points[np.unique(self._vertices[self._neighbours == 1])], raw.notes)
        of_listed = number[len(sides) :]
        neighbours = self._neighbours[of_listed]
        if (stray := (neighbours == 0) & (tags != 0)).any():
            fault = f"{stray.sum()} tagged facets, the first with tag {tags[stray][0]}, are no facets of its cells"
            if not may_stray or not neighbours[tags != 0].any():
                raise MeshError(fault)
            raw.notes.append(f"{fault}, and are left out")
        unmarked = (tags == 0) & (neighbours[tags == 0] != 1).any()  # then 0 only means "not marked"
        kept = (neighbours > 0) & ~unmarked
        self.tagged = {tag: self._vertices[each] for tag, each in _grouped(tags[kept], of_listed[kept]).items()}

    def spanned_by(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The facets whose vertices all lie among these nodes, and those of them on the surface."""
        inside = np.isin(self._vertices, nodes).all(axis=1)
        return self._vertices[inside & (self._neighbours > 0)], self._vertices[inside & (self._neighbours == 1)]


def _listed(raw: RawMesh, cells: Cells, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the tags of the facets that the file tags, split as the cells were."""
    vertices = [np.zeros((0, width), dtype=np.int64)]
    tags = [np.zeros(0, dtype=np.int64)]
    for group in raw.of_dimension(raw.dimension - 1):
        corners = group.corners
        own = _tags(group)
        if cells.was_split:
            corners, rows = split_facets(corners)
            own = own[rows]
        if corners.shape[1] != width:
            raise MeshError(f"its {group.shape} facets do not fit its {cells.shape} cells")
        vertices.append(cells.numbers[corners[own != UNTAGGED]])
        tags.append(own[own != UNTAGGED])
    return np.vstack(vertices), np.concatenate(tags)


def _note_cuts(surface: np.ndarray, notes: list[str]) -> None:
    """Add a warning if nodes of the surface coincide, since the body is then cut there."""
    pairs = close_pairs(surface, SAME_POINT * np.ptp(surface, axis=0).max())
    if len(pairs):
        notes.append(
            f"it has {len(np.unique(pairs[:, 1]))} duplicate nodes, the first at {at(surface[pairs.min()])}. The "
            "cells there are not joined, so the body is cut. Unless that is meant, merge the nodes in the mesher"
        )
