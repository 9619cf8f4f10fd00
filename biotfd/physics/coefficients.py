"""Material values as users give them, turned into checked UFL."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.forms.expressions import as_field, describe_shape, is_uniform, uniform_value
from biotfd.mesh.tags import region_cells
from biotfd.parallel import on_any_rank
from biotfd.spaces import cellwise

Range = tuple[str, Callable[[np.ndarray], np.ndarray]]
POSITIVE: Range = ("positive", lambda value: value > 0)
NOT_NEGATIVE: Range = ("not negative", lambda value: value >= 0)
FINITE: Range = ("real", np.isfinite)
POISSON: Range = ("above -1 and below 0.5", lambda value: (value > -1) & (value < 0.5))


def _extremes(values: np.ndarray) -> np.ndarray:
    """The values themselves, or for tensors their eigenvalues."""
    if values.ndim < 3 or values.shape[1] != values.shape[2] or not np.isfinite(values).all():
        return values.ravel()
    eigenvalues = np.linalg.eigvalsh(values + values.mT).ravel() / 2
    return np.where(abs(eigenvalues) < 1e-14 * abs(values).max(initial=0), 0, eigenvalues)


def _offenders(values: np.ndarray, valid: Range) -> list[float]:
    values = _extremes(values)
    return values[~(np.isfinite(values) & valid[1](values))][:1].tolist()


def _uniform_values(expression: Expr) -> np.ndarray:
    expression = expand_derivatives(expression)
    shape = expression.ufl_shape
    return np.array([uniform_value(expression, at) for at in np.ndindex(shape)]).reshape(1, *shape)


def _refuse(name: str, valid: Range, offenders: list[float], tensor: bool) -> None:
    if offenders:
        found = "has the eigenvalue or entry" if tensor else "is"
        raise ValueError(f"{name} must be finite and {valid[0]}, but {found} {offenders[0]:g}")


def check_early(name: str, value: Any, valid: Range, *, tensor: bool = False) -> None:
    """Check all that can be checked without a mesh."""
    if isinstance(value, Mapping):
        for region, part in value.items():
            check_early(f"{name} in region {region!r}", part, valid, tensor=tensor)
    elif not isinstance(value, Derived):
        expression = as_field(name, value, None if tensor else ())
        if len(expression.ufl_shape) not in (0, 2):
            raise ValueError(f"{name} must be a scalar or a tensor, not {describe_shape(expression.ufl_shape)}")
        if not isinstance(value, Expr) or isinstance(value, fd.Constant):
            _refuse(name, valid, _offenders(_uniform_values(expression), valid), bool(expression.ufl_shape))


def only_in(cells: fd.Function, expression: Expr, elsewhere: float = 0) -> Expr:
    return fd.conditional(cells > 0.5, expression, elsewhere or ufl.zero(expression.ufl_shape))


@dataclass(frozen=True)
class Derived:
    """A value computed from other material values, once these have a mesh."""

    formula: Callable[..., Any]
    arguments: tuple[tuple[str, Any, Range], ...]


class Coefficients:
    """Converts values on one mesh, and remembers their valid ranges so that they can be checked again."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._mesh = mesh
        self._ranges: list[tuple[str, Expr, Range]] = []

    def field(self, name: str, value: Any, shape: tuple[int, ...] | None = (), within: Any = None) -> Expr:
        """`within` is a cellwise Function that is 1 where the value counts. Elsewhere it is zero."""
        if isinstance(value, Derived):
            return value.formula(*(self.material(*argument) for argument in value.arguments))
        by_region = isinstance(value, Mapping)
        expression = self._by_region(name, value, shape, within) if by_region else as_field(name, value, shape)
        if any(domain is not self._mesh for domain in ufl.domain.extract_domains(expression)):
            raise ValueError(f"{name} lives on another mesh; interpolate it onto this one first")
        return expression if within is None else only_in(within, expression)

    def number(self, name: str, value: Any, valid: Range | None = None) -> Expr:
        expression = self.material(name, value, valid) if valid else self.field(name, value)
        if not is_uniform(expression):
            raise ValueError(f"{name} may depend on time and on Constants, but not on position")
        return expand_derivatives(expression)

    def material(self, name: str, value: Any, valid: Range, *, tensor: bool = False, within: Any = None) -> Expr:
        expression = self.field(name, value, None if tensor else (), within)
        square = (self._mesh.geometric_dimension,) * 2
        if expression.ufl_shape not in ((), square):
            raise ValueError(
                f"{name} must be a scalar or {describe_shape(square)}, not {describe_shape(expression.ufl_shape)}"
            )
        self._ranges.append((name, expression, valid))
        self.require(name, expression, valid)
        return expression

    def check(self) -> None:
        for checked in self._ranges:
            self.require(*checked)

    def require(self, name: str, expression: Expr, valid: Range) -> None:
        offenders = _offenders(self._samples(expression), valid)
        _refuse(name, valid, sum(self._mesh.comm.allgather(offenders), []), bool(expression.ufl_shape))

    def vanish(self, expressions: list[Expr]) -> np.ndarray:
        """Marks this rank's cells in which all are zero."""
        marks = np.ones(len(cellwise(self._mesh).dat.data_ro), dtype=bool)
        for expression in sorted(expressions, key=is_uniform, reverse=True):
            if on_any_rank(self._mesh.comm, marks.any()):
                samples = self._samples(expression)
                marks &= ~samples.reshape(1 if is_uniform(expression) else max(len(marks), 1), -1).any(axis=1)
        return marks

    def _samples(self, expression: Expr) -> np.ndarray:
        if is_uniform(expression):
            return _uniform_values(expression)
        shape = expression.ufl_shape
        # The Gauss nodes keep clear of the boundary, where a valid coefficient may be singular or round below zero.
        return cellwise(self._mesh, 1, shape, nodes="gl").interpolate(expression).dat.data_ro.reshape(-1, *shape)

    def _by_region(self, name: str, values: Mapping, shape: tuple[int, ...] | None, within: Any) -> Expr:
        mesh = self._mesh
        cells = [region_cells(mesh, where) for where in values]
        count = np.sum(cells, axis=0)
        needed = True if within is None else within.dat.data_ro > 0
        if not values or on_any_rank(mesh.comm, ((count == 0) & needed).any()):
            raise ValueError(f"{name} is given for the regions {list(values)}, which leave cells without a value")
        if on_any_rank(mesh.comm, (count > 1).any()):
            raise ValueError(f"{name} is given for the regions {list(values)}, which overlap")
        parts = [self.field(f"{name} in region {where!r}", value, shape) for where, value in values.items()]
        if shape is None and any(part.ufl_shape for part in parts):
            identity = fd.Identity(mesh.geometric_dimension)
            parts = [
                as_field(name, part if part.ufl_shape else part * identity, identity.ufl_shape) for part in parts
            ]
        # Conditionals, not products: an expression need not be finite outside its own region.
        region = cellwise(mesh)
        region.dat.data_wo[:] = np.argmax(cells, axis=0)
        result = parts[0]
        for index, part in enumerate(parts[1:]):
            result = fd.conditional(region > index + 0.5, part, result)
        return result
