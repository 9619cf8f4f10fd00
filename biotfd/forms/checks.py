"""Checking the forms and conditions that users write themselves."""

import warnings
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import check_arities, expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from biotfd.forms.definition import NO_FORM


def checked_forms(a: Any, b: Any, c: Any, d: Any, f: Any, g: Any) -> tuple[ufl.Form, ...]:
    """The six forms, each with its arguments, and d with its test function from the space of p."""
    b, c = _zero_like(c) if _vanishes(b) else b, _zero_like(b) if _vanishes(c) else c
    V, Q = _spaces("a", a, 2)[0], _spaces("c", c, 2)[0]
    if V.mesh().unique() is not Q.mesh().unique():
        raise ValueError("the forms a and c must be on the same mesh")
    if V == Q and len(V) > 1:
        raise ValueError("a and c are on the same mixed space; write a on a space for u, and c on another for p")
    d = _tested_with_q(d, V, Q)
    f, g = (NO_FORM if _vanishes(load) else load for load in (f, g))
    expected = {"a": (V, V), "b": (Q, Q), "c": (Q, Q), "d": (Q, V), "f": (V,), "g": (Q,)}
    for (name, spaces), form in zip(expected.items(), (a, b, c, d, f, g), strict=True):
        if form is not NO_FORM and _spaces(name, form, len(spaces)) != spaces:
            wanted = " and ".join("u" if space is V else "p" for space in spaces)
            raise ValueError(f"the arguments of the form {name} must come from the spaces of {wanted}")
    return a, b, c, d, f, g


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
    for bc in [bcs] if isinstance(bcs, fd.DirichletBC) else bcs or ():
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must hold firedrake.DirichletBCs, not {bc!r}")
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


def _zero_like(form: Any) -> ufl.Form:
    test, trial = (fd.Argument(space, number) for number, space in enumerate(_spaces("one of b and c", form, 2)))
    return fd.Constant(0.0) * fd.inner(trial, test) * fd.dx


def _spaces(name: str, form: Any, rank: int) -> tuple[WithGeometry, ...]:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        kind = "a bilinear UFL form, in a trial and a test function" if rank == 2 else "a linear UFL form"
        raise TypeError(f"{name} must be {kind}")
    try:
        check_arities.check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except check_arities.ArityMismatch as error:
        raise ValueError(f"the form {name} is not linear: no coefficient may depend on the solution") from error
    return tuple(argument.function_space() for argument in form.arguments())
