"""The law of a solid at finite strain, from its energy."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.physics.geometry import Geometry
from biotfd.physics.tensors import cropped, padded
from biotfd.spaces import cellwise
from biotfd.system.expressions import plain


class Hyperelastic:
    """The energy W(F) + λ/2 (ln J)², and its derivatives. Deformation gradients F are 3×3, and J = det F.

    Attributes:
        lmbda: λ, or None if W is the whole energy.
    """

    def __init__(
        self, mesh: fd.MeshGeometry, geometry: Geometry, energy: Callable[[Expr], Expr], lmbda: Expr | None
    ) -> None:
        """`energy` gives W. It is called once, with a placeholder."""
        self.lmbda = lmbda
        self._size = size = geometry.size
        self._F = cellwise(mesh, shape=(size, size))
        self._direction = cellwise(mesh, shape=(size, size))
        # What the geometry keeps at zero costs no arithmetic.
        dim = mesh.geometric_dimension
        entries = [[self._F[i, j] if max(i, j) < dim or i == j else 0 for j in range(size)] for i in range(size)]
        self._W = energy(padded(self._F if size == dim else fd.as_matrix(entries), 1))

    def energy(self, F: Expr) -> Expr:
        """W alone."""
        return self._at(self._W, F)

    def stress(self, F: Expr) -> Expr:
        """∂W/∂F, the first Piola stress of W alone."""
        return self._at(self._stress, F)

    def stiffness(self, F: Expr, direction: Expr) -> Expr:
        """The second derivative of W alone along a straight line."""
        return ufl.replace(self._at(self._stiffness, F), {self._direction: cropped(direction, self._size)})

    def moduli_at_rest(self) -> tuple[Expr, Expr]:
        """The λ and μ of the isotropic solid that is as stiff as W in a swelling, and in a shear of x and y."""
        rest = plain(np.eye(3))
        bulk = self.stiffness(rest, rest) / self._size**2
        if self._size == 1:  # no shear is left to tell them apart
            return bulk / 3, bulk / 3
        mu = self.stiffness(rest, plain([[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]]))
        return bulk - 2 * mu / self._size, mu

    def _at(self, expression: Expr, F: Expr) -> Expr:
        return ufl.replace(expression, {self._F: cropped(F, self._size)})

    @cached_property
    def _stress(self) -> Expr:
        return expand_derivatives(ufl.diff(self._W, self._F))

    @cached_property
    def _stiffness(self) -> Expr:
        slope = ufl.derivative(self._W, self._F, self._direction)
        return expand_derivatives(ufl.derivative(slope, self._F, self._direction))
