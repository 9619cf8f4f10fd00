"""Plane strain and 3D, or a body of revolution."""

import firedrake as fd
import ufl
from ufl.classes import Expr

from biotfd.physics.tensors import padded
from biotfd.spaces import bounding_box
from biotfd.system.expressions import load_form

# The round-off that a mesher leaves in a radius of zero, as a share of the mesh's extent.
_ON_AXIS = 1e-10


def per_cell(mesh: fd.MeshGeometry, amount: Expr) -> ufl.Form:
    """The sum of an amount over the cells, each read at its node."""
    return amount / (abs(fd.JacobianDeterminant(mesh)) * ufl.classes.ReferenceCellVolume(mesh)) * fd.dx(degree=0)


class Geometry:
    """The differential operators and integrals in Cartesian coordinates: plane strain, or 3D."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        #: The number of rows of the stress tensor.
        self.size = mesh.geometric_dimension
        #: The body's volume per volume of the mesh.
        self.weight = ufl.as_ufl(1)

    def gradient(self, u: Expr) -> Expr:
        """∇u, of the size of the stress."""
        return fd.grad(u)

    def deformation_gradient(self, u: Expr) -> Expr:
        """F = I + ∇u in three dimensions."""
        return padded(fd.Identity(self.size) + self.gradient(u), 1)

    def strain(self, u: Expr) -> Expr:
        """The linear strain ε(u) = (∇u + ∇uᵀ)/2."""
        return fd.sym(fd.grad(u))

    def div(self, u: Expr) -> Expr:
        """The volumetric strain tr ε(u)."""
        return fd.div(u)

    def integral(self, integrand: Expr, measure: ufl.Measure = fd.dx) -> ufl.Form:
        """The integral over the body, or over a part of its surface."""
        return self.weight * integrand * measure

    def load(self, data: Expr, test: Expr, measure: ufl.Measure = fd.dx) -> ufl.Form:
        """The linear form ∫ data·test over the body, or over a part of its surface."""
        return load_form(data, self.weight * test, measure)


class Revolution(Geometry):
    """The operators and integrals of a body of revolution, whose integrals have the weight 2πr.

    x is the radius r, and y the axis z. Tensors are in the order r, z, θ.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        if mesh.geometric_dimension != 2:
            raise ValueError(f"axisymmetric=True needs a 2D mesh, not one in {mesh.geometric_dimension}D")
        low, extent = bounding_box(mesh)
        #: A radius below this lies on the axis.
        self.hair = _ON_AXIS * extent
        if low[0] < -self.hair:
            raise ValueError(f"with axisymmetric=True, x is the radius, but the mesh reaches to x = {low[0]:g}")
        self._r = fd.SpatialCoordinate(mesh)[0]
        self.size = 3
        self.weight = 2 * fd.pi * self._r

    def gradient(self, u: Expr) -> Expr:
        in_plane = fd.grad(u)
        return fd.as_matrix([[*in_plane[0, :], 0], [*in_plane[1, :], 0], [0, 0, self._hoop(u)]])

    def strain(self, u: Expr) -> Expr:
        in_plane = fd.sym(fd.grad(u))
        rr = in_plane[0, 0]
        rz = in_plane[0, 1]
        zz = in_plane[1, 1]
        return fd.as_matrix([[rr, rz, 0], [rz, zz, 0], [0, 0, self._hoop(u)]])

    def div(self, u: Expr) -> Expr:
        return fd.div(u) + self._hoop(u)

    def _hoop(self, u: Expr) -> Expr:
        """The hoop strain ε_θθ = u_r/r. On the axis it is the limit ∂u_r/∂r."""
        if ufl.algorithms.extract_arguments(u):
            return u[0] / self._r
        # Stress is also read on the axis.
        return fd.conditional(self._r > self.hair, u[0] / self._r, u[0].dx(0))
