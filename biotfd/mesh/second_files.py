"""Tags that come in files of their own."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.cleaning import in_range
from biotfd.mesh.nearness import nearest
from biotfd.mesh.raw import TAG_LIMIT, UNTAGGED, Elements, RawMesh

# OpenGeoSys gives each boundary a mesh of its own, and in this array the numbers of its points in the whole.
_BULK = "bulk_node_ids"
# Points of two files match within this share of the extent, since one may be in single precision.
_MATCH = 1e-6


def is_one_part(other: RawMesh, whole: RawMesh, dim: int) -> bool:
    """Whether a second file as a whole is one boundary, node set or region, and not a list of tags."""
    tagged = any(group.is_tagged for group in other.elements)
    apart = other.dimension < whole.dimension or dim == whole.dimension
    return apart and (_BULK in other.point_data or not tagged and not other.node_sets)


def take_tags(raw: RawMesh, dim: int, parts: Sequence[tuple[Path, RawMesh]]) -> None:
    """Replace the mesh's tags of one dimension by those of second files, which have passed through `matched`."""
    for group in raw.of_dimension(dim):
        group.tags = UNTAGGED
    if dim < raw.dimension:
        raw.node_sets = {}
    given = [np.ravel(group.tags) for _, part in parts for group in part.elements]
    highest = int(max((tags[tags < TAG_LIMIT].max(initial=0) for tags in given), default=0))
    for path, part in parts:
        raw.names |= {key: tag for key, tag in part.names.items() if key[0] == dim}
        for group in part.elements:
            if not group.is_tagged:
                name = Path(path.name.removesuffix(".gz")).stem
                if group is part.elements[0]:
                    highest += 1
                    raw.names = {key: tag for key, tag in raw.names.items() if (key[0], tag) != (dim, highest)}
                group.tags = highest
                raw.names[group.dimension, name] = highest
        raw.elements += part.elements


def matched(other: RawMesh, raw: RawMesh, dim: int) -> RawMesh:
    """The elements of a second file that give tags, renumbered to the mesh's points.

    If the file is one part, they come untagged.
    """
    if is_one_part(other, raw, dim):
        groups = [Elements(group.shape, group.corners) for group in other.of_dimension(other.dimension)]
    else:
        groups = [group for group in other.of_dimension(dim) if group.is_tagged]
    if not groups or dim == raw.dimension != other.dimension:
        raise MeshError(f"it holds no tags for elements of dimension {dim}")
    match = _same_points(other, raw)
    elements = []
    lost = 0
    for group in groups:
        nodes = match[in_range(group.corners, len(match))]
        found = (nodes >= 0).all(axis=1)
        tags = np.broadcast_to(group.tags, len(nodes))
        elements.append(Elements(group.shape, nodes[found], tags[found]))
        lost += int((~found & (tags != 0)).sum())
    if not any(len(group.nodes) for group in elements) or lost and dim == raw.dimension:
        raise MeshError("its points are not those of the mesh")
    if dim == raw.dimension:
        known = {tuple(row) for group in raw.of_dimension(dim) for row in np.sort(group.corners).tolist()}
        if not all(tuple(row) in known for group in elements for row in np.sort(group.nodes).tolist()):
            raise MeshError("its cells are not those of the mesh")
    notes = [f"{lost} of its facets have points that the mesh lacks, and are left out"] if lost else []
    return RawMesh(raw.points, [group for group in elements if len(group.nodes)], other.names, notes=notes)


def _same_points(other: RawMesh, raw: RawMesh) -> np.ndarray:
    """For each point of a second file, the number of the mesh's point there, or -1.

    Matching by number is tried first, since a cut mesh has two points in one position.
    """
    width = min(other.points.shape[1], raw.points.shape[1])
    theirs = other.points[:, :width]
    ours = raw.points[:, :width]
    used = in_range(np.unique(np.concatenate([group.nodes.ravel() for group in raw.elements])), len(ours))
    close = _MATCH * np.ptp(ours[used], axis=0).max()
    numbers = other.point_data[_BULK]().ravel() if _BULK in other.point_data else np.arange(len(theirs))
    if numbers.max(initial=0) < len(ours) and abs(ours[numbers] - theirs).max(initial=0) <= close:
        return numbers.astype(np.int64)
    distances, rows = nearest(ours[used], theirs)
    return np.where(distances <= close, used[rows], -1)
