"""Checking the forms a, b, c, d, f, g and the conditions of an EllipticParabolicProblem."""

import inspect
import warnings
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from biotfd.adjoint.annotation import hidden
from biotfd.problems.checks import is_linear, listed_conditions
from biotfd.system.expressions import HOW_TO_BE_NONLINEAR, NO_FORM, degree_of, inputs, with_degree


def checked_forms(
    a: Any, b: Any, c: Any, d: Any, f: Any, g: Any
) -> tuple[tuple[ufl.Form, ...], tuple[fd.Function, fd.Function]]:
    """The six forms, each with its arguments, and d with its test function from the space of p; and the iterate."""
    for name, form in zip("acdf", (a, c, d, f), strict=True):
        if _is_function(form):
            raise TypeError(f"{name} must be a form; only b and g may be functions of (u, p)")
    V = _spaces("a", a, 2)[0]
    Q = _pressure_space(V, b, c, d)
    iterate = (fd.Function(V), fd.Function(Q))
    applied = _is_function(b)
    b, g = (_at(iterate, name, form) if _is_function(form) else form for name, form in (("b", b), ("g", g)))
    applied &= isinstance(b, ufl.Form) and len(b.arguments()) == 1 and iterate[1] in b.coefficients()
    b, c = (_zero_on(Q) if _vanishes(form) else form for form in (b, c))
    if V.mesh().unique() is not Q.mesh().unique():
        raise ValueError("the forms a and c must be on the same mesh")
    if V == Q and len(V) > 1:
        raise ValueError("a and c are on the same mixed space; write a on a space for u, and c on another for p")
    d = _tested_with_q(d, V, Q)
    f, g = (NO_FORM if _vanishes(load) else load for load in (f, g))
    expected = {"a": (V, V), "b": (Q,) if applied else (Q, Q), "c": (Q, Q), "d": (Q, V), "f": (V,), "g": (Q,)}
    for (name, spaces), form in zip(expected.items(), (a, b, c, d, f, g), strict=True):
        if form is not NO_FORM and _spaces(name, form, len(spaces)) != spaces:
            wanted = " and ".join("u" if space is V else "p" for space in spaces)
            raise ValueError(f"the arguments of the form {name} must come from the spaces of {wanted}")
    return (a, b, c, d, f, g), iterate


def _is_function(form: Any) -> bool:
    return callable(form) and not isinstance(form, ufl.BaseForm | ufl.classes.Expr)


def _pressure_space(V: WithGeometry, b: Any, c: Any, d: Any) -> WithGeometry:
    if not _vanishes(c):
        return _spaces("c", c, 2)[0]
    if not _is_function(b):
        return _spaces("one of b and c", b, 2)[0]
    test, trial = _spaces("d", d, 2)
    return trial if test is V or test == V != trial else test


def _at(iterate: tuple[fd.Function, fd.Function], name: str, function: Any) -> Any:
    """The form that a function of (u, p) returns. Each integral keeps its quadrature for its derivative."""
    try:
        inspect.signature(function).bind(*iterate)
    except TypeError:
        raise TypeError(f"{name} must be a form, or a function of the two arguments (u, p)") from None
    form = function(*iterate)
    if form is None:
        raise TypeError(f"the function {name} must return a form")
    if not isinstance(form, ufl.Form):
        return form
    return ufl.Form(
        [
            with_degree(each, degree_of(each.integrand())) if inputs(each.integrand()) & set(iterate) else each
            for each in form.integrals()
        ]
    )


def _tested_with_q(d: Any, V: WithGeometry, Q: WithGeometry) -> ufl.Form:
    test, trial = _spaces("d", d, 2)
    if V != Q:
        return d if (test, trial) == (Q, V) else ufl.adjoint(d)
    if V is not Q and {id(test), id(trial)} == {id(V), id(Q)}:
        return d if test is Q else ufl.adjoint(d)
    if test == trial == V and not _is_symmetric(d):
        warnings.warn(
            "the form d is ambiguous, since u and p share one function space: its trial function is taken as u, "
            "and its test function as q. To say which is which, call FunctionSpace once for u and once for p",
            stacklevel=4,
        )
    return d


@hidden()
def _is_symmetric(form: ufl.Form) -> bool:
    probe = fd.Function(form.arguments()[0].function_space())
    probe.dat.data_wo[:] = np.random.default_rng(probe.comm.rank).random(probe.dat.data_ro.shape)
    forward, backward = (fd.assemble(ufl.action(each, probe)).dat for each in (form, ufl.adjoint(form)))
    backward -= forward
    return backward.norm <= 1e-12 * forward.norm


def sorted_conditions(bcs: Any, V: WithGeometry, Q: WithGeometry) -> tuple[list, list]:
    """The DirichletBCs on u, and those on p."""
    on_u: list[fd.DirichletBC] = []
    on_p: list[fd.DirichletBC] = []
    for bc in listed_conditions(bcs):
        root = bc.parent_function_space
        is_u, is_p = (root is V, root is Q) if V == Q else (root == V, root == Q)
        if is_u == is_p:
            raise ValueError(
                "a DirichletBC must be on the space of u or on that of p, and these must be two objects"
            )
        (on_u if is_u else on_p).append(bc)
    return on_u, on_p


def _vanishes(form: Any) -> bool:
    """Whether it is None, 0, or a form that UFL has simplified to zero, which has lost its arguments."""
    if isinstance(form, ufl.Form):
        return all(isinstance(integral.integrand(), ufl.classes.Zero) for integral in form.integrals())
    return form is None or (isinstance(form, Real) and form == 0)


def _zero_on(space: WithGeometry) -> ufl.Form:
    return fd.Constant(0.0) * fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx


def _spaces(name: str, form: Any, rank: int) -> tuple[WithGeometry, ...]:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        kind = "a bilinear UFL form, in a trial and a test function" if rank == 2 else "a linear UFL form"
        raise TypeError(f"{name} must be {kind}")
    if not is_linear(form):
        raise ValueError(
            f"the form {name} is not linear: a coefficient depends on the solution. {HOW_TO_BE_NONLINEAR}"
        )
    return tuple(argument.function_space() for argument in form.arguments())
