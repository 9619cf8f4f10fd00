"""Material values as users give them, turned into checked UFL."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.adjoint.annotation import as_the_user_set_it
from biotfd.mesh.tags import region_cells
from biotfd.parallel import on_any_rank
from biotfd.physics.ranges import FINITE, Derived, Range, complaint, uniform_values
from biotfd.physics.state import State, Symbols, is_law
from biotfd.spaces import cellwise
from biotfd.system.expressions import as_field, describe_shape, is_uniform, terminals


def only_in(cells: fd.Function, expression: Expr, elsewhere: float = 0) -> Expr:
    """The expression in the cells where the indicator `cells` is 1, and `elsewhere` in the others."""
    return fd.conditional(cells > 0.5, expression, elsewhere or ufl.zero(expression.ufl_shape))


def in_each_region(name: str, value: Any, convert: Callable[[str, Any], Any]) -> Any:
    """Convert a value, or each of a mapping by region. `convert` also gets what a message should call it."""
    if isinstance(value, Mapping):
        return {
            where: in_each_region(f"{name} in region {where!r}", part, convert) for where, part in value.items()
        }
    return convert(name, value)


def _needs_a_facet(expression: Expr) -> bool:
    return any(isinstance(each, ufl.classes.GeometricFacetQuantity) for each in terminals(expression))


@dataclass(frozen=True)
class Law:
    """A value that depends on the solution, in the cells or on a `wall`."""

    name: str
    expression: Expr
    valid: Range
    wall: ufl.Measure | None


class Coefficients:
    """Converts values on one mesh, and remembers their valid ranges so that they can be checked again."""

    def __init__(self, mesh: fd.MeshGeometry, symbols: Symbols, state: Callable[[], State]) -> None:
        self._mesh = mesh
        self._symbols = symbols
        self._state = state
        self._ranges: list[tuple[str, Expr, Range]] = []
        self.laws: list[Law] = []

    def called(self, name: str, value: Any) -> Any:
        """The value with each function of the state replaced by the UFL that it returns."""
        return in_each_region(name, value, self._called)

    def _called(self, name: str, value: Any) -> Any:
        if not is_law(value):
            return value
        try:
            state = self._state()
            with as_the_user_set_it():
                return value(state)
        except Exception as error:
            raise TypeError(
                f"the function given as {name} must take the state, and work on it with UFL's exp, max_value, "
                f"conditional and so on, not with NumPy or math. It raised {error!r}"
            ) from error

    def load(self, name: str, value: Any, *, within: Any = None, wall: ufl.Measure | None = None) -> Expr:
        """Convert a source or a flux: a scalar of any sign, which may depend on the solution."""
        expression = self.field(name, self.called(name, value), within=within)
        if self._symbols.among(expression):
            self.laws.append(Law(name, expression, FINITE, wall))
        return expression

    def field(self, name: str, value: Any, shape: tuple[int, ...] | None = (), within: Any = None) -> Expr:
        """Convert a user's value, or a mapping of them by region, to UFL of this shape; of any if that is None.

        `within` is a cellwise Function that is 1 where the value counts. Elsewhere the result is zero.
        """
        if isinstance(value, Derived):
            return value.formula(*(self.material(*argument) for argument in value.arguments))
        by_region = isinstance(value, Mapping)
        expression = self._by_region(name, value, shape, within) if by_region else as_field(name, value, shape)
        if any(domain is not self._mesh for domain in ufl.domain.extract_domains(expression)):
            raise ValueError(f"{name} lives on another mesh; interpolate it onto this one first")
        return expression if within is None else only_in(within, expression)

    def number(self, name: str, value: Any, valid: Range | None = None) -> Expr:
        """Convert a scalar that may depend on time, but not on position."""
        expression = self.material(name, value, valid) if valid else self.field(name, value)
        if not is_uniform(expression):
            raise ValueError(f"{name} may depend on time and on Constants, but not on position")
        return expand_derivatives(expression)

    def material(
        self,
        name: str,
        value: Any,
        valid: Range,
        *,
        tensor: bool = False,
        within: Any = None,
        wall: ufl.Measure | None = None,
    ) -> Expr:
        """Convert a coefficient that must stay in the range `valid`, and register it for later checks.

        A law is checked at each iterate, on the `wall` if there is one. Other values are checked now, and by
        `check`.
        """
        expression = self.field(name, value, None if tensor else (), within)
        square = (self._mesh.geometric_dimension,) * 2
        if expression.ufl_shape not in ((), square):
            raise ValueError(
                f"{name} must be a scalar or {describe_shape(square)}, not {describe_shape(expression.ufl_shape)}"
            )
        if self._symbols.among(expression):
            self.laws.append(Law(name, expression, valid, wall))
        elif not _needs_a_facet(expression):  # else it has no values in the cells to check
            self.keep_in_range(name, expression, valid)
        return expression

    def keep_in_range(self, name: str, expression: Expr, valid: Range) -> None:
        """Check an expression of any shape now, and with each `check`."""
        self._ranges.append((name, expression, valid))
        self.require(name, expression, valid)

    def check(self) -> None:
        """Check the registered coefficients again, since their Constants and Functions may have changed."""
        for checked in self._ranges:
            self.require(*checked)

    def require(self, name: str, expression: Expr, valid: Range) -> None:
        """Raise a ValueError if the expression leaves its range in any cell."""
        if fault := complaint(name, valid, self._samples(expression), self._mesh.comm):
            raise ValueError(fault)

    def vanish(self, expressions: list[Expr]) -> np.ndarray:
        """A mask of this rank's cells in which all the expressions are zero."""
        marks = np.ones(len(cellwise(self._mesh).dat.data_ro), dtype=bool)
        for expression in sorted(expressions, key=is_uniform, reverse=True):
            if on_any_rank(self._mesh.comm, marks.any()):
                samples = self._samples(expression)
                marks &= ~samples.reshape(1 if is_uniform(expression) else max(len(marks), 1), -1).any(axis=1)
        return marks

    def _samples(self, expression: Expr) -> np.ndarray:
        """The values at the Gauss points of this rank's cells, one in each row. A uniform value has one row."""
        if is_uniform(expression):
            return uniform_values(expression)
        shape = expression.ufl_shape
        # The Gauss nodes keep clear of the boundary, where a valid coefficient may be singular or round below zero.
        return cellwise(self._mesh, 1, shape, nodes="gl").interpolate(expression).dat.data_ro.reshape(-1, *shape)

    def _by_region(self, name: str, values: Mapping, shape: tuple[int, ...] | None, within: Any) -> Expr:
        """Join values by region into one expression. The regions must cover `within`, and must not overlap."""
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
