"""Signs that the user's data will not follow the time as the user means them to."""

import warnings

import firedrake as fd
from ufl.classes import Condition, Expr, MathFunction, MaxValue, MinValue, Product

from biotfd.system.derivatives import Linearization
from biotfd.system.expressions import PLAIN, is_uniform
from biotfd.system.system import System
from biotfd.system.terms import Term, as_form
from biotfd.system.time_dependent import KNOWN_TIMES, TimeDependentConstant


def warn_of_frozen_time(system: System, given: bool) -> None:
    """`given` tells whether the problem was told its time."""
    if given and not system.series and system.time not in system.inputs:
        warnings.warn(
            "nothing in the problem depends on its time. NumPy and Python functions, such as np.interp(t, ...), "
            "read the time only once; use a TimeSeries or UFL's functions, or leave time= out",
            stacklevel=3,
        )
    if given or system.series:
        return
    loads = Linearization.of(system.F, system.iterate).loads
    forms = as_form(term for term in loads if isinstance(term, Term))
    roots = [integral.integrand() for integral in forms.integrals()]
    roots += [term.factor for term in [*system.M, *system.F]]
    roots += [value.expression for value in system.boundary_values]
    seen: set = set()
    if any(id(each) in KNOWN_TIMES for each in system.inputs) or any(
        _looks_like_time(root, False, seen) for root in roots
    ):
        warnings.warn(
            "the problem depends on a Constant that looks like a time, but with no time= it will stand still",
            stacklevel=3,
        )


def _looks_like_time(node: Expr, in_function: bool, seen: set) -> bool:
    """A Constant that is named so, or that is zero and stands in a function or a comparison, as in sin(2t - x)."""
    if (id(node), in_function) in seen:
        return False
    seen.add((id(node), in_function))
    if isinstance(node, fd.Constant) and not isinstance(node, TimeDependentConstant) and node.name != PLAIN:
        return node.name in ("t", "time") or in_function and node.ufl_shape == () and not node.values().any()
    if isinstance(node, Product) and not is_uniform(node):
        in_function = False
    in_function |= isinstance(node, MathFunction | Condition | MinValue | MaxValue)
    return any(_looks_like_time(operand, in_function, seen) for operand in node.ufl_operands)
