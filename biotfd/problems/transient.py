"""Any coupled system d/dt M(w) + F(w, t) = 0, in the user's own forms."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import firedrake as fd
import ufl

from biotfd.adjoint.annotation import hidden
from biotfd.adjoint.block import in_order
from biotfd.adjoint.fields import set_fields
from biotfd.problems.checks import checked_conditions, checked_form, checked_solution, checked_stabilization
from biotfd.problems.splits import checked_splits, make_splits
from biotfd.problems.translation import in_place_of, residual_terms, stabilizing_terms, tested
from biotfd.system.current import CurrentState
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import as_field
from biotfd.system.initial import InitialField
from biotfd.system.system import System
from biotfd.system.time_dependent import checked_time

# The names that Firedrake makes up, which differ from run to run.
_UNNAMED = re.compile(r"function_\d+(\[\d+\])?")


class Computed:
    """A property that an attribute may hide. A user's subclass may well keep Biot's modulus in `self.M`."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, problem: Any, kind: type | None = None) -> Any:
        return self if problem is None else self._compute(problem)


class TransientProblem:
    """A system of any number of fields, which may be nonlinear::

        d/dt M(w, t) + F(w, t) = 0

    Both forms are written like the residual of a Firedrake ``NonlinearVariationalProblem``: in `solution`, or in
    ``split(solution)``, and in the test functions of its space. The rows that M does not test are algebraic.

    Args:
        M: The content, whose time derivative is taken.
        F: The rest of the residual.
        solution: A Function with one field or several. It holds the initial state, and then the present one.
        bcs: Firedrake DirichletBCs on the space of `solution`, or on its subspaces.
        time: The Constant that stands for time in the forms and boundary values. Its value is the start time.
        splits: A mapping from names to lists of field indices, in the order of a sweep. The names are those of the
            options, as in ``-fieldsplit_heat_pc_type``. By default the fields whose rows have an M are ``"flow"``
            and the others ``"mechanics"``, and a multiplier joins the fields that it constrains.
        stabilization: A bilinear form on the space of `solution`, which enters the blocks of the fieldsplit alone.
            By default it is derived from the Jacobian, cell by cell.

    Attributes:
        solution: The present state.
        mesh: Its mesh.
        time: The Constant that holds the present time.
    """

    @hidden()
    def __init__(
        self,
        M: ufl.Form,
        F: ufl.Form,
        solution: fd.Function,
        *,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = (),
        time: fd.Constant | None = None,
        splits: Mapping[str, Sequence[int]] | None = None,
        stabilization: ufl.Form | None = None,
    ) -> None:
        checked_solution(solution)
        self._forms = checked_form("M", M, solution), checked_form("F", F, solution)
        self._boundary_values = checked_conditions(bcs, solution)
        self._splits = checked_splits(splits, len(solution.subfunctions))
        self._stabilization = checked_stabilization(stabilization, solution)
        self._hold(solution, solution.subfunctions, time, Iterate(solution.copy(deepcopy=True).subfunctions))
        self._terms = [
            residual_terms(form, name, solution, self._iterate)
            for name, form in zip("MF", self._forms, strict=True)
        ]
        self._adopt_time_of_series()
        self.system()

    def _hold(
        self, solution: fd.Function, views: Sequence[fd.Function], time: fd.Constant | None, iterate: Iterate
    ) -> None:
        """Set what all problems have. `views` share the data of the solution."""
        self.solution = solution
        self.mesh = solution.function_space().mesh().unique()
        self.time = checked_time(time)
        self.time_given = time is not None
        self.current = CurrentState(solution, views, self.time)
        self._iterate = iterate
        self._kept: tuple[list, System] | None = None

    @Computed
    def bcs(self) -> tuple[fd.DirichletBC, ...]:
        """The DirichletBCs."""
        return tuple(value.bc for value in self._boundary_values)

    @Computed
    def M(self) -> ufl.Form:
        """The content, as a form in `solution`."""
        return self._forms[0]

    @Computed
    def F(self) -> ufl.Form:
        """The rest of the residual, as a form in `solution`."""
        return self._forms[1]

    @property
    def fields(self) -> dict[str, fd.Function]:
        """The fields, by name: a field's own if you renamed it, or that of its space, or else w0, w1 and so on."""
        parts = self.solution.subfunctions
        names = [_name(self.solution, index) for index in range(len(parts))]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two fields are named {repeated[0]!r}; give each its own with solution.sub(i).rename")
        return dict(zip(names, parts, strict=True))

    def set_state(self, *values: Any) -> None:
        """Set the fields from expressions.

        A running stepper takes the result as a new initial state, at the time you set with it, if any.

        Args:
            values: One expression for each field. None stands for zero.
        """
        fields = self.system().fields
        if len(values) != len(fields):
            raise TypeError(f"a state needs a value for each of {self._names()}, not {len(values)} values")
        with hidden():
            given = []
            for field, value in zip(fields, values, strict=True):
                if value is not None:
                    name = f"initial {field.name}"
                    given.append(InitialField(name, field.index, as_field(name, value, field.space.value_shape)))
        self._fill(given)

    def system(self) -> System:
        """The problem as the solver reads it.

        :meta private:
        """
        sources = [self.time, *self._names(), *self._statement()]
        if not (self._kept and len(sources) == len(self._kept[0]) and all(map(_same, sources, self._kept[0]))):
            with hidden():
                self._kept = sources, self._new_system()
        return self._kept[1]

    def as_solved(self) -> AbstractContextManager:
        """A context for reading results. At a jump, the data are those from before it, like the fields.

        :meta private:
        """
        return self.current.as_solved(self.system().series)

    def sources_of_results(self) -> Iterator[Any]:
        """All that a result may depend on, for the tape.

        :meta private:
        """
        yield from (self.solution, self.mesh, *in_order(self.system().inputs - {self.time, self.mesh.coordinates}))

    def _names(self) -> list[str]:
        return list(self.fields)

    def _statement(self) -> list[Any]:
        """The objects that the system is made from, and that the user may replace."""
        return []

    def _new_system(self) -> System:
        M, F = self._terms
        return System(
            self.solution.function_space(),
            make_splits(self._splits, self._names(), self._iterate, M, F),
            self._iterate,
            M,
            F,
            self.time,
            partial(tested, self._forms[1], in_place_of(self.solution, self._iterate.fields)),
            self._boundary_values,
            stabilization=self._stabilization
            and stabilizing_terms(self._stabilization, self.solution, self._iterate),
        )

    def _adopt_time_of_series(self) -> None:
        if not self.time_given and (series := self.system().series):
            warnings.warn("time= was left out, so the problem takes the time of its TimeSeries", stacklevel=4)
            self.time = self.current.time = series[0].time
            self.time_given = True

    @hidden()
    def _fill(self, fields: Sequence[InitialField], *, equilibrium: bool = False) -> None:
        """Set the given fields, and the others to zero. With `equilibrium`, solve for the algebraic ones then."""
        set_fields(self.system(), self.solution, fields, equilibrium=equilibrium)
        self.current.left_by_stepper = None
        self.current.times_set += 1
        self.current.updated(float(self.time))


def _same(first: Any, second: Any) -> bool:
    return first == second if isinstance(first, str) and isinstance(second, str) else first is second


def _name(solution: fd.Function, index: int) -> str:
    parts = solution.subfunctions
    own = parts[index].name()
    if own != solution.name() and not own.endswith(f"[{index}]") and not _UNNAMED.fullmatch(own):
        return own
    whole = None if _UNNAMED.fullmatch(solution.name()) else solution.name()
    of_space = parts[index].function_space().name
    if len(parts) == 1:
        return whole or of_space or "w"
    # Fields that share a space share its name.
    unique = of_space and [each.function_space().name for each in parts].count(of_space) == 1
    return of_space if unique else f"{whole or 'w'}{index}"
