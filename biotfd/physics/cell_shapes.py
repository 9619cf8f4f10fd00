"""What the conservative element needs to know of each cell, and of its facets."""

import warnings

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from biotfd.facets import current_facet
from biotfd.physics.geometry import Geometry
from biotfd.spaces import cellwise


class CellShapes:
    """Cellwise Functions, with a row for each facet. Areas and volumes are those of the whole body of revolution.

    Attributes:
        normals: The outer normal times the area.
        arms: From the cell's node to the facet's centroid.
        slopes: Its product with the values on the facets, less that in the cell, is the gradient.
        spreads: The area in the mesh over that of the body, or 0 on the axis.
    """

    def __init__(self, mesh: fd.MeshGeometry, geometry: Geometry) -> None:
        self._mesh = mesh
        self._weight = geometry.weight
        self._count, self._dim = shape = mesh.ufl_cell().num_facets, mesh.geometric_dimension
        self.normals, self.arms, self.slopes = (cellwise(mesh, shape=shape) for _ in range(3))
        self.centre = cellwise(mesh, shape=shape[1:])
        self.spreads = cellwise(mesh, shape=shape[:1])
        self.volume = cellwise(mesh)
        self.all = frozenset({self.normals, self.arms, self.slopes, self.centre, self.spreads, self.volume})
        self._coordinates = np.zeros(0)
        self.measure()

    def measure(self) -> None:
        mesh = self._mesh
        weight = self._weight
        dim = self._dim
        if not mesh.comm.allreduce(not np.array_equal(mesh.coordinates.dat.data_ro, self._coordinates)):
            return
        self._coordinates = mesh.coordinates.dat.data_ro.copy()
        x = fd.SpatialCoordinate(mesh)
        arm = x - self.centre.interpolate(x)
        sums = self._over_facets(fd.as_vector([1, weight, *(weight * fd.FacetNormal(mesh)), *(weight * arm)]))
        plain, areas, normals, moments = np.split(sums, [1, 2, 2 + dim], axis=2)
        off_axis = areas / plain > 1e-10 * (areas / plain).max(axis=1, keepdims=True, initial=0)
        per_area = off_axis / np.where(off_axis, areas, 1)
        normals = normals * off_axis
        arms = moments * per_area
        # The divergence theorem gives the volume times the identity here, unless a face is warped.
        slopes = normals @ np.linalg.inv(arms.mT @ normals)
        volume = fd.assemble(weight * fd.TestFunction(self.volume.function_space()) * fd.dx).dat.data_ro
        targets = self.normals, self.arms, self.slopes, self.spreads, self.volume
        for target, values in zip(targets, (normals, arms, slopes, plain * per_area, volume), strict=True):
            target.dat.data_wo.reshape(-1)[:] = values.ravel()

    def _over_facets(self, densities: Expr) -> np.ndarray:
        shape = self._count, len(densities)
        test = fd.TestFunction(cellwise(self._mesh, shape=shape).function_space())
        integrand = fd.inner(fd.outer(current_facet(self._mesh), densities), test)
        form = integrand * fd.ds(degree=3) + (integrand("+") + integrand("-")) * fd.dS(degree=3)
        with warnings.catch_warnings():  # the compiler's own, for facets between hexahedra
            warnings.filterwarnings("ignore", "overflow encountered in scalar negative")
            return fd.assemble(form).dat.data_ro.reshape(-1, *shape)
