"""BDF coefficients, derived from the times of the history.

Times enter as *lags*: (t - t_j) / dt for the new time t, newest level first. Equal steps give (1, 2, 3, ...).
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

MAX_ORDER = 5
_GAUSS = np.transpose(np.polynomial.legendre.leggauss(4)).tolist()

Lags = tuple[float, ...]


def reaches(t: float, target: float, dt: float) -> bool:
    """Whether t is at or past the target, up to round-off."""
    return target < math.inf and t >= target - 1e-9 * dt - 4 * math.ulp(target)


def lags(t: float, dt: float, times: Sequence[float]) -> Lags:
    """Lags within round-off of an integer are made exact, so that equal steps give equal matrices."""
    noise = 1e-12 + 8 * math.ulp(t) / dt
    raw = [(t - past) / dt for past in times]
    return tuple(float(round(lag)) if lag > 0.5 and abs(lag - round(lag)) <= noise else lag for lag in raw)


@lru_cache(maxsize=256)
def extrapolation(nodes: Lags) -> np.ndarray:
    """Weights that evaluate the polynomial through the levels at lag 0."""
    return np.array([math.prod(other / (other - node) for other in nodes if other != node) for node in nodes])


@lru_cache(maxsize=256)
def quadrature(nodes: Lags) -> np.ndarray:
    """Weights that give the mean of the polynomial through the levels, between lags 0 and 1."""
    return np.sum([w / 2 * extrapolation(tuple(node - (1 + x) / 2 for node in nodes)) for x, w in _GAUSS], axis=0)


def derivative(nodes: Lags) -> np.ndarray:
    """Weights that give dt times the derivative of the polynomial through the levels, at lag 0."""
    return -np.linalg.inv(np.vander(nodes, increasing=True))[1] if len(nodes) > 1 else np.zeros(1)


def coefficients(nodes: Lags) -> tuple[float, np.ndarray]:
    """ξ₀ and (ξ₁, ..., ξ_k): the derivative at t of the polynomial through the new level and k old ones."""
    return sum(1 / node for node in nodes), -extrapolation(nodes) / np.array(nodes)


def fixed_leading_coefficients(nodes: Lags) -> tuple[float, np.ndarray]:
    """Order k from k + 1 old levels, with the ξ₀ of equal steps, so one factorisation serves a step size.

    It is the equal-step formula applied to the polynomial through the old levels.
    """
    equal = tuple(map(float, range(1, len(nodes))))
    leading, weights = coefficients(equal)
    return leading, weights @ np.array([extrapolation(tuple(node - lag for node in nodes)) for lag in equal])
