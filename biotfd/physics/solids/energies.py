"""Strain energies per undeformed volume, as functions of the 3×3 deformation gradient F.

Each is given without its term λ/2 (ln J)², with J = det F, which the total pressure treats apart.
"""

import firedrake as fd
from ufl.classes import Expr

from biotfd.physics.solids.stretches import sum_of_powers


def neo_hookean(F: Expr, mu: Expr) -> Expr:
    """μ/2 (tr FᵀF - 3) - μ ln J (Bonet and Wood 2008, section 6.4.3)."""
    return mu / 2 * (fd.inner(F, F) - 3) - mu * fd.ln(fd.det(F))


def ogden(F: Expr, mu: Expr, a: Expr, planar: bool) -> Expr:
    """2μ/a² (Σ λ_iᵃ - 3 - a ln J) in the stretches λ_i (Ogden 1972). If `planar`, z is a principal axis."""
    return 2 * mu / a**2 * (sum_of_powers(F.T * F, a / 2, planar) - 3 - a * fd.ln(fd.det(F)))
