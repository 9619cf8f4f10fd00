"""The solutes and the heat of a problem, together."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import firedrake as fd
from ufl.classes import Expr

from biotfd.physics.additions import Addition, material_forms
from biotfd.physics.conservative import ConservativeFlow
from biotfd.physics.equations import Equations
from biotfd.physics.places import Place, places
from biotfd.physics.state import chosen_solute
from biotfd.physics.totals import common_places
from biotfd.physics.transport.carried import Carried
from biotfd.physics.transport.carrier import Carrier
from biotfd.physics.transport.conditions import Concentration, HeatFlux, Influent, Temperature, TransportCondition
from biotfd.physics.transport.elements import HybridElement, VertexElement
from biotfd.physics.transport.heat import CarriedHeat
from biotfd.physics.transport.materials import Heat, Solute
from biotfd.physics.transport.solute import CarriedSolute
from biotfd.physics.transport.streams import Stream
from biotfd.physics.wells.well import Well
from biotfd.physics.wells.wells import Wells
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import inputs
from biotfd.system.functional import Functional
from biotfd.system.initial import InitialField
from biotfd.system.system import Fault, System
from biotfd.system.terms import Terms


class Transport(Addition):
    """Adds their fields and terms to a poroelastic system, and hands each condition to its part.

    Attributes:
        fields: Those that it adds, which follow the flow's.
        M, F: The terms that it adds, once `carry_with` has been called.
    """

    def __init__(
        self,
        equations: Equations,
        solutes: Mapping[str, Solute],
        heat: Heat | None,
        conditions: Sequence[TransportCondition],
        wells: Wells,
    ) -> None:
        model = equations.model
        if model.mesh.extruded and (solutes or heat):
            raise ValueError("solutes and heat cannot be combined with an extruded mesh; use one of hexahedra")
        self._equations = equations
        self._element = (HybridElement if isinstance(equations.flow, ConservativeFlow) else VertexElement)(
            equations
        )
        first = equations.field_count
        self.heat = CarriedHeat(heat, equations, self._element, first) if heat else None
        self.fields = list(self.heat.split.fields) if self.heat else []
        self.solutes: dict[str, CarriedSolute] = {}
        for name, solute in solutes.items():
            self.solutes[name] = CarriedSolute(name, solute, equations, self._element, first + len(self.fields))
            self.fields += self.solutes[name].split.fields
        self._parts: list[Carried] = [*filter(None, [self.heat]), *self.solutes.values()]
        carrying = {j for each in self.solutes.values() for j in each.networks}
        reached = {end for each in self.solutes.values() for end in each.fields}
        carrying |= {drain.network for drain in equations.outlets.drains if drain.into in reached}
        if self.heat and self.heat.fluid_capacity is not None:
            carrying |= set(self.heat.networks)
        self.carrier = Carrier(equations, self._element, sorted(carrying), first + len(self.fields))
        self.fields += self.carrier.fields.values()
        # A sweep takes the heat first, since it loads the others, and the solutes last.
        self._before = [self.heat.split] if self.heat else []
        self._after = [*self.carrier.splits, *(solute.split for solute in self.solutes.values())]
        self.splits = [*self._before, *self._after]
        self._influents = [
            (each, self._brought("an Influent", each, each.solute))
            for each in conditions
            if isinstance(each, Influent)
        ]
        self._wells = wells
        listed = [*(well for well, _ in wells.sources), *(well for each in wells.bores for well in each.wells)]
        self._injected = {id(well): self._brought(well.label, well) for well in listed}
        for condition in conditions:
            self._take(condition)
        self._outflow = cache(lambda part, where, ends: part.outflow(where, ends))

    def symbols(self, fields: Sequence[Expr], on_wall: bool) -> dict[Expr, Expr]:
        model = self._equations.model
        values: dict[Expr, Expr] = {}
        for key, symbol in model.symbols.carried.items():
            part, end = (
                (self.heat, 0) if key == "temperature" else (self.solutes[key[0]], model.names.index(key[1]))
            )
            values |= part.symbols(symbol, end, fields, on_wall)  # type: ignore[union-attr]
        return values

    def pore_stresses(self, fields: Sequence[Expr]) -> list[Expr]:
        return [self.heat.thermal_stress(fields)] if self.heat else []

    def initial_fields(self, temperature: Any = None, concentration: Any = None) -> list[InitialField]:
        """By default those that the `Heat` and the `Solute`s have."""
        if temperature is not None:
            self.needed_heat("a temperature")
        given = {} if concentration is None else self._by_solute(concentration, None, "a concentration")
        fields = self.heat.initial_fields(temperature) if self.heat else []
        return fields + [each for part in self.solutes.values() for each in part.initial_fields(given.get(part))]

    def needed_heat(self, what: str) -> CarriedHeat:
        if not self.heat:
            raise ValueError(f"{what} needs a problem with heat=Heat(...)")
        return self.heat

    def solute(self, name: str | None, what: str) -> CarriedSolute:
        return self.solutes[chosen_solute(self.solutes, name, what)]

    def _by_solute(self, value: Any, name: str | None, what: str) -> dict[CarriedSolute, Any]:
        """A mapping is by solute, unless there is only one and the keys are others."""
        if (
            name is None
            and isinstance(value, Mapping)
            and (len(self.solutes) != 1 or self.solutes.keys() & value.keys())
        ):
            return {self.solute(key, what): own for key, own in value.items()}
        return {self.solute(name, what): value}

    def end_of(self, part: CarriedSolute, network: str | None) -> int:
        """The network or compartment that a user names."""
        names = {self._equations.model.pressure_names[end]: end for end in part.fields}
        if network is None and len(part.networks) == 1:
            return part.networks[0]
        if not isinstance(network, str) or network not in names:
            problem = "network= is needed" if network is None else f"unknown network {network!r}"
            raise ValueError(f"{problem}; the solute {part.label!r} is in: {', '.join(map(repr, names))}")
        return names[network]

    def _take(self, condition: TransportCondition) -> None:
        values = self._equations.coefficients
        if isinstance(condition, Temperature):
            self.needed_heat("a Temperature").hold(
                condition.where, 0, values.field("the Temperature value", condition.value)
            )
        elif isinstance(condition, HeatFlux):
            self.needed_heat("a HeatFlux").conduct(condition.where, condition.value)
        elif isinstance(condition, Concentration):
            part = self.solute(condition.solute, "a Concentration")
            self._equations.network_index(condition.network or self._equations.model.names[0])
            part.hold(
                condition.where,
                self.end_of(part, condition.network),
                values.field("the Concentration value", condition.value),
            )

    def _brought(self, what: str, given: Influent | Well, solute: str | None = None) -> dict[Carried, Expr]:
        values: dict[Carried, Any] = {}
        if given.concentration is not None:
            if isinstance(given, Well) and len(self.solutes) > 1 and not isinstance(given.concentration, Mapping):
                raise ValueError("with several solutes, the concentration of a Well must be a mapping by solute")
            values |= self._by_solute(given.concentration, solute, f"the concentration of {what}")  # type: ignore[arg-type]
        if given.temperature is not None:
            values[heat := self.needed_heat(f"the temperature of {what}")] = given.temperature
            if heat.fluid_capacity is None:
                raise ValueError(f"the temperature of {what} needs a Heat with a fluid_capacity")
        return {
            part: self._equations.coefficients.field(f"the {part.name} of {what}", own)
            for part, own in values.items()
        }

    def _entries(self, influent: Influent) -> list[tuple[Stream, Sequence[Place]]]:
        """The streams by which fluid may enter at its place, each with the part of that place that it has."""
        model = self._equations.model
        streams = self.carrier.streams
        if isinstance(influent.where, str) and influent.where in self._equations.cavities:
            if influent.temperature is not None:
                raise ValueError(f"the Compartment {influent.where!r} has no temperature; give that for its wall")
            end = model.pressure_names.index(influent.where)
            return [(stream, ()) for stream in streams if stream.source == end and stream.target is None]
        where = places(model.mesh, influent.where)
        networks = range(len(model.names)) if influent.network is None else [model.network_index(influent.network)]
        common = [(stream, common_places(model.mesh, stream.where, where)) for stream in streams]
        return [(stream, at) for stream, at in common if at and stream.source in networks]

    def _let_in(self) -> None:
        for influent, values in self._influents:
            for part, value in values.items():
                entries = [(stream, at) for stream, at in self._entries(influent) if stream.source in part.fields]
                # What comes from a compartment has the concentration in there.
                entries = [(stream, at) for stream, at in entries if stream.target is None or part is self.heat]
                if not entries:
                    raise ValueError(
                        f"the Influent at {influent.where!r} can bring no {part.name}: it needs a Pressure, a "
                        "Flux or a Robin condition there, or the name of a Compartment that a solute enters"
                    )
                for stream, at in entries:
                    part.bring(stream, at, value)
        for stream in (each for each in self.carrier.streams if each.well):
            for part, value in self._injected[id(stream.well)].items():
                if stream.source not in part.fields:
                    raise ValueError(f"a Well brings {part.name} into a network that the solute is not in")
                part.bring(stream, (), value)

    def carry_with(
        self,
        system: System,
        start: Sequence[fd.Function] | None,
    ) -> None:
        """Make the terms from those of the poroelastic system. `start` are its initial fields, or None for 0."""
        iterate: Iterate = system.iterate
        self.carrier.make_streams(iterate, self._wells)
        self._let_in()
        for part in self._parts:
            part.bind(iterate, self.carrier)
        if self.heat:
            self.heat.add_terms()
            self.M, self.F = map(Terms, self.heat.coupling())
        for solute in self.solutes.values():
            solute.add_terms(system.M, self.M, dict(zip(iterate.fields, start, strict=True)) if start else None)
        contents, rates = self.carrier.terms(system.M + self.M, system.F)
        self.M += Terms(contents + [term for part in self._parts for term in part.terms("M")])
        self.F += Terms(rates + [term for part in self._parts for term in part.terms("F")])
        self.geometric_inputs = self.carrier.geometric_inputs | inputs(self._element.shapes(on_wall=False))
        self.carried_inputs = frozenset(self.carrier.left_overs.values())

    def added_to(self, system: System) -> System:
        materials = {name: value for part in self._parts for name, value in part.materials.items()}
        symbols = self._equations.model.symbols
        forms = material_forms(
            system.mesh, {name: each for name, each in materials.items() if not symbols.among(each)}
        )
        return replace(
            super().added_to(system),
            splits=[*self._before, *system.splits, *self._after],
            boundary_values=[
                *system.boundary_values,
                *self.carrier.boundary_values,
                *(value for part in self._parts for value in part.boundary_values),
            ],
            constraints=[*system.constraints, *(tie for part in self._parts for tie in part.constraints)],
            # A well's rate multiplies the concentration, and is a load all the same.
            stated_materials=system.materials.union(
                *(term.inputs for term in self.M), *map(inputs, materials.values())
            ),
            material_forms={**(system.material_forms or {}), **forms},
        )

    def follow_mesh(self) -> None:
        self.carrier.follow_mesh()

    def carry(self, left_over: fd.Cofunction) -> None:
        self.carrier.carry(left_over)

    def discount(self, error: fd.Cofunction, state: fd.Function) -> None:
        """An error of the fluid comes with its solute, and changes no concentration: θ δc = δ(θc) - c δθ."""
        for part in self.solutes.values():
            for end, (field, *_) in part.fields.items():
                c = state.subfunctions[field.index].dat.data_ro
                error.subfunctions[field.index].dat.data[:] -= c * self.carrier.at_nodes(error, end)

    def fault(self, fields: Collection[int]) -> Fault | None:
        if self.M is Addition.M:  # the first equilibrium is being sought
            return None
        solved = [each for each in self.solutes.values() if each.split.fields[0].index in fields]
        return next(filter(None, map(CarriedSolute.fault, solved)), None)

    def outflow(self, where: Sequence[Place], network: str | None, solute: str | None, heat: bool) -> Functional:
        if heat and (solute is not None or network is not None):
            raise ValueError("the outflow of heat is that of all networks, and takes neither network nor solute")
        part = self.needed_heat("the outflow of heat") if heat else self.solute(solute, "the outflow of a solute")
        ends = part.networks if network is None else [self.end_of(part, network)]  # type: ignore[arg-type]
        return self._outflow(part, tuple(where), tuple(ends))
