"""The rows of a solute. docs/transport.md has the equation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot, elem_mult
from firedrake.assemble import get_assembler
from ufl.classes import Expr

from biotfd.adjoint.frozen import frozen
from biotfd.errors import at
from biotfd.parallel import least_of, on_any_rank
from biotfd.physics.coefficients import only_in
from biotfd.physics.equations import Equations
from biotfd.physics.parts import split_name
from biotfd.physics.places import AtNodes, Place
from biotfd.physics.ranges import NOT_NEGATIVE, POSITIVE, Range, check_early, is_zero
from biotfd.physics.transport.carried import Carried
from biotfd.physics.transport.carrier import tested_with
from biotfd.physics.transport.elements import VertexElement, speed_and_direction
from biotfd.physics.transport.materials import Solute, of_pair
from biotfd.physics.transport.streams import Stream
from biotfd.spaces import at_nodes, unknowns_in
from biotfd.system.boundary import BoundaryValue
from biotfd.system.expressions import NO_FORM, ONE, is_uniform
from biotfd.system.initial import InitialField
from biotfd.system.system import Fault, Split
from biotfd.system.terms import Term, Terms, as_form
from biotfd.vertices import as_lagrange


class CarriedSolute(Carried):
    """One solute, with a concentration in each of its networks and in each compartment that it reaches."""

    def __init__(self, name: str, solute: Solute, equations: Equations, element: VertexElement, first: int) -> None:
        super().__init__(split_name(name), equations, element, first)
        model = equations.model
        self.label = name
        self._solute = solute
        self.networks = [model.names.index(each) for each in model.symbols.solutes[name]]
        ends = [*self.networks, *self._compartments()]
        for end in ends:
            spaces = element.spaces if end in self.networks else [equations.flow.Q[end].collapse()]
            self.fields[end] = self._new_fields(
                name if len(ends) == 1 else f"{name}_{model.pressure_names[end]}", spaces
            )
        self._porosity = {j: model.porosity(j, name) for j in self.networks}
        self._diffusivity = self._each("diffusivity", solute.diffusivity, NOT_NEGATIVE, None, law=True)
        self._retardation = self._each("retardation", solute.retardation, POSITIVE, 1)
        self._decay = self._each("decay", solute.decay, NOT_NEGATIVE, 0, ends=ends)
        self._dispersivity = [
            self._each(f"{key} dispersivity", of_pair(solute.dispersivity, index), NOT_NEGATIVE, 0)
            for index, key in enumerate(("longitudinal", "transverse"))
        ]
        self._sources = {
            j: model.coefficients.load(self._named("source", j), value, within=model.regions.get(j))
            for j, value in self._given("source", solute.source, 0).items()
            if not is_zero(value)
        }
        self._exchange = self._exchange_rates(solute.exchange or {})
        self.materials |= {f"the porosity of {model.names[j]!r}": value for j, value in self._porosity.items()}
        for j in set(self.networks) & model.regions.keys():
            for field in self.fields[j]:
                self._absent[field.index] = unknowns_in(model.regions[j], field.space).dat.data_ro == 0

    @property
    def split(self) -> Split:
        return replace(super().split, is_discounted=True)

    def _compartments(self) -> list[int]:
        """Those that fluid joins to its networks."""
        equations = self._equations
        model = self._model
        outlets = [*equations.outlets.outflows, *equations.outlets.drains]
        found = {each.into for each in outlets if each.network in self.networks and each.into is not None}  # type: ignore[attr-defined]
        for _ in equations.cavities:
            found |= {end for pair in model.exchange if found.intersection(pair) for end in pair}
        for end in found:
            if equations.cavities[model.pressure_names[end]].volume is None:
                raise ValueError(
                    f"the solute {self.label!r} enters the Compartment {model.pressure_names[end]!r}, "
                    "which then needs its volume"
                )
        return sorted(found)

    def _named(self, key: str, end: int) -> str:
        where = f" in {self._model.pressure_names[end]!r}" if len(self.fields) > 1 else ""
        return f"the {key} of {self.label!r}{where}"

    def _given(self, key: str, value: Any, default: Any, ends: Sequence[int] = ()) -> dict[int, Any]:
        """By default for its networks. A compartment takes a value that names it, or a uniform one."""
        values = self._model.by_network(f"the {key} of {self.label!r}", value, ends or self.networks, default)
        varies = isinstance(value, Mapping) or (isinstance(value, Expr) and not is_uniform(value))
        return {
            end: default if varies and own is value and end not in self.networks else own
            for end, own in values.items()
        }

    def _each(
        self, key: str, value: Any, valid: Range, default: Any, *, law: bool = False, ends: Sequence[int] = ()
    ) -> dict[int, Expr]:
        """A coefficient for each network. One that is the plain default is left out."""
        values = self._model.coefficients
        result = {}
        for j, given in self._given(key, value, default, ends).items():
            if default is None or not (isinstance(given, int | float) and given == default):
                name = self._named(key, j)
                own = values.field(
                    name, values.called(name, given) if law else given, None, self._model.regions.get(j)
                )
                own = self._where_present(j, own, elsewhere=default) if default else own
                result[j] = self.materials[name] = values.material(name, own, valid, tensor=law)
        return result

    def _where_present(self, network: int, value: Expr, elsewhere: float = 0) -> Expr:
        regions = self._model.regions
        return only_in(regions[network], value, elsewhere) if network in regions else value

    def _exchange_rates(self, exchange: Any) -> dict[tuple[int, int], Expr]:
        model = self._model
        if not isinstance(exchange, Mapping) or not all(
            isinstance(pair, tuple) and len(pair) == 2 for pair in exchange
        ):
            raise TypeError(f"the exchange of {self.label!r} must map pairs of networks to rates, not {exchange!r}")
        rates: dict[tuple[int, int], Expr] = {}
        for pair, rate in exchange.items():
            name = f"the exchange {pair!r} of {self.label!r}"
            i, j = sorted(map(model.network_index, pair))
            if i == j or (i, j) in rates or not {i, j} <= set(self.networks):
                raise ValueError(
                    f"{name} must join two different networks that hold the solute, and appear only once"
                )
            check_early(name, rate, NOT_NEGATIVE)
            both = self._where_present(i, self._where_present(j, model.coefficients.field(name, rate)))
            rates[i, j] = self.materials[name] = model.coefficients.material(name, both, NOT_NEGATIVE)
        return rates

    def initial_fields(self, given: Any = None) -> list[InitialField]:
        fields = []
        given = self._solute.initial if given is None else given
        for end, value in self._given("initial concentration", given, 0, list(self.fields)).items():
            name = self._named("initial concentration", end)
            within = self._model.regions.get(end) if isinstance(value, Mapping) else None
            fields += self._start(name, end, self._model.coefficients.field(name, value, within=within))
        return fields

    def add_terms(self, M: Terms, thermal: Terms, start: Mapping[Expr, Expr] | None) -> None:
        """The fluid's content is `M` plus `thermal`. M counts from the fields in `start`, or from zero."""
        self._M = M + thermal
        self._M_at_start = Terms()
        if start:
            own = M.in_rows([len(self._equations.V) + end for end in self.fields])
            self._M_at_start = Terms(
                Term(term.block, ONE, frozen(ufl.replace(as_form([term]), dict(start))))
                for term in own
                if isinstance(term, Term)
            )
        for end in self.fields:
            self._add("M", self._stored(end), end)
            for form in (self.decayed(end), self.exchanged(end), -self.supplied(end)):
                self._add("F", form, end)
        for j in self.networks:
            self._add_network(j)
        for stream in self._carrier.streams:
            self._add_stream(stream)
        for drain in self._equations.outlets.drains:
            if drain.into is not None and drain.network in self.networks:
                self.hold(drain.where, drain.network, ufl.zero(), drain.into)
        for index, absent in self._absent.items():
            space = next(field.space for field in self.split.fields if field.index == index)
            self.boundary_values.append(BoundaryValue(AtNodes(space, 0, absent), index))

    def _fluid(self, end: int, nodal: Expr, factor: Expr | int = 1) -> ufl.Form:
        """The fluid's share φ = porosity + m - m(0), or a compartment's volume, tested with values at the nodes."""
        equations = self._equations
        iterate = self._iterate
        content = self._carrier.content(self._M, end, lambda field: factor * field(nodal))
        others = [index for index, each in enumerate(iterate.fields) if each not in self._unknowns]
        content = ufl.replace(content, {iterate.fields[index]: iterate.lagged[index] for index in others})
        own = factor * self._element.value(nodal)
        content -= tested_with(self._M_at_start.in_rows([len(equations.V) + end]), own)
        if end not in self.networks:
            return content + equations.once(equations.cavities[self._model.pressure_names[end]].volume * own)
        dx = fd.dx(degree=self._degree(self._porosity[end]))
        return content + self._model.geometry.integral(self._porosity[end] * own, dx)

    def _stored(self, end: int, factor: Expr | int = 1) -> ufl.Form:
        """∫ factor·(φ + φ_s) c v, lumped, with the sorbed share φ_s = (retardation - 1)·porosity."""
        c = self.scalar(end, self._iterate.fields).inside
        v = self._tests(end).inside
        form = self._fluid(end, elem_mult(c, v) if c.ufl_shape else c * v, factor)
        if end in self._retardation:
            form += self._lumped(factor * (self._retardation[end] - 1) * self._porosity[end], c, v)
        return form

    def decayed(self, end: int) -> ufl.Form:
        return self._stored(end, self._decay[end]) if end in self._decay else NO_FORM

    def supplied(self, end: int) -> ufl.Form:
        return self._load(self._sources[end], self._tests(end)) if end in self._sources else NO_FORM

    def exchanged(self, end: int) -> ufl.Form:
        """What diffuses to the other networks."""
        total = NO_FORM
        for pair, rate in self._exchange.items():
            if end in pair:
                own, other = (self.scalar(each, self._iterate.fields).inside for each in (end, sum(pair) - end))
                total += self._lumped(rate, own - other, self._tests(end).inside)
        return total

    def _add_network(self, j: int) -> None:
        lagged = self._iterate.lagged
        diffusion = self._porosity[j] * self._diffusivity[j]
        degree = self._degree(self._model.pulled_back(diffusion), differentiated=True)
        if any(j in each for each in self._dispersivity):
            diffusion = self._with_dispersion(j, diffusion)
        D = self._equations.laws.at(self._model.pulled_back(diffusion), lagged)
        c = self.scalar(j, self._iterate.fields)
        self._diffusion[j] = -D * self._element.gradient(c)
        fluxes = self._element.fluxes(j, lagged)
        self._add("F", self._element.advection_diffusion(fluxes, D, c, self._tests(j), degree), j)

    def _with_dispersion(self, j: int, diffusion: Expr) -> Expr:
        """D = porosity·diffusivity + a_T |w| I + (a_L - a_T) w wᵀ/|w| (Bear 1972, section 10.4)."""
        equations = self._equations
        lagged = self._iterate.lagged
        gradient = equations.flow.gradients(lagged[len(equations.V) :])[j]
        speed, along = speed_and_direction(self._model.pushed_forward(self._model.darcy_flux(j, gradient)))
        a_L, a_T = (each.get(j, 0) for each in self._dispersivity)
        identity = fd.Identity(self._model.dim)
        dispersion = speed * (a_T * identity + (a_L - a_T) * fd.outer(along, along))
        return dispersion + (diffusion if diffusion.ufl_shape else diffusion * identity)

    def _upwinded(self, stream: Stream) -> Expr:
        """What a stream takes along at each node, if the fluid from outside is clean."""
        source, target = (
            self._at_nodes(stream, self.scalar(end, self._iterate.fields))
            if end in self.fields
            else 0 * stream.leaving
            for end in (stream.source, stream.target)
        )
        return elem_mult(stream.leaving, source) - elem_mult(stream.entering, target)

    def _add_stream(self, stream: Stream) -> None:
        passed = self._upwinded(stream)
        if stream.target in self.fields:
            self._add(
                "F",
                stream.integral(-dot(passed, self._at_nodes(stream, self._tests(stream.target)))),
                stream.target,
            )
        if (end := stream.source) not in self.fields:
            return
        v = self._at_nodes(stream, self._tests(end))
        if stream.where and len(self.fields[end]) > 1:  # a facet's row only mixes
            passed -= elem_mult(stream.leaving - stream.entering, self.scalar(end, self._iterate.fields).wall)
        self._add("F", stream.integral(dot(passed, v)), end)
        for where, value in self._brought[stream]:
            self._add("F", self._over(stream, -value * dot(stream.entering, v), where), end)

    def passed(self, stream: Stream, where: Sequence[Place] = ()) -> ufl.Form:
        form = self._over(stream, sum(self._upwinded(stream)), where)
        for part, value in self._parts_of(stream, where):
            form -= self._over(stream, value * sum(stream.entering), part)
        return form

    def fault(self) -> Fault | None:
        """Where the fluid's share has fallen to zero at the iterate."""
        model = self._model
        comm = model.mesh.comm
        for end, assemble in self._shares.items():
            field = self.fields[end][0]
            shares = np.where(self._absent.get(field.index, False), np.inf, assemble().dat.data_ro)
            if not on_any_rank(comm, (shares <= 0).any()):
                continue
            name = model.pressure_names[end]
            if end not in self.networks:
                return Fault(f"the volume of the Compartment {name!r} has fallen to zero", "Give it a larger one")
            points = at_nodes(as_lagrange(field.space), model.mesh.coordinates)
            share = f"the fluid's share of {name!r}, its porosity plus its change of content,"
            place = at(least_of(comm, shares, points))
            return Fault(f"{share} has fallen to zero at {place}", "Check the porosity, or lower the load")
        return None

    @cached_property
    def _shares(self) -> dict[int, Any]:
        return {end: get_assembler(self._fluid(end, self._tests(end).inside)).assemble for end in self.fields}
