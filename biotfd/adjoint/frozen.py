"""Expressions that keep the values which their inputs have now, on the tape too."""

from typing import Any

import firedrake as fd
import ufl

from biotfd.adjoint.annotation import as_the_user_set_it, hidden
from biotfd.adjoint.block import in_order
from biotfd.adjoint.guards import guard
from biotfd.system.expressions import inputs
from biotfd.system.time_dependent import set_by_time

CONSTANT = "a Constant cannot be a control, nor depend on one. Use a Function on FunctionSpace(mesh, 'R', 0)"


@hidden()
def copy_of(item: fd.Constant | fd.Function) -> fd.Constant | fd.Function:
    """A copy that depends on the original as it is now."""
    if isinstance(item, fd.Constant):
        guard([constant := fd.Constant(item.values().reshape(item.ufl_shape))], [item], CONSTANT)
        return constant
    function = fd.Function(item.function_space().collapse())
    with as_the_user_set_it():
        return function.assign(item)


def frozen(subject: Any) -> Any:
    """An expression or a form, in copies of all its inputs."""
    return _with_copies(subject, inputs(subject))


def with_constants_frozen(subject: Any) -> Any:
    """The same for those inputs that Firedrake does not tape, and would read anew in a replay."""
    given = inputs(subject)
    return _with_copies(subject, set_by_time(given).union(each for each in given if isinstance(each, fd.Constant)))


def _with_copies(subject: Any, items: frozenset) -> Any:
    return ufl.replace(subject, {item: copy_of(item) for item in in_order(items)})
