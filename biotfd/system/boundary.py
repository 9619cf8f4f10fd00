"""Essential conditions: prescribed values, and unknowns that are tied together."""

from dataclasses import dataclass

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Zero

from biotfd.system.expressions import as_field, inputs


class BoundaryValue:
    """The expression behind a DirichletBC, which `set_value`, `homogenize` and `restore` replace."""

    def __init__(self, bc: fd.DirichletBC, first: int = 0) -> None:
        """`first` is the index in the solution of the first field of the condition's whole space."""
        self.bc = bc
        self.field = first + field_of(bc)
        self._read: object = None

    @property
    def expression(self) -> Expr:
        self._follow()
        return self._expression

    @property
    def inputs(self) -> frozenset:
        self._follow()
        return self._inputs

    def _follow(self) -> None:
        # The public function_arg shows only the interpolated values, and takes a millisecond for it.
        if self.bc._function_arg is not self._read:
            given = _given(self.bc)
            self._expression = (
                given if isinstance(given, Zero) else expand_derivatives(as_field("a boundary value", given, None))
            )
            self._inputs = inputs(self._expression)
            self._read = self.bc._function_arg


@dataclass(frozen=True)
class MultiPointConstraint:
    """The unknowns that a DirichletBC would hold are all one unknown number, as under a rigid plate."""

    members: fd.DirichletBC
    #: The index of their field in the solution.
    field: int
    #: The field that is this number, if there is one.
    master: int | None = None


def whole_space(bc: fd.DirichletBC) -> WithGeometry:
    """The space of the field that a condition holds, in all or in one of its components."""
    space = bc.function_space()
    return space if space.component is None else space.parent


def field_of(bc: fd.DirichletBC) -> int:
    """The index of that field in its mixed space; 0 without one."""
    return whole_space(bc).index if len(bc.parent_function_space) > 1 else 0


def _given(bc: fd.DirichletBC) -> Expr:
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc.function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source
