"""Points inside a mesh, for wells and probes."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from biotfd.spaces import cellwise


def locate(mesh: fd.MeshGeometry, points: Mapping[str, Any]) -> tuple[fd.MeshGeometry, np.ndarray]:
    """A mesh of the named points, and the position in `points` of each one that this rank owns."""
    coordinates = np.array([_coordinates(name, point, mesh.geometric_dimension) for name, point in points.items()])
    # Firedrake's own tolerance of half a cell would extrapolate to points outside.
    tolerance = mesh.tolerance
    try:
        cloud = fd.VertexOnlyMesh(mesh, coordinates, missing_points_behaviour="ignore", tolerance=1e-8)
    finally:
        mesh.tolerance = tolerance
    positions = cellwise(cloud.input_ordering)
    positions.dat.data_wo[:] = np.arange(len(positions.dat.data_ro))
    owned = cellwise(cloud).interpolate(positions).dat.data_ro.astype(int)
    found = np.concatenate(mesh.comm.allgather(owned))
    for position, name in enumerate(points):
        if position not in found:
            raise ValueError(f"{name} at {tuple(coordinates[position].tolist())} lies outside the mesh")
    return cloud, owned


def _coordinates(name: str, point: Any, dim: int) -> np.ndarray:
    try:
        coordinates = np.array(point, dtype=float).reshape(dim)
        if np.isfinite(coordinates).all():
            return coordinates
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} needs {dim} finite coordinates, not {point!r}")


def unit_source(name: str, space: fd.FunctionSpace, point: Any) -> fd.Cofunction:
    """The load of a unit source at a point."""
    at_point = fd.FunctionSpace(locate(space.mesh(), {name: point})[0], "DG", 0)
    return fd.assemble(fd.interpolate(fd.TestFunction(space), fd.Cofunction(at_point.dual()).assign(1.0)))
