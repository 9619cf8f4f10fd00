"""The sum Σ x_iᵐ over the eigenvalues of a positive tensor, with derivatives that exist where these are equal.

The sum is analytic in the tensor's invariants, though the eigenvalues are not. So close ones are never told
apart: their sum is a binomial series in symmetric functions of them.
"""

import firedrake as fd
import numpy as np
from ufl.classes import Expr

# The squared relative spread below which a series is used. There it is exact to round-off for |m| up to 15, and
# above, the second derivative of the closed form has lost at most six digits.
_CLOSE = 1e-4
_HIGHEST_POWER = 9
# Viète's root cos(⅓ arccos ρ) for ρ from 0 to 1. The arccos has no slope at 1, where two eigenvalues meet. In
# t = √((1 + ρ)/2) this polynomial is exact to round-off, and its variable is t less the middle of its range.
_MIDDLE = (1 + 0.5**0.5) / 2
_VIETE = (
    np.polynomial.Chebyshev.interpolate(
        lambda s: np.cos(2 / 3 * np.arccos(s + _MIDDLE)), 10, domain=[_MIDDLE - 1, 1 - _MIDDLE]
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def sum_of_powers(C: Expr, m: Expr, planar: bool) -> Expr:
    """For a symmetric 3×3 tensor C. If it is `planar`, z is one of its principal axes."""
    binomials = [1, m]
    for k in range(2, _HIGHEST_POWER + 1):
        binomials.append(binomials[-1] * (m - k + 1) / k)
    if planar:
        spread = (C[0, 0] - C[1, 1]) ** 2 / 4 + C[0, 1] ** 2
        return C[2, 2] ** m + _of_pair((C[0, 0] + C[1, 1]) / 2, spread, m, binomials)
    mean = fd.tr(C) / 3
    deviator = C / mean - fd.Identity(3)
    return mean**m * _of_triple(fd.inner(deviator, deviator) / 2, fd.det(deviator), m, binomials)


def _of_pair(mean: Expr, spread: Expr, m: Expr, binomials: list[Expr]) -> Expr:
    """For the two values mean ± √spread."""
    square = spread / mean**2
    is_close = square < _CLOSE
    root = fd.sqrt(fd.conditional(is_close, _CLOSE, square))
    return mean**m * fd.conditional(
        is_close, 2 * _polynomial(binomials[::2], square), (1 + root) ** m + (1 - root) ** m
    )


def _of_triple(p: Expr, r: Expr, m: Expr, binomials: list[Expr]) -> Expr:
    """For the values 1 + d, with the three roots of d³ = p d + r."""
    powers = [3, 0, 2 * p, 3 * r]
    while len(powers) < len(binomials):  # Newton's identities for Σ dᵏ
        powers.append(p * powers[-2] + r * powers[-3])
    series = sum(binomial * power for binomial, power in zip(binomials, powers, strict=True))

    is_close = p < _CLOSE
    p = fd.conditional(is_close, _CLOSE, p)
    radius = fd.conditional(r < 0, -1, 1) * fd.sqrt(p / 3)
    rho = r / (2 * radius**3)
    farthest = 2 * radius * _polynomial(_VIETE, fd.sqrt((1 + rho) / 2) - _MIDDLE)
    closed = (1 + farthest) ** m + _of_pair(1 - farthest / 2, p - 0.75 * farthest**2, m, binomials)
    return fd.conditional(is_close, series, closed)


def _polynomial(coefficients: list, x: Expr) -> Expr:
    """By Horner's rule, with the constant term first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = coefficient + x * value
    return value
