"""The paper's abstract problem."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyop2 import MixedDat
from ufl.algorithms import check_arities, expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from biotfd.forms.assembly import PointLoad
from biotfd.forms.elliptic import solve_equilibrium
from biotfd.forms.expressions import as_field, inputs

NO_FORM = ufl.Form([])


class EllipticParabolicProblem:
    """An elliptic equation for u coupled to a parabolic one for p::

        a(u, v) - d(v, p)                  = f(v)
        d/dt [d(u, q) + c(p, q)] + b(p, q) = g(q)

    u and p live on two function spaces V and Q of one mesh, which are read off the forms. Either may be mixed.

    Args:
        a: Bilinear form on V.
        b: Bilinear form on Q. It need not be symmetric.
        c: Bilinear form on Q. It may be zero.
        d: The coupling, with one argument from V and one from Q, in either order.
        f: Linear form on V, or None.
        g: Linear form on Q, or None.
        bcs: Firedrake DirichletBCs on V, on Q, or on their subspaces.
        time: The Constant that stands for time in the forms and boundary values. Its value is the start time.
        initial_u: An expression, or ``"equilibrium"`` to solve the first equation for it. Zero by default.
        initial_p: An expression. Zero by default.

    Attributes:
        u: The current u, a Function on V.
        p: The current p, a Function on Q.
        solution: All fields of both, as one mixed Function that shares their data.
    """

    def __init__(
        self,
        a: ufl.Form,
        b: ufl.Form,
        c: ufl.Form,
        d: ufl.Form,
        f: ufl.Form | None = None,
        g: ufl.Form | None = None,
        *,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = (),
        time: fd.Constant | None = None,
        initial_u: Any = None,
        initial_p: Any = None,
    ) -> None:
        b, c = _zero_like(c) if _vanishes(b) else b, _zero_like(b) if _vanishes(c) else c
        V, Q = _spaces("a", a, 2)[0], _spaces("c", c, 2)[0]
        if V.mesh().unique() is not Q.mesh().unique():
            raise ValueError("the forms a and c must be on the same mesh")
        if V == Q and len(V) > 1:
            raise ValueError(
                "a and c are on the same mixed space; write a on a space for u, and c on another for p"
            )
        if _spaces("d", d, 2) != (Q, V):
            d = ufl.adjoint(d)
        f, g = (NO_FORM if _vanishes(load) else load for load in (f, g))
        expected = {"a": (V, V), "b": (Q, Q), "c": (Q, Q), "d": (Q, V), "f": (V,), "g": (Q,)}
        for (name, spaces), form in zip(expected.items(), (a, b, c, d, f, g), strict=True):
            if form is not NO_FORM and _spaces(name, form, len(spaces)) != spaces:
                wanted = " and ".join("u" if space is V else "p" for space in spaces)
                raise ValueError(f"the arguments of the form {name} must come from the spaces of {wanted}")
        self.a, self.b, self.c, self.d, self.f, self.g = a, b, c, d, f, g
        self.mesh = V.mesh().unique()
        self.time = checked_time(time)
        self.bcs_u, self.bcs_p = _sort_conditions(bcs, V, Q)
        self._point_loads: list[PointLoad] = []

        self.solution = fd.Function(fd.MixedFunctionSpace([*V, *Q]), name="solution")
        self.u = _view(V, self.solution.subfunctions[: len(V)], "u")
        self.p = _view(Q, self.solution.subfunctions[len(V) :], "p")
        for whole, offset in ((self.u, 0), (self.p, len(V))):
            for index in range(len(whole.subfunctions)):
                name = whole.name() if len(whole.subfunctions) == 1 else f"{whole.name()}{index}"
                self.solution.subfunctions[offset + index].rename(name)
        self._initialize(initial_u, initial_p)

    @property
    def fields(self) -> dict[str, fd.Function]:
        """Every field of the solution, by name."""
        return {field.name(): field for field in self.solution.subfunctions}

    def set_state(self, u: Any = None, p: Any = None) -> None:
        """Set the fields from expressions; None stands for zero.

        ``u="equilibrium"`` solves the elliptic equation for the given p at the current time.
        A running stepper takes the result as a new initial state.
        """
        if isinstance(u, str) and u != "equilibrium":
            raise ValueError(f'the initial displacement must be an expression or "equilibrium", not {u!r}')
        self._interpolate(None if isinstance(u, str) else u, p)
        if isinstance(u, str):
            solve_equilibrium(self.a, self.f + ufl.action(ufl.adjoint(self.d), self.p), self.bcs_u, self.u)

    def _initialize(self, u: Any, p: Any) -> None:
        for value in (u, p):
            _refuse_nonlinear(value, inputs(self.a, self.b, self.c, self.d))
        if u is not None or p is not None:
            self.set_state(u, p)

    def _interpolate(self, u: Any, p: Any) -> None:
        values = [interpolated(f"initial {old.name()}", value, old) for value, old in ((u, self.u), (p, self.p))]
        self.u.assign(values[0])
        self.p.assign(values[1])

    def _flow_stabilization(self) -> ufl.Form | None:
        """The fixed-stress term, if the model knows one. Otherwise it is estimated from a and d."""
        return None

    def _mechanics_stabilization(self, weight: Any) -> ufl.Form | None:
        """The undrained term, if the model knows one. Otherwise it is built from c and d."""
        return None

    def _check_coefficients(self) -> None:
        """Raise if a coefficient has left its valid range."""


def interpolated(name: str, value: Any, like: fd.Function) -> fd.Function:
    result = fd.Function(like.function_space())
    if value is not None:
        result.interpolate(as_field(name, value, like.ufl_shape))
        with result.dat.vec_ro as vector:
            if not vector.norm() < float("inf"):
                raise ValueError(f"{name} is not finite everywhere")
    return result


def checked_time(time: fd.Constant | None) -> fd.Constant:
    if time is None:
        return fd.Constant(0.0)
    real = isinstance(time, fd.Function) and time.ufl_element().family() == "Real"
    if not (real or isinstance(time, fd.Constant)) or time.ufl_shape != ():
        raise TypeError(f"time must be a scalar firedrake.Constant, not {time!r}")
    return time


def _refuse_nonlinear(initial: Any, coefficients: frozenset) -> None:
    for value in initial.values() if isinstance(initial, dict) else [initial]:
        if isinstance(value, fd.Function) and value in coefficients:
            raise ValueError(
                f"a coefficient depends on the solution, through the initial value {value.name()!r}; biotfd solves "
                "linear problems. To freeze the coefficient at the initial state, use a copy of that Function in it"
            )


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


def _view(space: WithGeometry, parts: Sequence[fd.Function], name: str) -> fd.Function:
    data = parts[0].dat if len(parts) == 1 else MixedDat(part.dat for part in parts)
    return fd.Function(space, val=data, name=name)


def _sort_conditions(bcs: Any, V: WithGeometry, Q: WithGeometry) -> tuple[list, list]:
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
