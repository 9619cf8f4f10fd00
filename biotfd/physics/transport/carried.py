"""What a solute and the heat share: fields, held values, what enters with the fluid, and what leaves."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from biotfd.physics.equations import Equations
from biotfd.physics.outlets import Drain
from biotfd.physics.places import AtNodes, Place, condition_at, nodes_of, places
from biotfd.physics.totals import BoundarySums, common_places
from biotfd.physics.transport.carrier import Carrier, as_vector
from biotfd.physics.transport.elements import Scalar, VertexElement
from biotfd.physics.transport.streams import Stream
from biotfd.spaces import cellwise
from biotfd.system.boundary import BoundaryValue, MultiPointConstraint
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import NO_FORM, ONE, inputs
from biotfd.system.functional import Functional
from biotfd.system.initial import InitialField
from biotfd.system.system import Field, Split
from biotfd.system.terms import Term, quadrature_degree
from biotfd.vertices import as_lagrange


class Carried:
    """A scalar that the flow carries. Its *ends* are the networks and compartments that it is in, by their index.

    Attributes:
        fields: For each end, its fields: that in the cells, and then any on the facets.
        materials: The coefficients by which a restart file knows it, by name.
    """

    def __init__(self, name: str, equations: Equations, element: VertexElement, first: int) -> None:
        """`name` is that of its split, and `first` the index of its first field."""
        self.name = name
        self._equations = equations
        self._element = element
        self._model = equations.model
        self._next = first
        self.fields: dict[int, list[Field]] = {}
        self.materials: dict[str, Expr] = {}
        self.boundary_values: list[BoundaryValue] = []
        self.constraints: list[MultiPointConstraint] = []
        self._held: list[Drain] = []
        #: By field, the unknowns outside the regions of its network.
        self._absent: dict[int, np.ndarray] = {}
        #: For each stream, the places where the fluid brings a value, or none for all of it; and that value.
        self._brought: dict[Stream, list[tuple[Sequence[Place], Expr]]] = defaultdict(list)
        #: For each end, the diffusive flux.
        self._diffusion: dict[int, Expr] = {}
        self._forms: dict[tuple[str, int, bool], ufl.Form] = defaultdict(lambda: NO_FORM)

    def _new_fields(self, name: str, spaces: Sequence[fd.FunctionSpace]) -> list[Field]:
        fields = [
            Field(self._next + at, space, name + self._element.suffixes[at], is_timed=at == 0)
            for at, space in enumerate(spaces)
        ]
        self._next += len(fields)
        return fields

    @property
    def split(self) -> Split:
        fields = dict.fromkeys(field for own in self.fields.values() for field in own)
        return Split(self.name, tuple(fields), is_transient=True)

    def scalar(self, end: int, functions: Sequence[Expr]) -> Scalar:
        return Scalar(functions[self.fields[end][0].index], functions[self.fields[end][-1].index])

    def _tests(self, end: int) -> Scalar:
        return Scalar(*(fd.TestFunction(self.fields[end][at].space) for at in (0, -1)))

    def symbols(self, symbol: Expr, end: int, functions: Sequence[Expr], on_wall: bool) -> dict[Expr, Expr]:
        """What takes the place of a placeholder in a law."""
        c = self.scalar(end, functions)
        value = self._element.value(c.wall if on_wall else c.inside, on_wall)
        return {symbol: value, fd.grad(symbol): self._element.gradient(c)}

    def _start(self, name: str, end: int, value: Expr) -> list[InitialField]:
        return [
            InitialField(
                name,
                field.index,
                self._element.interpolable(value, field.space),
                np.flatnonzero(self._absent.get(field.index, [])),
            )
            for field in self.fields[end]
        ]

    def hold(self, where: Any, end: int, value: Expr, into: int | None = None) -> None:
        """Prescribe the value at a place, or tie it to that of the compartment `into`."""
        field = self.fields[end][-1]
        at = places(self._model.mesh, where) if into is None else where
        nodes = nodes_of(condition_at(as_lagrange(field.space), 0, at, self._absent.get(field.index)))
        condition = AtNodes(field.space, self._element.held(value), nodes)
        self._held.append(Drain(at, end, into, condition))
        if into is None:
            self.boundary_values.append(BoundaryValue(condition, field.index))
        else:
            self.constraints.append(MultiPointConstraint(condition, field.index, self.fields[into][0].index))

    def bring(self, stream: Stream, where: Sequence[Place], value: Expr) -> None:
        """The fluid that enters by a stream has this value: at some of its places, or without any, everywhere."""
        for earlier, _ in self._brought[stream]:
            if not where or common_places(self._model.mesh, earlier, where):
                raise ValueError(f"two Influents give the {self.name} of the same fluid")
        self._brought[stream].append((where, value))

    def bind(self, iterate: Iterate, carrier: Carrier) -> None:
        self._iterate = iterate
        self._carrier = carrier
        self._unknowns = iterate.of([field.index for field in self.split.fields]).functions

    def _add(self, part: str, form: ufl.Form, end: int) -> None:
        """Add a form to M or F. It may be tested with both fields of an end, if it is linear in the pair."""
        inside, wall = (self.fields[end][at] for at in (0, -1))
        # The pair shares one number as arguments, so each row is stated with the other test function at zero.
        for field in dict.fromkeys((inside, wall)):
            test = fd.TestFunction(field.space)
            others = {each: ufl.zero(each.ufl_shape) for each in self._tests(end) if each != test}
            integrals = [
                each.reconstruct(integrand=ufl.replace(each.integrand(), others)) for each in form.integrals()
            ]
            own = ufl.Form([each for each in integrals if not isinstance(each.integrand(), ufl.classes.Zero)])
            if not own.empty() and own.arguments():
                self._forms[part, field.index, inputs(own).isdisjoint(self._unknowns)] += own

    def terms(self, part: str) -> list[Term]:
        """Those of M or F. A row has one for its loads and one for the rest, since each is assembled by itself."""
        return [Term((row,), ONE, form, self.name) for (of, row, _), form in self._forms.items() if of == part]

    def _degree(self, coefficient: Expr, *, differentiated: bool = False) -> int:
        """The quadrature that a coefficient needs beside one linear function, or beside two gradients."""
        space = as_lagrange(self._element.spaces[0])
        test = fd.TestFunction(space)
        integrand = coefficient * test
        if differentiated:
            integrand = fd.dot(coefficient * fd.grad(fd.TrialFunction(space)), fd.grad(test))
        form = self._model.geometry.integral(integrand)
        return quadrature_degree(self._equations.laws.form_at(form, self._iterate.lagged))

    def _lumped(self, coefficient: Expr, c: Expr, v: Expr) -> ufl.Form:
        """∫ coefficient·c·v with a diagonal matrix."""
        dx = fd.dx(degree=self._degree(coefficient))
        return self._model.geometry.integral(coefficient * self._element.lumped(c, v), dx)

    def _load(self, density: Expr, v: Scalar, wall: ufl.Measure | None = None) -> ufl.Form:
        """∫ density·v over the cells or over a boundary. The density may be a law."""
        test = self._element.value(v.inside) if wall is None else self._element.value(v.wall, on_wall=True)
        form = self._model.geometry.load(density, test, fd.dx if wall is None else wall)
        return self._equations.laws.form_at(form, self._iterate.lagged)

    def _at_nodes(self, stream: Stream, c: Scalar) -> Expr:
        """The values where a stream is. A compartment has the same at all nodes."""
        nodal = c.wall if stream.where else c.inside
        return as_vector(nodal) if nodal.ufl_shape else fd.as_vector([nodal] * len(stream.leaving))

    def passed(self, stream: Stream, where: Sequence[Place] = ()) -> ufl.Form:
        """The amount per time that a stream takes from its source, at some of its places or at all."""
        raise NotImplementedError

    def _parts_of(self, stream: Stream, where: Sequence[Place]) -> list[tuple[Sequence[Place], Expr]]:
        """What is brought, within these places."""
        if not where:
            return self._brought[stream]
        common = [(common_places(self._model.mesh, at, where), value) for at, value in self._brought[stream]]
        return [(at, value) for at, value in common if at]

    @staticmethod
    def _over(stream: Stream, integrand: Expr, where: Sequence[Place]) -> ufl.Form:
        return stream.integral(integrand, where) if where else stream.integral(integrand)

    def _as_functional(self, number: ufl.Form) -> Functional:
        ones = cellwise(self._model.mesh).assign(1)
        test = fd.TestFunction(ones.function_space())
        form = ufl.Form([each.reconstruct(integrand=each.integrand() * test) for each in number.integrals()])
        return Functional(densities=((form, ones),)) if not form.empty() else Functional()

    def through_held(self, where: Sequence[Place] | None, end: int) -> dict[int | None, Functional]:
        """What the held values take from an end at some places or at all, by the compartment that gets it."""
        drains = [drain for drain in self._held if drain.network == end]
        if not (held := [place for drain in drains for place in drain.where]):
            return {}
        mesh = self._model.mesh
        field = self.fields[end][-1]
        totals = BoundarySums(mesh, self._model.geometry, [*held, "on_boundary"] if where is None else where)
        density = fd.dot(self._diffusion[end], fd.FacetNormal(mesh))
        residual = field.index, np.ones(1), density, held, as_lagrange(field.space), self._absent.get(field.index)
        flows: dict[int | None, Functional] = {None: totals.of_residual(*residual)}
        for drain in drains:
            if drain.into is not None:
                flows[drain.into] = totals.within(drain.where).of_residual(*residual)
                flows[None] -= flows[drain.into]
        return flows

    def outflow(self, where: Sequence[Place], ends: Sequence[int]) -> Functional:
        """All that leaves some networks through these places."""
        total = sum((each for end in ends for each in self.through_held(where, end).values()), Functional())
        for stream in self._carrier.streams:
            if stream.source in ends and (common := common_places(self._model.mesh, stream.where, where)):
                total += self._as_functional(self.passed(stream, common))
        return total
