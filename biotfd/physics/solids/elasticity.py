"""Hooke's law of the drained skeleton. Strains and stresses have the size that the geometry gives them."""

from dataclasses import dataclass
from functools import reduce

import firedrake as fd
from ufl.classes import Expr

from biotfd.physics.tensors import VOIGT, engineering_strains, from_voigt, padded


@dataclass(frozen=True, eq=False)
class Isotropic:
    """The law with the Lamé constants λ and μ."""

    lmbda: Expr
    mu: Expr

    def stress(self, strain: Expr) -> Expr:
        return 2 * self.mu * strain + self.lmbda * fd.tr(strain) * fd.Identity(strain.ufl_shape[0])

    def compliance(self, first: Expr, second: Expr, dim: int) -> Expr:
        """first : C⁻¹ second for two stresses, in a body whose mesh has this dimension."""
        size = first.ufl_shape[0]
        traces = fd.tr(first) * fd.tr(second) / size
        return traces / (size * self.lmbda + 2 * self.mu) + (fd.inner(first, second) - traces) / (2 * self.mu)

    def thermal_modulus(self, size: int) -> Expr:
        """C : I in three dimensions: the pressure that stops a unit of linear expansion."""
        return 3 * self.lmbda + 2 * self.mu

    def constrained_modulus(self, dim: int) -> Expr:
        """The stiffness in uniaxial strain."""
        return self.lmbda + 2 * self.mu


@dataclass(frozen=True, eq=False)
class Anisotropic:
    """The law with any stiffness C, a symmetric 6×6 matrix. Its methods are those of `Isotropic`."""

    stiffness: Expr

    def stress(self, strain: Expr) -> Expr:
        return from_voigt(self.stiffness * engineering_strains(strain), strain.ufl_shape[0])

    def compliance(self, first: Expr, second: Expr, dim: int) -> Expr:
        """By Gauss's elimination, over the strains that the body can have."""
        size = first.ufl_shape[0]
        free = [k for k, (i, j) in enumerate(VOIGT) if j < dim or i == j < size]
        rows = [[self.stiffness[k, other] for other in free] + [padded(second)[VOIGT[k]]] for k in free]
        rows.append([padded(first)[VOIGT[k]] for k in free] + [0])
        while len(rows) > 1:
            (pivot, *top), *others = rows
            rows = [
                [entry - lead / pivot * above for entry, above in zip(row, top, strict=True)]
                for lead, *row in others
            ]
        return -rows[0][0]

    def thermal_modulus(self, size: int) -> Expr:
        return from_voigt(self.stiffness * engineering_strains(fd.Identity(3)), size)

    def constrained_modulus(self, dim: int) -> Expr:
        """The least along the axes."""
        return reduce(fd.min_value, (self.stiffness[k, k] for k in range(dim)))


def transverse_margin(E: Expr, nu: Expr, E_axial: Expr, nu_axial: Expr) -> Expr:
    """What must be positive, beside the moduli and 1 + ν, for a transversely isotropic stiffness to be so."""
    return 1 - nu - 2 * nu_axial**2 * E / E_axial


def transversely_isotropic(E: Expr, nu: Expr, E_axial: Expr, nu_axial: Expr, G_axial: Expr, axis: Expr) -> Expr:
    """The 6×6 stiffness about a unit axis n in 3D (Spencer 1984, in the invariants of ε and n):

    σ = c₁₂ tr ε I + 2G ε + a (n·εn I + tr ε nn) + 2 (G_axial - G)(εn n + n εn) + b (n·εn) nn.
    """
    margin = transverse_margin(E, nu, E_axial, nu_axial)
    G = E / (2 * (1 + nu))
    c11 = E / (2 * margin) + G
    c12 = c11 - 2 * G
    c13 = E * nu_axial / margin
    c33 = E_axial * (1 - nu) / margin
    a = c13 - c12
    b = c11 + c33 - 2 * c13 - 4 * G_axial
    one = fd.Identity(3)
    nn = fd.outer(axis, axis)

    def entry(i: int, j: int, k: int, m: int) -> Expr:
        def crossed(left: Expr, right: Expr) -> Expr:
            return left[i, k] * right[j, m] + left[i, m] * right[j, k]

        normal = (c12 * one[i, j] + a * nn[i, j]) * one[k, m] + (a * one[i, j] + b * nn[i, j]) * nn[k, m]
        return normal + G * crossed(one, one) + (G_axial - G) * (crossed(one, nn) + crossed(nn, one))

    return fd.as_matrix([[entry(*min(row, column), *max(row, column)) for column in VOIGT] for row in VOIGT])
