"""Plane strain and 3D, or a body of revolution."""

import firedrake as fd
import ufl
from ufl.classes import Expr

from biotfd.spaces import bounding_box
from biotfd.system.expressions import load_form


class Geometry:
    def __init__(self, mesh: fd.MeshGeometry) -> None:
        #: The side of the stress tensor.
        self.size = mesh.geometric_dimension
        self.weight = ufl.as_ufl(1)

    def strain(self, u: Expr) -> Expr:
        return fd.sym(fd.grad(u))

    def div(self, u: Expr) -> Expr:
        return fd.div(u)

    def integral(self, integrand: Expr, measure: ufl.Measure = fd.dx) -> ufl.Form:
        return self.weight * integrand * measure

    def load(self, data: Expr, test: Expr, measure: ufl.Measure = fd.dx) -> ufl.Form:
        return load_form(data, self.weight * test, measure)


class Revolution(Geometry):
    """x is the radius, and y the axis. Tensors are in the order r, z, θ."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        if mesh.geometric_dimension != 2:
            raise ValueError(f"axisymmetric=True needs a 2D mesh, not one in {mesh.geometric_dimension}D")
        low, extent = bounding_box(mesh)
        #: A radius below this lies on the axis.
        self.hair = 1e-10 * extent
        if low[0] < -self.hair:
            raise ValueError(f"with axisymmetric=True, x is the radius, but the mesh reaches to x = {low[0]:g}")
        self._r = fd.SpatialCoordinate(mesh)[0]
        self.size = 3
        self.weight = 2 * fd.pi * self._r

    def strain(self, u: Expr) -> Expr:
        (rr, rz), (_, zz) = ([fd.sym(fd.grad(u))[i, j] for j in range(2)] for i in range(2))
        return fd.as_matrix([[rr, rz, 0], [rz, zz, 0], [0, 0, self._hoop(u)]])

    def div(self, u: Expr) -> Expr:
        return fd.div(u) + self._hoop(u)

    def _hoop(self, u: Expr) -> Expr:
        if ufl.algorithms.extract_arguments(u):
            return u[0] / self._r
        # Stress is also read on the axis.
        return fd.conditional(self._r > self.hair, u[0] / self._r, u[0].dx(0))
