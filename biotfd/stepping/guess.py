"""The first guess of a step."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from biotfd.solver.norms import ChangeNorm
from biotfd.stepping import bdf
from biotfd.stepping.history import Level, differences

# What a factor costs that is 1 away from the polynomial's, as a share of the polynomial's squared miss.
_RIDGE = 0.03
# How many times their own spacing levels may be followed ahead.
_REACH = 64


def extrapolate(
    levels: Sequence[Level], states: Sequence[np.ndarray], t: float, dt: float, norm: ChangeNorm
) -> np.ndarray:
    """Newton's series through the levels, each term with the factor that would have foretold the newest level best.

    Factors of 1 up to some degree give a polynomial. Others follow decay better, and do not build up the noise
    that the sweeps leave.
    """
    times = [level.t for level in levels]
    # Levels that lie far closer to each other than to t would give a huge guess, whose round-off would stay.
    usable = 1 + int(np.append(-_REACH * np.diff(times) >= t - times[0], False).argmin())
    times = times[:usable]
    changes = differences(states[:usable])
    count = usable - 2
    if count < 1:
        return states[0] + _terms(bdf.lags(t, dt, times))[:, 1:].sum(axis=0) @ changes
    past = _terms(bdf.lags(times[0], times[0] - times[1], times[1:]))
    with_miss = np.vstack([past, -np.eye(count + 1)[0] - past.sum(axis=0)]) @ changes
    # Each degree misses by what the highest does, and by the terms that it leaves out.
    sums = np.vstack([np.tri(count + 1).T, np.eye(count, count + 1)])
    gram = sums @ norm.gram(states[0], with_miss) @ sums.T
    degree = gram.diagonal()[: count + 1].argmin()
    factors = np.arange(count) < degree
    if (miss := gram[degree, degree]) > 1e-100 and np.isfinite(gram).all():  # else the fields have all but vanished
        scale = 1 / np.sqrt(gram.diagonal()[count + 1 :] + _RIDGE * miss)
        normal = (gram[count + 1 :, count + 1 :] + _RIDGE * miss * np.eye(count)) * np.outer(scale, scale)
        factors = factors + scale * np.linalg.lstsq(normal, scale * gram[count + 1 :, degree], rcond=1e-12)[0]
    return states[0] + (factors @ _terms(bdf.lags(t, dt, times[:-1]))[:, 1:]) @ changes[:-1]


@lru_cache(maxsize=64)
def _terms(nodes: bdf.Lags) -> np.ndarray:
    """Row j weighs the levels into what degree j + 1 adds to the extrapolation of degree j."""
    weights = np.zeros((len(nodes), len(nodes)))
    for degree in range(len(nodes)):
        weights[degree, : degree + 1] = bdf.extrapolation(nodes[: degree + 1])
    return np.diff(weights, axis=0)
