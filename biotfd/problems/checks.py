"""Checking the forms and conditions of a TransientProblem."""

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import check_arities, expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from biotfd.system.boundary import BoundaryValue
from biotfd.system.expressions import inputs


def checked_form(name: str, form: Any, solution: fd.Function) -> ufl.Form:
    """A form in the solution, and linear in a test function of its space."""
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        raise TypeError(
            f"{name} must be a UFL form, a sum of integrals such as inner(p, q) * dx, not {type(form).__name__}"
        )
    arguments = _arguments(name, form)
    if any(each.number() > 0 for each in arguments):
        raise ValueError(
            f"{name} holds a trial function, and must hold `solution` in its place. "
            "For the fields of a mixed space, use split(solution)"
        )
    if not arguments:
        raise ValueError(
            f"{name} holds no test function; it must be a form in `solution` and a test function of its space"
        )
    _refuse_other_space(name, arguments, solution)
    _refuse_views(name, inputs(form), solution)
    if solution not in inputs(form):
        raise ValueError(f"{name} does not hold `solution`. Write it in that very Function, or in split(solution)")
    if not is_linear(form):
        raise ValueError(f"{name} must be linear in the test function, which each of its terms must hold once")
    return form


def checked_stabilization(form: Any, solution: fd.Function) -> ufl.Form | None:
    if form is None:
        return None
    if (
        not isinstance(form, ufl.Form)
        or len(arguments := _arguments("stabilization", form)) != 2
        or not is_linear(form)
    ):
        raise TypeError("stabilization must be a bilinear UFL form, in a trial and a test function")
    _refuse_other_space("stabilization", arguments, solution)
    _refuse_views("stabilization", inputs(form), solution)
    return form


def listed_conditions(bcs: Any) -> list[fd.DirichletBC]:
    listed = [bcs] if isinstance(bcs, fd.DirichletBC) else list(bcs or ())
    for bc in listed:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must hold firedrake.DirichletBCs, not {bc!r}")
    return listed


def checked_conditions(bcs: Any, solution: fd.Function) -> list[BoundaryValue]:
    values = [BoundaryValue(bc, _first_field(bc, solution)) for bc in listed_conditions(bcs)]
    if any(_shares_data(item, solution) for value in values for item in value.inputs):
        raise ValueError(
            "the value of a DirichletBC depends on `solution`. Use a copy, or put the condition into F"
        )
    return values


def _first_field(bc: fd.DirichletBC, solution: fd.Function) -> int:
    """Where the space of a condition begins in the solution. That of another problem knows its own conditions."""
    for own, first in getattr(solution, "conditions", ()):
        if own is bc:
            return first
    if bc.parent_function_space != solution.function_space():
        raise ValueError("a DirichletBC must be on the space W of `solution`, or on a subspace such as W.sub(0)")
    return 0


def checked_solution(solution: Any) -> fd.Function:
    if not isinstance(solution, fd.Function):
        raise TypeError(f"solution must be a firedrake.Function, not {solution!r}")
    for space in solution.function_space():
        if space.boundary_set:
            raise ValueError("`solution` cannot be on a RestrictedFunctionSpace. Use the whole space, with bcs")
        if "Trace" in space.ufl_element().family():
            raise ValueError("`solution` cannot have a field in a trace space. Use the mixed form as one split")
    return solution


def is_linear(form: ufl.Form) -> bool:
    """Whether a form is linear in each of its arguments."""
    try:
        check_arities.check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except check_arities.ArityMismatch:
        return False
    return True


def _arguments(name: str, form: ufl.Form) -> tuple:
    try:
        return form.arguments()
    except ValueError:
        raise ValueError(
            f"{name} mixes test functions of different spaces. "
            "Take them all from TestFunctions(solution.function_space())"
        ) from None


def _refuse_other_space(name: str, arguments: tuple, solution: fd.Function) -> None:
    if any(each.function_space() != solution.function_space() for each in arguments):
        raise ValueError(
            f"{name} has a test or trial function of another space than that of `solution`. Take it from "
            "solution.function_space()"
        )


def _refuse_views(name: str, coefficients: frozenset, solution: fd.Function) -> None:
    """UFL takes `solution.sub(0)` for a coefficient of its own, and its derivative by the solution for zero."""
    if any(item is not solution and _shares_data(item, solution) for item in coefficients):
        raise ValueError(
            f"{name} holds solution.sub(i) or solution.subfunctions, which UFL does not know as parts of "
            "`solution`. Use split(solution)"
        )


def _shares_data(item: Any, solution: fd.Function) -> bool:
    # The data of a single component are a view, with a parent.
    dats = [getattr(part, "_parent", part) for part in item.dat]
    return any(dat is own for dat in dats for own in solution.dat)
