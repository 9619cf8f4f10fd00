"""Points inside a mesh, for wells and probes."""

import math
from collections.abc import Mapping
from itertools import permutations, product
from typing import Any

import firedrake as fd
import numpy as np

from biotfd.parallel import global_sum
from biotfd.spaces import cellwise, is_continuous_nodal

# A point may lie outside its cell by this many round-offs of its coordinates, and always by this share of a cell.
_ROUND_OFFS = 100
_LEAST_TOLERANCE = 1e-9
# A line source is a row of point sources: enough in each cell to load it evenly, within bounds on the cost.
_POINTS_PER_CELL = 20
_FEWEST_POINTS = 1000
_MOST_POINTS = 100_000
# A star has up to 48 points, so a line is thinned to at most this many stars.
_MOST_STARS = 5000
# The size of a star, as a share of the finest cell. Its rays have unequal components, to miss axes and diagonals.
_STAR_SIZE = 1e-3
_RAY = (1, 0.43, 0.19)
# Not zero, so that a point with no wet cell keeps its fluid in the dry ones, where the caller finds it.
_DRY_WEIGHT = 1e-30


def locate(mesh: fd.MeshGeometry, points: Mapping[str, Any]) -> tuple[fd.MeshGeometry, np.ndarray]:
    """A mesh of the named points, and the position in `points` of each one that this rank owns."""
    coordinates = np.array([checked_point(name, point, mesh.geometric_dimension) for name, point in points.items()])
    return located(mesh, coordinates, list(points))


def located(mesh: fd.MeshGeometry, coordinates: np.ndarray, names: list[str]) -> tuple[fd.MeshGeometry, np.ndarray]:
    """Locate points as `found` does, and raise for one that lies outside the mesh."""
    cloud, owned = found(mesh, coordinates)
    for position in np.setdiff1d(np.arange(len(names)), np.concatenate(mesh.comm.allgather(owned))):
        raise ValueError(f"{names[position]} at {tuple(coordinates[position].tolist())} lies outside the mesh")
    return cloud, owned


def found(mesh: fd.MeshGeometry, coordinates: np.ndarray) -> tuple[fd.MeshGeometry, np.ndarray]:
    """A mesh of the points that lie inside, and the row in `coordinates` of each one that this rank owns."""
    # Firedrake's own tolerance of half a cell would extrapolate to points outside. Ours allows for the round-off
    # of coordinates that are far larger than a cell, as on a map. Each value is compiled anew, hence the rounding.
    noise = _ROUND_OFFS * math.ulp(abs(coordinates).max()) / finest(mesh)
    tolerance = mesh.tolerance
    close = 10.0 ** math.ceil(math.log10(max(noise, _LEAST_TOLERANCE)) + 0.01)
    try:
        cloud = fd.VertexOnlyMesh(mesh, coordinates, missing_points_behaviour="ignore", tolerance=close)
    finally:
        mesh.tolerance = tolerance
    positions = cellwise(cloud.input_ordering)
    positions.dat.data_wo[:] = np.arange(len(positions.dat.data_ro))
    return cloud, cellwise(cloud).interpolate(positions).dat.data_ro.astype(int)


def finest(mesh: fd.MeshGeometry) -> float:
    """The shortest side of a cell's bounding box."""
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.function_space().cell_node_list]
    sides = np.ptp(corners, axis=1)
    return min(mesh.comm.allgather(sides[sides > 0].min(initial=np.inf)))


def checked_point(name: str, point: Any, dim: int) -> np.ndarray:
    """Return a user's point as an array of `dim` finite coordinates."""
    try:
        coordinates = np.array(point, dtype=float).reshape(dim)
        if np.isfinite(coordinates).all():
            return coordinates
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} needs {dim} finite coordinates, not {point!r}")


def corners_of(name: str, where: Any, dim: int) -> np.ndarray:
    """A row for a user's point, or for each of the points of a line."""
    is_line = isinstance(where, list | tuple | np.ndarray) and len(where) > 1 and all(map(np.ndim, where))
    return np.array([checked_point(name, each, dim) for each in (where if is_line else [where])])


def unit_source(name: str, space: fd.FunctionSpace, where: Any, wet: fd.Function | None = None) -> fd.Cofunction:
    """The load of a unit source at a point, or spread evenly along the line through several."""
    mesh = space.mesh()
    corners = corners_of(name, where, mesh.geometric_dimension)
    along = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
    count = (
        int(np.clip(_POINTS_PER_CELL * along[-1] / finest(mesh), _FEWEST_POINTS, _MOST_POINTS)) if along[-1] else 1
    )
    middles = (np.arange(count) + 0.5) / count * along[-1]
    points = np.transpose([np.interp(middles, along, axis) for axis in corners.T]).copy()
    cloud = located(mesh, points, [name] * count)[0]
    shares = 1 / count
    if not is_continuous_nodal(space):
        cloud, shares = _shared_among_cells(mesh, points[:: 1 + count // _MOST_STARS], wet)
    load = fd.Cofunction(fd.FunctionSpace(cloud, "DG", 0).dual())
    load.dat.data_wo[:] = shares
    return fd.assemble(fd.interpolate(fd.TestFunction(space), load))


def _shared_among_cells(
    mesh: fd.MeshGeometry, points: np.ndarray, wet: fd.Function | None
) -> tuple[fd.MeshGeometry, Any]:
    """Replace each point by a star of close points; return their mesh and their shares of a unit source.

    In a discontinuous space, a point on a facet or a vertex belongs to all the wet cells that meet there.
    """
    dim = points.shape[1]
    rays = np.array(list(product([-1, 1], repeat=dim)))[:, None] * list(permutations(_RAY[:dim]))
    rays = _STAR_SIZE * finest(mesh) * rays.reshape(-1, dim)
    cloud, owned = found(mesh, (points[:, None] + rays).reshape(-1, dim))
    weights = np.ones(len(owned)) if wet is None else cellwise(cloud).interpolate(wet).dat.data_ro + _DRY_WEIGHT
    sums = global_sum(mesh.comm, np.bincount(owned // len(rays), weights, len(points)))
    return cloud, weights / sums[owned // len(rays)] / np.count_nonzero(sums)
