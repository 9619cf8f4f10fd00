"""What the conservative element needs to know of each cell, and of its facets."""

import warnings

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from biotfd.facets import current_facet
from biotfd.physics.geometry import Geometry
from biotfd.spaces import cellwise

# A facet lies on the axis if its mean radius is below this share of the largest in its cell: zero, up to round-off.
_ON_AXIS = 1e-10


class CellShapes:
    """The geometry of each cell and its facets, as cellwise Functions.

    In a body of revolution, areas and volumes are those of the whole ring.

    Attributes:
        normals: For each facet, the outer normal times the area.
        arms: For each facet, the vector from the cell's node to its centroid.
        slopes: For each facet, the vector s_f in the cell's gradient Σ s_f (p_f - p), with the pressure p_f on
            the facet and p in the cell.
        spreads: For each facet, its area in the mesh over that in the body, or 0 on the axis.
        centre: The cell's node.
        volume: The cell's volume.
    """

    def __init__(self, mesh: fd.MeshGeometry, geometry: Geometry) -> None:
        self._mesh = mesh
        self._weight = geometry.weight
        self._count = mesh.ufl_cell().num_facets
        self._dim = mesh.geometric_dimension
        shape = (self._count, self._dim)
        self.normals = cellwise(mesh, shape=shape)
        self.arms = cellwise(mesh, shape=shape)
        self.slopes = cellwise(mesh, shape=shape)
        self.centre = cellwise(mesh, shape=shape[1:])
        self.spreads = cellwise(mesh, shape=shape[:1])
        self.volume = cellwise(mesh)
        self.all = frozenset({self.normals, self.arms, self.slopes, self.centre, self.spreads, self.volume})
        self._coordinates = np.zeros(0)
        self.measure()

    def measure(self) -> None:
        """Compute the Functions anew, if the mesh has moved."""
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
        off_axis = areas / plain > _ON_AXIS * (areas / plain).max(axis=1, keepdims=True, initial=0)
        per_area = np.divide(1, areas, out=np.zeros_like(areas), where=off_axis)
        normals = np.where(off_axis, normals, 0)
        arms = moments * per_area
        # The divergence theorem gives the volume times the identity here, unless a face is warped.
        slopes = normals @ np.linalg.inv(arms.mT @ normals)
        volume = fd.assemble(weight * fd.TestFunction(self.volume.function_space()) * fd.dx).dat.data_ro
        targets = self.normals, self.arms, self.slopes, self.spreads, self.volume
        for target, values in zip(targets, (normals, arms, slopes, plain * per_area, volume), strict=True):
            target.dat.data_wo.reshape(-1)[:] = values.ravel()

    def _over_facets(self, densities: Expr) -> np.ndarray:
        """The integrals of the densities over every facet, as an array by cell, facet and density."""
        shape = self._count, len(densities)
        test = fd.TestFunction(cellwise(self._mesh, shape=shape).function_space())
        integrand = fd.inner(fd.outer(current_facet(self._mesh), densities), test)
        form = integrand * fd.ds(degree=3) + (integrand("+") + integrand("-")) * fd.dS(degree=3)
        with warnings.catch_warnings():  # the compiler's own, for facets between hexahedra
            warnings.filterwarnings("ignore", "overflow encountered in scalar negative")
            return fd.assemble(form).dat.data_ro.reshape(-1, *shape)
