"""The fluid as solutes and heat see it: its streams, and its content."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot, elem_mult
from ufl.classes import Expr

from biotfd.fem.sparsity import reciprocal
from biotfd.mesh.tags import NodeSet
from biotfd.parallel import on_any_rank
from biotfd.physics.equations import Equations
from biotfd.physics.geometry import per_cell
from biotfd.physics.places import AtNodes, Place, condition_at, facet_measure, nodes_of
from biotfd.physics.transport.elements import VertexElement, positive_part
from biotfd.physics.transport.streams import Stream, split_by_sign, streams_of
from biotfd.physics.wells.bores import Bores
from biotfd.physics.wells.well import Well
from biotfd.physics.wells.wells import Wells
from biotfd.points import unit_source
from biotfd.system.boundary import BoundaryValue
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import ONE, with_degree
from biotfd.system.system import Field, Split
from biotfd.system.terms import Term, Terms, as_form, with_own_quadrature
from biotfd.vertices import as_lagrange

# The quadrature of a boundary value, as for a load on linear elements.
_WALL_DEGREE = 2


def as_vector(nodal: Expr) -> Expr:
    """The values at a cell's nodes, also if it has only one."""
    return nodal if nodal.ufl_shape else fd.as_vector([nodal])


def tested_with(terms: Terms, test: Expr) -> ufl.Form:
    """The sum of some terms of one row, with their own quadrature and another test function."""
    own = [replace(term, form=with_own_quadrature(term.form)) for term in terms if isinstance(term, Term)]
    return as_form(own, {term.block[0]: test for term in own})


class Carrier:
    """The streams, with one more field for each network that has a held pressure: its outflow at those nodes.

    That outflow Q is no integral. It is the multiplier of the condition, dm/dt + F + Q = 0, and so it is exact.

    Attributes:
        fields: The outflows, by network.
        left_overs: For each network and compartment, the fluid that the sweeps have left for the next step.
        geometric_inputs: The weights that `follow_mesh` renews.
    """

    def __init__(self, equations: Equations, element: VertexElement, networks: Sequence[int], first: int) -> None:
        """These `networks` carry something, and `first` is the index of its first field."""
        self._equations = equations
        self._element = element
        self._networks = networks
        model = equations.model
        self._mesh = model.mesh
        drained = [j for j in networks if any(drain.network == j for drain in equations.outlets.drains)]
        self.fields = {
            j: Field(index, element.spaces[-1], f"outflow of {model.names[j]}", is_multiplier=True)
            for index, j in enumerate(drained, first)
        }
        self.splits = [Split("boundary_flow", tuple(self.fields.values()), is_transient=True)] if drained else []
        self.left_overs: dict[int, fd.Function] = {}
        self.geometric_inputs: frozenset = frozenset()
        self._weights: dict[fd.Function, Callable[[], np.ndarray]] = {}
        self._coordinates = self._mesh.coordinates.dat.data_ro.copy()

    def make_streams(self, iterate: Iterate, wells: Wells) -> None:
        self._iterate = iterate
        self.streams = list(streams_of(self._equations, self._element, iterate.lagged))
        first = len(self._equations.V)
        self.streams += [self._well(well, load.block[0] - first, load.factor) for well, load in wells.sources]
        for bores in wells.bores:
            if bores.network in self._networks or any(well.concentration is not None for well in bores.wells):
                self.streams += self._bores(bores)
        self.streams += [stream for j in self.fields for stream in self._drains(j)]

    def _weight(self, space: fd.FunctionSpace, values: Callable[[], np.ndarray]) -> Expr:
        function = fd.Function(space)
        function.dat.data_wo[:] = values()
        self._weights[function] = values
        self.geometric_inputs |= {function}
        return as_vector(function)

    def follow_mesh(self) -> None:
        coordinates = self._mesh.coordinates.dat.data_ro
        if on_any_rank(self._mesh.comm, not np.array_equal(coordinates, self._coordinates)):
            self._coordinates = coordinates.copy()
            for function, values in self._weights.items():
                function.dat.data_wo[:] = values()

    def _valence(self, space: fd.FunctionSpace) -> np.ndarray:
        """The number of cells around each node."""
        return fd.assemble(per_cell(self._mesh, sum(as_vector(fd.TestFunction(space))))).dat.data_ro.round()

    def _per_cell(self, integrand: Expr, part: Sequence[Place] = ()) -> ufl.Form:
        return per_cell(self._mesh, integrand)

    def _well(self, well: Well, network: int, rate: Expr) -> Stream:
        space = self._element.spaces[0]

        def shares() -> np.ndarray:
            load = unit_source("a Well", as_lagrange(space), well.point, self._equations.model.wet.get(network))
            return load.dat.data_ro / self._valence(space)

        return Stream(
            network, None, *split_by_sign(-rate, self._weight(space, shares)), self._per_cell, "source", well=well
        )

    def _bores(self, bores: Bores) -> Iterator[Stream]:
        """A bore mixes nothing, so no fluid may come in at one of its cells and leave at another."""
        contacts = bores.contacts
        counts = contacts.sums(contacts.assembled(fd.conditional(contacts.owner > -0.5, 1, 0)))
        if self._equations.model.dim == 3 or (not self._equations.flow.degree and counts.max() > 1.5):
            raise ValueError(
                "solutes and heat cannot be combined with a Well that has a radius in 3D; nor, under "
                "flow='conservative', with one that lies on an edge between cells"
            )
        shapes = fd.as_vector([contacts.at_well(each) for each in self._element.shapes(on_wall=False)])
        inflow = bores.inflow(self._iterate.lagged)
        for index, well in enumerate(bores.wells):
            rates = split_by_sign(contacts.only_at(index, -inflow), shapes)
            yield Stream(bores.network, None, *rates, self._per_cell, "source", well=well)

    def _nodes(self, network: int, where: Sequence[Place]) -> np.ndarray:
        flow = self._equations.flow
        space = as_lagrange(self._element.spaces[-1])
        dry = flow.dry_nodes.get(flow.wall_field(network))
        return np.any([nodes_of(condition_at(space, 0, [place], dry)) for place in where], axis=0)

    def _drains(self, network: int) -> Iterator[Stream]:
        """Each node's outflow, spread over the held facets around it. A `Pressure` comes before an open wall."""
        space = self._element.spaces[-1]
        Q = self._iterate.lagged[self.fields[network].index]
        drains = [drain for drain in self._equations.outlets.drains if drain.network == network]
        taken = np.zeros(space.dof_dset.size, dtype=bool)
        for into in sorted({drain.into for drain in drains}, key=lambda into: into or -1):
            places = list(dict.fromkeys(place for drain in drains if drain.into == into for place in drain.where))
            points = [place for place in places if isinstance(place, tuple | NodeSet)]
            facets = [place for place in places if place not in points]
            for where in [facets] * bool(facets) + [[point] for point in points]:
                nodes = self._nodes(network, where)
                # Between two vertices with different ends, a higher element's outflow would go to both.
                if into and self._equations.flow.degree > 1 and on_any_rank(self._mesh.comm, (nodes & taken).any()):
                    raise ValueError(
                        "solutes and heat cannot be combined with a pressure of degree 2 or more if the open "
                        "wall of a Compartment touches a Pressure; give that wall a finite conductance"
                    )
                nodes = nodes & ~taken
                taken |= nodes
                shapes = self._element.shapes(on_wall=True) if where is facets else fd.as_vector([1] * len(Q))
                integral = partial(self._on_facets, facets) if where is facets else self._per_cell
                sizes = integral(dot(shapes, fd.TestFunction(space)))
                shapes = elem_mult(shapes, self._weight(space, partial(_per_size, sizes, nodes)))
                rates = elem_mult(positive_part(Q), shapes), elem_mult(positive_part(-Q), shapes)
                yield Stream(network, into, *rates, integral, "outflow" if into is None else "exchange", where)

    def _on_facets(self, whole: Sequence[Place], integrand: Expr, part: Sequence[Place] = ()) -> ufl.Form:
        form = integrand * facet_measure(self._mesh, part or whole)
        return ufl.Form([with_degree(each, _WALL_DEGREE) for each in form.integrals()])

    @cached_property
    def boundary_values(self) -> list[BoundaryValue]:
        """There is no outflow at the other nodes."""
        values = []
        for j, field in self.fields.items():
            where = [
                place for drain in self._equations.outlets.drains if drain.network == j for place in drain.where
            ]
            values.append(BoundaryValue(AtNodes(field.space, 0, ~self._nodes(j, where)), field.index))
        return values

    def content(self, M: Terms, end: int, product: Callable[[Callable[[Expr], Expr]], Expr]) -> ufl.Form:
        """The content of a network or a compartment, tested with an expression.

        `product` makes that from a function that turns values at the nodes into a field.
        """
        equations = self._equations
        is_network = end < len(equations.model.names)
        space = self._element.spaces[0] if is_network else equations.flow.Q[end].collapse()
        left_over = self.left_overs.setdefault(end, fd.Function(space))
        own = tested_with(M.in_rows([len(equations.V) + end]), product(self._element.value))
        if is_network:
            return own + per_cell(self._mesh, product(lambda nodal: dot(as_vector(left_over), as_vector(nodal))))
        return own + equations.once(product(lambda nodal: left_over * nodal))

    def carry(self, left_over: fd.Cofunction) -> None:
        for end, function in self.left_overs.items():
            is_network = end < len(self._equations.model.names)
            function.dat.data_wo[:] = self.at_nodes(left_over, end) / (self._inside_valence if is_network else 1)

    def at_nodes(self, content: fd.Cofunction, end: int) -> np.ndarray:
        """The fluid of a network or a compartment, gathered at the nodes of what it carries."""
        equations = self._equations
        own = content.subfunctions[len(equations.V) + end]
        if end < len(equations.model.names) and equations.flow.degree > 1:
            linear = fd.TestFunction(as_lagrange(self._element.spaces[0]))
            copy = fd.Cofunction(equations.flow.Q[end].collapse().dual(), val=own.dat)
            own = fd.assemble(fd.interpolate(linear, copy))
        return own.dat.data_ro

    @cached_property
    def _inside_valence(self) -> np.ndarray:
        return self._valence(self._element.spaces[0])

    def terms(self, M: Terms, F: Terms) -> tuple[list[Term], list[Term]]:
        """The rows of the outflows, from the flow's own M and F."""
        equations = self._equations
        contents = []
        rates = []
        for j, field in self.fields.items():
            test = fd.TestFunction(field.space)
            row = (field.index,)
            wall = equations.flow.wall_field(j)
            flow = tested_with(F.in_rows([len(equations.V) + wall]), self._element.as_flow_test(test))
            for stream in self.streams:
                if stream.source == j and stream.well and stream.well.radius is None and wall == j:
                    flow += stream.integral(dot(stream.leaving - stream.entering, test))
            shares = self._weight(field.space, lambda space=field.space: 1 / self._valence(space))  # type: ignore[misc]
            own = per_cell(self._mesh, dot(elem_mult(shares, self._iterate.fields[field.index]), test))
            rates += [Term(row, ONE, form, "outflow") for form in (flow, own)]
            if wall == j:
                contents.append(Term(row, ONE, self.content(M, j, lambda field, test=test: field(test)), "outflow"))  # type: ignore[misc]
        return contents, rates


def _per_size(sizes: ufl.Form, nodes: np.ndarray) -> np.ndarray:
    return nodes * reciprocal(fd.assemble(sizes).dat.data_ro)
