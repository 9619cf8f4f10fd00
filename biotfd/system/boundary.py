"""What a DirichletBC prescribes."""

import firedrake as fd
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Zero

from biotfd.system.expressions import as_field, inputs


class BoundaryValue:
    """The expression behind a DirichletBC, which `set_value`, `homogenize` and `restore` replace."""

    def __init__(self, bc: fd.DirichletBC) -> None:
        self.bc = bc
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


def _given(bc: fd.DirichletBC) -> Expr:
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc.function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source
