"""Boundaries and regions of a Firedrake mesh, by tag or by name."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level

from biotfd.parallel import on_any_rank
from biotfd.spaces import cellwise

Where = int | str | Iterable[int | str]
NODE_SETS_LABEL = "Node Sets"


@dataclass(frozen=True)
class NodeSet:
    """Vertices and edges that make up no facets."""

    tag: int

    def nodes(self, space: WithGeometry) -> np.ndarray:
        """The mask of the set's nodes among this rank's nodes of a space."""
        mesh = space.mesh()
        section = (space if space.component is None else space.parent).global_numbering
        plex = mesh.topology_dm
        chosen = np.zeros(space.dof_dset.total_size, dtype=bool)
        if plex.getStratumSize(NODE_SETS_LABEL, self.tag):
            for point in plex.getStratumIS(NODE_SETS_LABEL, self.tag).indices:
                chosen[section.getOffset(point) :][: section.getDof(point)] = True
        return chosen[: space.dof_dset.size]


def _tags_in_use(mesh: fd.MeshGeometry, label: str) -> list[int]:
    """The values that a DMPlex label has on any rank."""
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(label).indices if plex.hasLabel(label) else []
    return sorted({int(tag) for tags in mesh.comm.allgather(list(local)) for tag in tags})


def _items(kind: str, where: Any) -> list:
    """The tags and names in `where`, as a list that is not empty."""
    items = list(where) if isinstance(where, Iterable) and not isinstance(where, str) else [where]
    if not items:
        raise ValueError(f"an empty list names no {kind}")
    return items


def _coarsest(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh that a hierarchy was refined from. Its tags are passed on, and its attributes are not."""
    hierarchy = get_level(mesh)[0]
    return hierarchy[0] if hierarchy else mesh


class _Known:
    """The tags of one label, and their names."""

    def __init__(self, mesh: fd.MeshGeometry, label: str, names: str, special: Iterable[str] = ()) -> None:
        self._tags = _tags_in_use(mesh, label)
        self._names = getattr(_coarsest(mesh), names, {}) | getattr(mesh, names, {})
        self._special = list(special)

    def find(self, item: Any) -> list:
        """A list with the tag that a name or a number stands for. It is empty if there is none."""
        if isinstance(item, str):
            return [self._names.get(item, item)] if item in self._names or item in self._special else []
        return (
            [int(item)] if isinstance(item, Integral) and not isinstance(item, bool) and item in self._tags else []
        )

    def __str__(self) -> str:
        named = [f"{name!r} ({tag})" for name, tag in self._names.items()]
        numbers = [str(tag) for tag in self._tags if tag not in self._names.values()]
        return ", ".join([*named, *numbers, *map(repr, self._special)])


def boundaries_and_node_sets(mesh: fd.MeshGeometry, where: Where) -> list[int | str | NodeSet]:
    """The boundary tags and node sets that `where` names. On an extruded mesh, "on_boundary" includes both lids."""
    lids = ["bottom", "top"] if mesh.extruded else []
    facets = _Known(mesh, FACE_SETS_LABEL, "boundary_names", ["on_boundary", *lids])
    sets = _Known(mesh, NODE_SETS_LABEL, "node_set_names")
    found = []
    for item in _items("boundary", where):
        if not (both := [*facets.find(item), *map(NodeSet, sets.find(item))]):
            others = f"; and the node sets {sets}" if str(sets) else ""
            raise ValueError(f"unknown boundary {item!r}; the mesh has: {facets}{others}")
        found += both
    if "on_boundary" in found:
        found += lids
    return list(dict.fromkeys(found))


def boundary_tags(mesh: fd.MeshGeometry, where: Where) -> list[int | str]:
    """The boundary tags that `where` names. A node set without facets is an error."""
    tags: list[int | str] = []
    for item in _items("boundary", where):
        if not (facets := [each for each in boundaries_and_node_sets(mesh, item) if not isinstance(each, NodeSet)]):
            raise ValueError(
                f"{item!r} is a node set without facets, which takes only a Displacement or a Pressure"
            )
        tags += facets
    return list(dict.fromkeys(tags))


def surface_tags(mesh: fd.MeshGeometry) -> list[int | str]:
    """The tags that lie on the surface of the mesh."""
    tags = _tags_in_use(mesh, FACE_SETS_LABEL)
    outside = [tag for tag in tags if on_any_rank(mesh.comm, len(mesh.exterior_facets.subset(tag).indices))]
    return [*outside, "bottom", "top"] if mesh.extruded else [*outside]


def boundary_measure(mesh: fd.MeshGeometry, where: Where) -> ufl.Measure:
    """The measure `ds` on the boundaries that `where` names, which must lie on the surface and not overlap."""
    tags = boundary_tags(mesh, where)
    sides = fd.ds_v if mesh.extruded else fd.ds
    measures = [lid(domain=mesh) for name, lid in (("bottom", fd.ds_b), ("top", fd.ds_t)) if name in tags]
    if "on_boundary" in tags:
        measures.append(sides(domain=mesh))
    elif numbers := tuple(tag for tag in tags if isinstance(tag, int)):
        facets = [mesh.exterior_facets.subset(tag).indices for tag in numbers]
        for tag, indices in zip(numbers, facets, strict=True):
            if not on_any_rank(mesh.comm, len(indices)):
                raise ValueError(f"the boundary {where!r} (tag {tag}) lies inside the mesh, not on its surface")
        if on_any_rank(mesh.comm, len(np.unique(np.concatenate(facets))) < sum(map(len, facets))):
            raise ValueError(f"the boundaries {where!r} overlap, so a part would count twice")
        measures.append(sides(numbers, domain=mesh))
    return sum(measures[1:], measures[0])


def region_cells(mesh: fd.MeshGeometry, where: Where) -> np.ndarray:
    """Which of this rank's cells lie in a region, in the order of a DG0 Function's data."""
    regions = _Known(mesh, CELL_SETS_LABEL, "region_names")
    indicator = cellwise(mesh)
    for item in _items("region", where):
        if not (tags := regions.find(item)):
            raise ValueError(f"unknown region {item!r}; the mesh has: {str(regions) or 'none'}")
        indicator.interpolate(fd.Constant(1.0), subset=mesh.cell_subset(tags[0]))
    return indicator.dat.data_ro > 0
