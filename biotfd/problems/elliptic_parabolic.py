"""The paper's abstract problem, with its fields."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import ufl

from biotfd.adjoint.annotation import hidden
from biotfd.adjoint.views import view, watch_real_fields
from biotfd.problems.paper_forms import checked_forms, sorted_conditions
from biotfd.problems.splits import algebraic_multipliers
from biotfd.problems.transient import Computed, TransientProblem
from biotfd.problems.translation import applied, form_in, in_place_of, shifted, tested
from biotfd.system.boundary import BoundaryValue
from biotfd.system.derivatives import Iterate, Linearization, transposed
from biotfd.system.expressions import HOW_TO_BE_NONLINEAR, as_field, inputs
from biotfd.system.initial import InitialField, by_field
from biotfd.system.system import Field, Split, System
from biotfd.system.terms import Terms, field_terms


class EllipticParabolicProblem(TransientProblem):
    """An elliptic equation for u coupled to a parabolic one for p::

        a(u, v) - d(v, p)                  = f(v)
        d/dt [d(u, q) + c(p, q)] + b(p, q) = g(q)

    u and p live on two function spaces V and Q of one mesh, which are read off the forms. Either may be mixed.
    It is the `TransientProblem` with M = d(u, q) + c(p, q), whose splits are "flow" for p and "mechanics" for u.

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
        forms, self._arguments_of_laws = checked_forms(a, b, c, d, f, g)
        self.a, self.b, self.c, self.d, self.f, self.g = forms
        V, Q = (each.function_space() for each in self._arguments_of_laws)
        self.bcs_u, self.bcs_p = sorted_conditions(bcs, V, Q)
        more = [fd.Function(space) for space in self._more_spaces()]
        solution = fd.Function(
            fd.MixedFunctionSpace([*V, *Q, *(each.function_space() for each in more)]), name="solution"
        )
        watch_real_fields(solution)
        solution.conditions = [(bc, 0) for bc in self.bcs_u] + [(bc, len(V)) for bc in self.bcs_p]
        self.u = view(solution, V, 0, "u")
        self.p = view(solution, Q, len(V), "p")
        for whole, first in ((self.u, 0), (self.p, len(V))):
            for index in range(count := len(whole.subfunctions)):
                solution.subfunctions[first + index].rename(
                    whole.name() if count == 1 else f"{whole.name()}{index}"
                )
        iterate = Iterate([field for whole in self._arguments_of_laws for field in whole.subfunctions] + more)
        self._hold(solution, [*solution.subfunctions, self.u, self.p], time, iterate)
        self._translated: dict[str, tuple[ufl.Form, Any]] = {}
        self._initialize(initial_u, initial_p)

    @Computed
    def bcs(self) -> tuple[fd.DirichletBC, ...]:
        """The DirichletBCs on u, and then those on p."""
        return (*self.bcs_u, *self.bcs_p)

    @Computed
    def M(self) -> ufl.Form:
        """The content d(u, q) + c(p, q), as a form in `solution`."""
        with hidden():
            return form_in(self.solution, self.system().M, self._iterate)

    @Computed
    def F(self) -> ufl.Form:
        """a(u, v) - d(v, p) - f(v) + b(p, q) - g(q), as a form in `solution`."""
        with hidden():
            return form_in(self.solution, self.system().F, self._iterate)

    def set_state(self, u: Any = None, p: Any = None) -> None:  # type: ignore[override]
        """Set the fields from expressions.

        A running stepper takes the result as a new initial state, at the time you set with it, if any.

        Args:
            u: An expression, or None for zero. ``"equilibrium"`` solves the elliptic equation for the given p at
                the current time.
            p: An expression, or None for zero.
        """
        self._set_state(u, p, [])

    def _set_state(self, u: Any, p: Any, others: list[InitialField]) -> None:
        if isinstance(u, str) and u != "equilibrium":
            raise ValueError(f'the initial displacement must be an expression or "equilibrium", not {u!r}')
        with hidden():
            fields = self._initial_fields(None if isinstance(u, str) else u, p)
        self._fill(fields + others, equilibrium=isinstance(u, str))

    @property
    def fields(self) -> dict[str, fd.Function]:
        """Every field of the solution, by name."""
        return dict(zip(self._names(), self.solution.subfunctions, strict=True))

    def _more_spaces(self) -> list[fd.FunctionSpace]:
        """Those of the fields that a subclass adds behind p."""
        return []

    def _names(self) -> list[str]:
        return [field.name() for field in self.solution.subfunctions]

    def _statement(self) -> list[Any]:
        return [self.a, self.b, self.c, self.d, self.f, self.g, *self.bcs_u, *self.bcs_p]

    def _new_system(self) -> System:
        first = len(self.u.subfunctions)
        of_p = slice(first, first + len(self.p.subfunctions))
        a, b, c, d, f, g, d_transposed = map(self._terms_of, ("a", "b", "c", "d", "f", "g", "dᵀ"))
        flow, source = (partial(tested, getattr(self, name), self._in_iterate(name)) for name in "bg")
        multipliers = self._multipliers(a)
        spaces = [field.function_space() for field in self._iterate.fields]
        fields = [
            Field(index, spaces[index], name, index in multipliers) for index, name in enumerate(self._names())
        ]
        return System(
            self.solution.function_space(),
            [
                Split("flow", tuple(fields[of_p]), is_transient=True, has_energy=True),
                Split("mechanics", tuple(fields[:first]), is_transient=False, has_energy=True),
            ],
            self._iterate,
            M=d + c,
            F=a - d_transposed - f + b - g,
            time=self.time,
            stated_rate=lambda tests: flow(tests[of_p]) - source(tests[of_p]),
            boundary_values=[*map(BoundaryValue, self.bcs_u), *(BoundaryValue(bc, first) for bc in self.bcs_p)],
            material_forms={name: getattr(self, name) for name in "abcd"},
        )

    def _multipliers(self, a: Terms) -> list[int]:
        """The fields of u that are multipliers."""
        jacobian = Linearization.of(a, self._iterate).jacobian
        return algebraic_multipliers(range(len(self.u.subfunctions)), jacobian, self._iterate)

    def _terms_of(self, name: str) -> Terms:
        """One of the forms, applied to the solution. It is translated again only if it was replaced."""
        form = getattr(self, name[0])
        if name not in self._translated or self._translated[name][0] is not form:
            self._translated[name] = form, self._translate(name, form)
        return self._translated[name][1]

    def _in_iterate(self, name: str, *, with_trial: bool = True) -> dict:
        """What puts the iterate into the laws of b or g; and `with_trial`, in the place of the trial function."""
        iterate = self._iterate
        first = len(self.u.subfunctions)
        u, p = self._arguments_of_laws
        of_p = slice(first, first + len(p.subfunctions))
        trial = getattr(self, name).arguments()[1:]
        # If b comes applied to p, its coefficients cannot be told from the p that they act on.
        pressures = iterate.fields if name == "b" and not trial else iterate.lagged
        values = in_place_of(u, iterate.lagged[:first]) | in_place_of(p, pressures[of_p])
        return values | in_place_of(trial[0], iterate.fields[of_p]) if with_trial and trial else values

    def _translate(self, name: str, form: ufl.Form) -> Terms:
        iterate = self._iterate
        first = len(self.u.subfunctions)
        if not inputs(form).isdisjoint(self._arguments_of_laws):
            form = ufl.replace(form, self._in_iterate(name[0], with_trial=False))
        # The stiffness is the largest matrix, and is assembled in one piece.
        terms = field_terms(form, name[0], factorize=name != "a", unknowns=iterate.functions)
        terms = shifted(terms, 0 if name in ("a", "f") else first, first if name in ("b", "c") else 0)
        if name == "dᵀ":
            terms = [transposed(term) for term in terms]
        return applied(terms, iterate) if terms and len(terms[0].block) == 2 else Terms(terms)

    def _initialize(self, u: Any, p: Any) -> None:
        self._adopt_time_of_series()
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
