"""Points inside a mesh, for wells and probes."""

from typing import Any

import firedrake as fd
import numpy as np

from biotfd.parallel import on_any_rank


def evaluation(name: str, space: fd.FunctionSpace, point: Any) -> fd.Cofunction:
    """The functional that evaluates a scalar function at a point, which is also the load of a unit source there."""
    mesh = space.mesh()
    try:
        coordinates = np.array(point, dtype=float).reshape(1, mesh.geometric_dimension)
    except (TypeError, ValueError):
        raise ValueError(f"{name} needs {mesh.geometric_dimension} coordinates, not {point!r}") from None
    # Firedrake's own tolerance of half a cell would extrapolate to points outside.
    tolerance = mesh.tolerance
    try:
        cloud = fd.VertexOnlyMesh(mesh, coordinates, missing_points_behaviour="ignore", tolerance=1e-8)
    finally:
        mesh.tolerance = tolerance
    if not on_any_rank(mesh.comm, cloud.cell_set.size):
        raise ValueError(f"{name} at {tuple(coordinates[0].tolist())} lies outside the mesh")
    at_point = fd.FunctionSpace(cloud, "DG", 0)
    return fd.assemble(fd.interpolate(fd.TestFunction(space), fd.Cofunction(at_point.dual()).assign(1.0)))
