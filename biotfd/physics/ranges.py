"""The valid ranges of material values, and the messages for values outside them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.physics.state import is_law
from biotfd.physics.tensors import VOIGT
from biotfd.system.expressions import as_field, describe_shape, is_uniform, uniform_value


class Range(NamedTuple):
    """The valid values of a scalar, or of a tensor's eigenvalues."""

    #: Its words in a message.
    description: str
    holds: Callable[[np.ndarray], np.ndarray]
    #: Whether a tensor must be symmetric, too.
    is_symmetric: bool = False


POSITIVE = Range("positive", lambda value: value > 0)
NOT_NEGATIVE = Range("not negative", lambda value: value >= 0)
NOT_ZERO = Range("not zero", lambda value: value != 0)
FINITE = Range("real", np.isfinite)
SHARE = Range("above 0 and at most 1", lambda value: (value > 0) & (value <= 1))
POISSON = Range("above -1 and below 0.5", lambda value: (value > -1) & (value < 0.5))
WITHIN_ONE = Range("above -1 and below 1", lambda value: abs(value) < 1)
DEFINITE = Range("positive definite", POSITIVE.holds, is_symmetric=True)
SEMIDEFINITE = NOT_NEGATIVE._replace(is_symmetric=True)

# Entries that differ by less than this share of the largest are equal, as in a file of single precision.
_SYMMETRIC = 1e-6
# An eigenvalue below this share of the largest is round-off, so a singular tensor does not count as negative.
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class Derived:
    """A value computed from other material values, once these have a mesh."""

    formula: Callable[..., Any]
    arguments: tuple[tuple[str, Any, Range], ...]


def _extremes(values: np.ndarray) -> np.ndarray:
    """The numbers that must lie in the range: scalars, or the eigenvalues of tensors' symmetric parts."""
    if values.ndim == 5:
        i, j = np.transpose(VOIGT)
        values = values[:, i, j][:, :, i, j]
    if values.ndim < 3 or values.shape[1] != values.shape[2] or not np.isfinite(values).all():
        return values.ravel()
    eigenvalues = np.linalg.eigvalsh(values + values.mT) / 2
    sizes = abs(eigenvalues).max(axis=1, keepdims=True)
    return np.where(abs(eigenvalues) < _ROUND_OFF * sizes, 0, eigenvalues).ravel()


def _unequal_twins(samples: np.ndarray) -> list[str]:
    """In words, the first two entries of a tensor that symmetry would make equal. Of rank 4, it has three."""
    swaps = {3: [[0, 2, 1]], 5: [[0, 2, 1, 3, 4], [0, 1, 2, 4, 3], [0, 3, 4, 1, 2]]}.get(samples.ndim, [])
    sizes = abs(samples).max(axis=tuple(range(1, samples.ndim)), keepdims=True)
    for swap in swaps if len(set(samples.shape[1:])) == 1 else ():
        for at in np.argwhere(abs(samples - samples.transpose(swap)) > _SYMMETRIC * sizes)[:1]:
            return [" and ".join(f"{samples[(*each,)]:g} at {each[1:].tolist()}" for each in (at, at[swap]))]
    return []


def complaint(name: str, valid: Range, samples: np.ndarray, comm: MPI.Comm = MPI.COMM_SELF) -> str | None:
    """The message for the first sample outside the range, or None. It is the same on every rank.

    `samples` has a value in each row.
    """
    for twins in filter(None, comm.allgather(_unequal_twins(samples)) if valid.is_symmetric else ()):
        return f"{name} must be symmetric, but has {twins[0]}"
    values = _extremes(samples)
    offenders = np.concatenate(comm.allgather(values[~(np.isfinite(values) & valid.holds(values))][:1]))
    if not len(offenders):
        return None
    found = "has the eigenvalue or entry" if samples.ndim > 1 else "is"
    return f"{name} must be finite and {valid.description}, but {found} {offenders[0]:g}"


def uniform_values(expression: Expr) -> np.ndarray:
    """The value of an expression that does not depend on position, as an array with one row."""
    expression = expand_derivatives(expression)
    shape = expression.ufl_shape
    return np.array([uniform_value(expression, at) for at in np.ndindex(shape)]).reshape(1, *shape)


def check_early(name: str, value: Any, valid: Range, *, tensor: bool = False, law: bool = False) -> None:
    """Check all that can be checked without a mesh. With `law`, it may be a function of the state."""
    if isinstance(value, Mapping):
        for region, part in value.items():
            check_early(f"{name} in region {region!r}", part, valid, tensor=tensor, law=law)
    elif not isinstance(value, Derived) and not (law and is_law(value)):
        expression = as_field(name, value, None if tensor else ())
        if len(expression.ufl_shape) not in (0, 2):
            raise ValueError(f"{name} must be a scalar or a tensor, not {describe_shape(expression.ufl_shape)}")
        if not isinstance(value, Expr) or isinstance(value, fd.Constant):
            check_plain(name, expression, valid)


def check_plain(name: str, expression: Expr, valid: Range) -> None:
    """Check a value that needs no mesh."""
    if is_uniform(expression) and (fault := complaint(name, valid, uniform_values(expression))):
        raise ValueError(fault)


def is_zero(value: Any) -> bool:
    """Whether a user's value is a plain zero, which needs no term."""
    if isinstance(value, Mapping):
        return all(map(is_zero, value.values()))
    return value is None or (isinstance(value, Real) and value == 0)
