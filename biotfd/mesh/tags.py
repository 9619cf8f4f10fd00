"""Boundaries and regions of a Firedrake mesh, by tag or by name."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL

from biotfd.parallel import on_any_rank
from biotfd.spaces import cellwise

Where = int | str | Iterable[int | str]


def _tags_in_use(mesh: fd.MeshGeometry, label: str) -> list[int]:
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(label).indices if plex.hasLabel(label) else []
    return sorted({int(tag) for tags in mesh.comm.allgather(list(local)) for tag in tags})


def _resolve(
    kind: str, where: Any, tags: list[int], names: Mapping[str, int], special: list[str]
) -> list[int | str]:
    items = list(where) if isinstance(where, Iterable) and not isinstance(where, str) else [where]
    if not items:
        raise ValueError(f"an empty list names no {kind}")
    resolved: list[int | str] = []
    for item in items:
        if isinstance(item, str) and (item in names or item in special):
            resolved.append(names.get(item, item))
        elif isinstance(item, Integral) and not isinstance(item, bool) and item in tags:
            resolved.append(int(item))
        else:
            named = [f"{name!r} ({tag})" for name, tag in names.items()]
            valid = [*named, *(str(tag) for tag in tags if tag not in names.values()), *map(repr, special)]
            raise ValueError(f"unknown {kind} {item!r}; the mesh has: {', '.join(valid) or 'none'}")
    return list(dict.fromkeys(resolved))


def boundary_tags(mesh: fd.MeshGeometry, where: Where) -> list[int | str]:
    """The subdomains of a DirichletBC for a boundary."""
    lids = ["bottom", "top"] if mesh.extruded else []
    names = getattr(mesh, "boundary_names", {})
    tags = _resolve("boundary", where, _tags_in_use(mesh, FACE_SETS_LABEL), names, ["on_boundary", *lids])
    return list(dict.fromkeys([*tags, *lids])) if "on_boundary" in tags else tags


def surface_tags(mesh: fd.MeshGeometry) -> list[int | str]:
    """The tags that lie on the surface of the mesh."""
    tags = _tags_in_use(mesh, FACE_SETS_LABEL)
    outside = [tag for tag in tags if on_any_rank(mesh.comm, len(mesh.exterior_facets.subset(tag).indices))]
    return [*outside, *["bottom", "top"] * mesh.extruded]


def boundary_measure(mesh: fd.MeshGeometry, where: Where) -> ufl.Measure:
    """`ds` on a boundary."""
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
    tags = _resolve("region", where, _tags_in_use(mesh, CELL_SETS_LABEL), getattr(mesh, "region_names", {}), [])
    indicator = cellwise(mesh)
    for tag in tags:
        indicator.interpolate(fd.Constant(1.0), subset=mesh.cell_subset(tag))
    return indicator.dat.data_ro > 0
