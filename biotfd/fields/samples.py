"""A file's values at the places that a mesh asks for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

# Images store tensors in single precision, so their symmetry holds only to this share of the largest entry.
_ASYMMETRY = 1e-5


@dataclass(frozen=True)
class Request:
    """What the user asks of a file, for a mesh of the dimension `dim`. `read_field` describes the rest."""

    dim: int
    name: str | int | None
    scale: float
    positive: bool
    components: str | None
    interpolate: bool | None


@dataclass(frozen=True)
class FieldSampler:
    """A field from a file, which can be evaluated at any points."""

    #: Whether it is continuous, and so read at the vertices. Else it is read at the centres of the cells.
    at_vertices: bool
    #: Maps points to their values, and to a mask of those that lie outside the file.
    sample: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    #: The lowest and the highest corner of what it covers.
    box: np.ndarray
    #: Warnings for the user. Sampling may add some.
    notes: Sequence[str]


def is_finite(values: np.ndarray) -> np.ndarray:
    """A mask of the rows whose entries are all finite."""
    return np.isfinite(values).all(axis=tuple(range(1, values.ndim)))


def is_symmetric(values: np.ndarray) -> np.ndarray:
    return abs(values - values.mT).max(axis=(1, 2)) <= _ASYMMETRY * abs(values).max(axis=(1, 2))


def is_positive(values: np.ndarray) -> np.ndarray:
    """A mask of the rows that are symmetric, positive definite tensors. Scalars and vectors all pass."""
    if values.ndim < 3:
        return np.ones(len(values), dtype=bool)
    known = np.where(is_finite(values)[:, None, None], values, 0)
    return is_symmetric(known) & (np.linalg.eigvalsh(known)[:, 0] > 0)


def tensors(values: np.ndarray, order: str) -> np.ndarray:
    """Symmetric 3×3 tensors from six components along the last axis, in an order such as "xx xy xz yy yz zz"."""
    names = order.split()
    return values[..., [[names.index("".join(sorted(i + j))) for j in "xyz"] for i in "xyz"]]
