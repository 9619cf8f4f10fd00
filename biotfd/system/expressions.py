"""Looking inside UFL: what an expression depends on, and turning the user's values into it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import ConstantValue, Expr, Label, MultiIndex, Zero
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from biotfd.adjoint.guards import guard

ONE = ufl.as_ufl(1.0)
PLAIN = "plain"
NO_FORM = ufl.Form([])
HOW_TO_BE_NONLINEAR = (
    "Only a mobility, density, source, exchange, Flux, conductance, resistance, diffusivity, conductivity or "
    "HeatFlux may, as a function of the state; and the forms b and g, as functions of (u, p). For anything "
    "else, state a TransientProblem"
)


def terminals(subject: Expr | ufl.Form) -> Iterator[Any]:
    """The leaves of an expression, or of a form's integrands."""
    roots = (
        [integral.integrand() for integral in subject.integrals()] if isinstance(subject, ufl.Form) else [subject]
    )
    for root in roots:
        yield from traverse_unique_terminals(root)


def inputs(*subjects: Expr | ufl.Form) -> frozenset:
    """The Constants and Functions whose values the subjects read."""
    return frozenset(
        terminal
        for subject in subjects
        for terminal in terminals(subject)
        if isinstance(terminal, fd.Constant | fd.Function)
    )


def has_argument(expression: Expr) -> bool:
    return any(isinstance(terminal, ufl.Argument) for terminal in terminals(expression))


def _is_number(terminal: Any) -> bool:
    return (
        isinstance(terminal, fd.Function) and terminal.ufl_element().family() == "Real" and not terminal.ufl_shape
    )


def is_uniform(expression: Expr) -> bool:
    """Whether the expression is the same everywhere in space."""
    return all(
        isinstance(each, ConstantValue | MultiIndex | Label) or _is_number(each) for each in terminals(expression)
    )


def degree_of(expression: Expr) -> int:
    """The polynomial degree, or UFL's estimate of one."""
    return int(np.max(estimate_total_polynomial_degree(expand_derivatives(expression))))


def load_form(data: Expr, test: Expr, measure: ufl.Measure) -> ufl.Form:
    """∫ data·test. UFL's estimate for smooth data ignores the element's degree, which optimal rates need."""
    degree = degree_of(test)
    if is_uniform(data) or degree_of(data) >= degree:
        return fd.inner(data, test) * measure
    integrals = (fd.inner(data, test) * measure).integrals()
    return ufl.Form([each.reconstruct(metadata={"quadrature_degree": 2 * degree}) for each in integrals])


def with_degree(integral: ufl.Integral, degree: int) -> ufl.Integral:
    """The integral with this degree of quadrature, unless it has one."""
    return integral.reconstruct(metadata={"quadrature_degree": degree} | integral.metadata())


def uniform_value(expression: Expr, component: tuple[int, ...] = ()) -> float:
    """Evaluate a uniform expression that has been through `expand_derivatives`."""
    return uniform_reader(expression)(component)


def uniform_reader(expression: Expr) -> Callable[..., float]:
    """`uniform_value` as a function of the component, for an expression that is read in every step."""
    return partial(_evaluated, expression, [each for each in terminals(expression) if _is_number(each)])


def _evaluated(expression: Expr, numbers: Sequence[fd.Function], component: tuple[int, ...] = ()) -> float:
    if numbers:
        expression = ufl.replace(expression, {each: fd.Constant(each.dat.data_ro[0]) for each in numbers})
    try:
        with np.errstate(all="ignore"):
            return float(expression.evaluate((), {}, component, StackDict()))
    except (ArithmeticError, AssertionError, IndexError, TypeError, ValueError):
        # UFL's evaluation is quick, but raises where C overflows to infinity, and trips over vector conditionals.
        return float(fd.assemble((expression[component] if component else expression) * _unit_measure()))


@cache
def _unit_measure() -> ufl.Measure:
    return fd.dx(fd.UnitIntervalMesh(1, comm=fd.COMM_SELF), degree=0)


def plain(value: Any) -> fd.Constant:
    """The Constant for a plain number of the user's. Its name tells that nobody will assign to it."""
    return fd.Constant(value, name=PLAIN)


def as_field(name: str, value: Any, shape: tuple[int, ...] | None) -> Expr:
    """Turn a user's value into UFL of the given shape. Numbers become Constants, so kernels are shared."""
    expression = value if isinstance(value, Expr) else _wrap(name, value)
    if has_argument(expression):
        raise ValueError(f"{name} depends on the solution (a trial or test function). {HOW_TO_BE_NONLINEAR}")
    if shape is None or expression.ufl_shape == shape:
        # UFL's own zero would swallow the arguments of a form.
        return plain(np.zeros(expression.ufl_shape)) if isinstance(expression, Zero) else expression
    if expression.ufl_shape == () and is_uniform(expression) and _is_plain_zero(value):
        return plain(np.zeros(shape))
    raise ValueError(f"{name} must be {describe_shape(shape)}, not {describe_shape(expression.ufl_shape)}")


def describe_shape(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"a vector of shape {shape}"
    return f"a tensor of shape {shape}" if shape else "a scalar"


def _is_plain_zero(value: Any) -> bool:
    return isinstance(value, Zero) or (not isinstance(value, Expr) and value == 0)


def _wrap(name: str, value: Any) -> Expr:
    try:
        if isinstance(value, list | tuple) and _holds_ufl(value):
            return ufl.as_tensor(value)
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        hint = f". It cannot depend on the solution. {HOW_TO_BE_NONLINEAR}" if callable(value) else ""
        given = "a form, which is an integral" if isinstance(value, ufl.BaseForm) else repr(value)
        raise TypeError(f"{name} must be a number, a Constant, a Function or UFL, not {given}{hint}") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, not {value}")
    constant = plain(numbers)
    if taped := [each for each in np.ravel(np.array(value, dtype=object)) if isinstance(each, AdjFloat)]:
        guard([constant], taped, f"{name} is read as a plain number. Use a Function on FunctionSpace(mesh, 'R', 0)")
    return constant


def _holds_ufl(value: Any) -> bool:
    return any(map(_holds_ufl, value)) if isinstance(value, list | tuple) else isinstance(value, Expr)
