"""The paper's abstract problem, with its fields."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from biotfd.adjoint.annotation import hidden, recording
from biotfd.adjoint.block import in_order
from biotfd.adjoint.fields import ConsistentFields, Equilibrated, Interpolated
from biotfd.adjoint.views import link
from biotfd.problems.paper_forms import checked_forms, sorted_conditions
from biotfd.solver.elliptic import solve_equilibrium
from biotfd.spaces import split_view
from biotfd.system.boundary import BoundaryValue
from biotfd.system.definition import Forms
from biotfd.system.expressions import HOW_TO_BE_NONLINEAR, as_field, inputs
from biotfd.system.initial import InitialField, by_field, fill
from biotfd.system.time_dependent import checked_time


class EllipticParabolicProblem:
    """An elliptic equation for u coupled to a parabolic one for p::

        a(u, v) - d(v, p)                  = f(v)
        d/dt [d(u, q) + c(p, q)] + b(p, q) = g(q)

    u and p live on two function spaces V and Q of one mesh, which are read off the forms. Either may be mixed.

    Args:
        a: Bilinear form on V.
        b: Bilinear form on Q. It need not be symmetric. Or a function of the solution (u, p) that returns it.
        c: Bilinear form on Q. It may be zero.
        d: The coupling, with one argument from V and one from Q, in either order. If V and Q are one object,
            its trial function is taken as u.
        f: Linear form on V, or None.
        g: Linear form on Q, a function of (u, p) that returns one, or None.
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
        b: ufl.Form | Callable[[fd.Function, fd.Function], ufl.Form],
        c: ufl.Form,
        d: ufl.Form,
        f: ufl.Form | None = None,
        g: ufl.Form | Callable[[fd.Function, fd.Function], ufl.Form] | None = None,
        *,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = (),
        time: fd.Constant | None = None,
        initial_u: Any = None,
        initial_p: Any = None,
    ) -> None:
        (self.a, self.b, self.c, self.d, self.f, self.g), self._iterate = checked_forms(a, b, c, d, f, g)
        V, Q = (form.arguments()[0].function_space() for form in (self.a, self.c))
        self.mesh = V.mesh().unique()
        self.time = checked_time(time)
        self.time_given = time is not None
        self.bcs_u, self.bcs_p = sorted_conditions(bcs, V, Q)
        # For the steppers: what the last of them put into the fields, and how often `set_state` was called.
        self.left_by_stepper: np.ndarray | None = None
        self.left_on_tape: object = None
        self.states_set = 0

        self.solution = fd.Function(fd.MixedFunctionSpace([*V, *Q]), name="solution")
        self.u, self.p = self.split(self.solution)
        for whole, offset in ((self.u, 0), (self.p, len(V))):
            link(whole, self.solution, itemgetter(slice(offset, offset + len(whole.subfunctions))))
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
        A running stepper takes the result as a new initial state, at the time you set with it, if any.
        """
        if isinstance(u, str) and u != "equilibrium":
            raise ValueError(f'the initial displacement must be an expression or "equilibrium", not {u!r}')
        forms = self.forms()
        solution = self.solution
        t = float(self.time)
        with hidden():
            fields = self._initial_fields(None if isinstance(u, str) else u, p)
            block = Interpolated(forms, fields) if recording() else None
            filled = block.keep(solution, fill(solution, fields)) if block else fill(solution, fields)
            forms.physics.make_consistent(solution)
            if isinstance(u, str):
                solve_equilibrium(forms, self.u, self.p)
            if block and (isinstance(u, str) or forms.physics.following):
                (Equilibrated if isinstance(u, str) else ConsistentFields)(forms, filled, t).keep(
                    solution, solution
                )
        self.left_by_stepper = None
        self.states_set = self.states_set + 1
        self.show(t)

    def show(self, data_time: float) -> None:
        """Hears that the fields are new, and when their data were read: at a jump, just before it.

        :meta private:
        """

    def forms(self) -> Forms:
        """The problem as the solver reads it.

        :meta private:
        """
        on_u, on_p = ([BoundaryValue(bc) for bc in bcs] for bcs in (self.bcs_u, self.bcs_p))
        return Forms(self.a, self.b, self.c, self.d, self.f, self.g, on_u, on_p, self.time, self._iterate)

    def split(self, state: fd.Function) -> tuple[fd.Function, fd.Function]:
        """u and p of a Function like `solution`, sharing its data.

        :meta private:
        """
        return split_view(state, *(form.arguments()[0].function_space() for form in (self.a, self.c)))

    @property
    def views(self) -> list[fd.Function]:
        """The Functions that share the data of `solution`.

        :meta private:
        """
        return [*self.solution.subfunctions, self.u, self.p]

    def sources_of_results(self) -> Iterator[Any]:
        """All that a result may depend on, for the tape.

        :meta private:
        """
        yield from (self.solution, self.mesh, *in_order(self.forms().inputs - {self.time, self.mesh.coordinates}))

    def _initialize(self, u: Any, p: Any) -> None:
        if not self.time_given and (series := self.forms().series):
            warnings.warn("time= was left out, so the problem takes the time of its TimeSeries", stacklevel=3)
            self.time = series[0].time
            self.time_given = True
        for value in (u, p):
            _refuse_nonlinear(value, inputs(self.a, self.b, self.c, self.d))
        if u is not None or p is not None:
            self.set_state(u, p)

    def _initial_fields(self, u: Any, p: Any) -> list[InitialField]:
        fields: list[InitialField] = []
        for value, like, first in ((u, self.u, 0), (p, self.p, len(self.u.subfunctions))):
            if value is not None:
                name = f"initial {like.name()}"
                fields += by_field(name, as_field(name, value, like.ufl_shape), like, first)
        return fields


def _refuse_nonlinear(initial: Any, coefficients: frozenset) -> None:
    for value in initial.values() if isinstance(initial, dict) else [initial]:
        if isinstance(value, fd.Function) and value in coefficients:
            raise ValueError(
                f"a coefficient depends on the solution, through the initial value {value.name()!r}. "
                f"{HOW_TO_BE_NONLINEAR}. To freeze it at the initial state, use a copy of that Function in it"
            )
