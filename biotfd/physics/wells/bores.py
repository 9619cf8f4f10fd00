"""The terms of the wells with a radius, in one network. docs/wells.md has the equations.

Their pressures P are one field with a value in each cell. It is zero away from the wells, and the contacts of a
well are tied into one unknown, as under a rigid plate. So the terms are ordinary forms, and a hundred wells have
no more of them than one.

For a well with a limit, that field holds the unknown of `limits.py`, whose meaning changes with the rate and the
limit. So its pressure is a second field, which stays what it is when they jump.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from biotfd.adjoint.annotation import recording
from biotfd.parallel import on_any_rank
from biotfd.physics.additions import Addition, material_forms
from biotfd.physics.equations import Equations
from biotfd.physics.geometry import Revolution, per_cell
from biotfd.physics.places import AtNodes, condition_at
from biotfd.physics.ranges import FINITE, NOT_NEGATIVE, POSITIVE
from biotfd.physics.wells.contacts import Contacts
from biotfd.physics.wells.limits import SLOPE, Limits
from biotfd.physics.wells.well import Well
from biotfd.system.boundary import BoundaryValue, MultiPointConstraint
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import ONE, inputs, is_uniform
from biotfd.system.initial import InitialField
from biotfd.system.system import Field, System
from biotfd.system.terms import Term, Terms


class Bores(Addition):
    """Its expressions hold in the contacts. The `fields` that they take are those of a whole solution."""

    def __init__(self, equations: Equations, network: int, wells: Sequence[Well], start: Sequence[Expr]) -> None:
        """`start` are the networks' initial pressures, at which a law of the mobility shows its anisotropy."""
        self._equations = equations
        self._model = model = equations.model
        self.network = network
        self.wells = wells
        if isinstance(model.geometry, Revolution) or model.mesh.extruded:
            raise ValueError(
                "a Well with a radius cannot be combined with axisymmetric=True or an extruded mesh; let the mesh "
                "end at the bore, and make that wall a Compartment"
            )
        self.contacts = contacts = Contacts(equations.flow, network, wells, start)
        self._refuse_varying_weight()
        self._coordinates = model.mesh.coordinates.dat.data_ro.copy()
        self._row = len(equations.V) + network
        space = contacts.owner.function_space()
        self._held = np.array([well.rate is None for well in wells])
        self._limited = np.array([None not in (well.rate, well.pressure) for well in wells])
        kinds = ["wells", "limited wells"] if self._limited.any() else ["wells"]
        self.fields = [
            Field(index, space, f"{kind} of {model.names[network]}", like=self._row, is_tied=True)
            for index, kind in enumerate(kinds, equations.field_count)
        ]
        self._field = self.fields[0]

        def each(key: str, valid: Any = FINITE) -> Expr:
            given = [(f"the {key} of {well.label}", getattr(well, key)) for well in wells]
            return contacts.by_well(
                [0 if own[1] is None else model.coefficients.number(*own, valid) for own in given]
            )

        self._rate = each("rate")
        self._pressure = each("pressure")
        self._compliance = each("compliance", NOT_NEGATIVE)
        self._is_held = contacts.by_well(self._held.astype(float).tolist())
        self._is_limited = contacts.by_well(self._limited.astype(float).tolist())
        self._limits = Limits(self._is_limited * self._rate, self._pressure, fd.Function(space).assign(1))
        inside = contacts.owner > -0.5
        resistance = contacts.log_radius - fd.ln(fd.conditional(inside, each("radius", POSITIVE), 1)) + each("skin")
        self._resistance = fd.conditional(inside, resistance, 1)
        self._refuse_drained()
        self.check()
        self._warn_of_fitted_anisotropy()
        #: The well index over the mobility (Peaceman 1978).
        self._geometric_index = 2 * np.pi * contacts.length / self._resistance

    def _refuse_drained(self) -> None:
        held = fd.Function(fd.FunctionSpace(self._model.mesh, "CG", 1))
        for drain in self._equations.outlets.drains:
            if drain.network == self.network and not isinstance(drain.where[0], tuple):
                condition_at(held.function_space(), 1, drain.where).apply(held)
        for well in self.contacts.lying_where(held):
            raise ValueError(f"{well.label} lies on a boundary whose pressure is given, so it would have no effect")

    def check(self) -> None:
        """Raise if the cells are too small for a well."""
        values = fd.Function(self._field.space).interpolate(self._resistance).dat.data_ro
        if not on_any_rank(self._model.mesh.comm, not (values > 0).all()):
            return
        for index, well in enumerate(self.wells):
            least = min(self._model.mesh.comm.allgather(values[self.contacts.cells(index)].min(initial=1)))
            if not least > 0:
                raise ValueError(
                    f"the cells at {well.label} are too small for its radius and skin. Make them more than "
                    f"{np.exp(-least):.3g} times as wide; or mesh the bore as a hole, whose wall is a Compartment"
                )

    def _refuse_varying_weight(self) -> None:
        """The weight of the fluid above a contact is taken to be its own times the depth."""
        model = self._model
        weight = model.specific_weights[self.network]
        if (
            model.dim == 3
            and not is_uniform(weight)
            and (model.symbols.among(weight) or self.contacts.varies(weight))
        ):
            raise ValueError(
                "a Well with a radius in 3D cannot be combined with a density or a gravity that is a law, or that "
                "varies along the well"
            )

    def _warn_of_fitted_anisotropy(self) -> None:
        mobility = self._model.stated_mobility[self.network]
        given = inputs(mobility) - self._model.symbols.among(mobility)
        if recording() and mobility.ufl_shape and any(isinstance(each, fd.Function) for each in given):
            warnings.warn(
                "a Well's equivalent radius stays that of the present anisotropy, in gradients and replays too. "
                "If you fit the anisotropy, record the run again near the result",
                stacklevel=5,
            )

    def _well_index(self) -> Expr:
        return self._geometric_index * self.contacts.across(self._model.mobility[self.network])

    def _well_index_at(self, fields: Sequence[Expr]) -> Expr:
        """A law is read halfway between the well's pressure and the cell's, which is exact for an ideal gas."""
        index = self._well_index()
        if among := self._model.symbols.among(index):
            own = self._model.symbols.pressures[self.network]
            halfway = (self._on_line(fields) + self.contacts.at_well(fields[self._row])) / 2
            index = ufl.replace(index, {fd.grad(own): fd.grad(own), own: halfway}) if own in among else index
        return self._equations.laws.at(index, fields)

    def scale_limits(self, iterate: Iterate, start: Sequence[InitialField]) -> None:
        """Set the slope from the well index at the start, since the mobility may depend on the pressures."""
        for each in start:
            if len(self._equations.V) <= each.index < len(self._equations.V) + len(self._model.names):
                iterate.fields[each.index].interpolate(each.expression)
        indices = self.contacts.sums(
            self.contacts.assembled(self._equations.laws.at(self._well_index(), iterate.fields))
        )
        for well, index in zip(self.wells, indices, strict=True):
            if index == 0 and not self._model.symbols.among(self._well_index()):
                raise ValueError(f"{well.label} touches no rock with a mobility")
        self._slopes = SLOPE * np.where(indices > 0, indices, 1)
        self._limits.slope.dat.data_wo[:] = self.contacts.of_owner(self._slopes) + ~self.contacts.cells()

    def units(self) -> dict[str, list[float]]:
        return {self._field.name: self._slopes.tolist()} if self._limited.any() else {}

    def convert(self, state: fd.Function, units: Mapping[str, Sequence[float]]) -> None:
        """The slopes are those of the mobility with which a problem was made, which may have changed since."""
        if slopes := units.get(self._field.name):
            unknown, pressure = (state.subfunctions[field.index].dat.data for field in self.fields)
            unknown += self.contacts.of_owner(self._limited * (slopes / self._slopes - 1)) * (unknown - pressure)

    def _on_line(self, fields: Sequence[Expr]) -> Expr:
        """The pressure that the first field stands for."""
        return self._limits.pressure(fields[self._field.index])

    def pressure(self, fields: Sequence[Expr]) -> Expr:
        first, last = (fields[self.fields[place].index] for place in (0, -1))
        return (1 - self._is_limited) * first + self._is_limited * last

    def inflow(self, fields: Sequence[Expr], lagged: Sequence[Expr] | None = None) -> Expr:
        """What passes from the well into the cell, per time. Laws are read at the `lagged` fields."""
        arm = self.contacts.arm
        if self._model.hyperelasticity:
            arm = arm + fd.as_vector([self.contacts.at_well(each) for each in fields[0]])
        head = fd.dot(self._model.specific_weights[self.network], arm)
        drop = self._on_line(fields) + self._equations.laws.at(head, lagged or fields)
        return self._well_index_at(lagged or fields) * (drop - self.contacts.at_well(fields[self._row]))

    def _pumped(self, fields: Sequence[Expr]) -> Expr:
        return self.contacts.share * (self._rate - self._limits.withheld(fields[self._field.index]))

    def rate(self, fields: Sequence[Expr]) -> Expr:
        """The cell's part of the well's rate."""
        return self._pumped(fields) + self._is_held * self.inflow(fields)

    def initial_fields(self, pressure: Expr, given: Mapping[str, Any]) -> list[InitialField]:
        """At rest beside this pressure of the rock, unless `given` by name."""
        model = self._model
        contacts = self.contacts
        weight = ufl.replace(
            model.specific_weights[self.network], {model.symbols.pressures[self.network]: pressure}
        )
        if not model.symbols.among(weight):
            pressure = pressure - fd.dot(weight, fd.SpatialCoordinate(model.mesh) - contacts.first_point)
        pressure = pressure + self._is_held * (self._pressure - pressure)
        for index, well in enumerate(self.wells):
            if well.name and well.name in given:
                own = model.coefficients.number(f"the initial pressure of {well.label}", given[well.name])
                pressure = fd.conditional(abs(contacts.owner - index) < 0.5, own, pressure)
        starts = (self._limits.unknown(pressure), contacts.cells()), (pressure, contacts.of_owner(self._limited))
        return [
            InitialField("initial_pressure", field.index, value, np.flatnonzero(~cells))
            for field, (value, cells) in zip(self.fields, starts, strict=False)
        ]

    def make_terms(self, iterate: Iterate) -> None:
        fields = iterate.fields
        own = self._field.index
        second = self.fields[-1].index
        tests = {row: fd.TestFunction(fields[row].function_space()) for row in (self._row, own, second)}
        inflow = self.inflow(fields, iterate.lagged)

        def terms(*amounts: tuple[int, Expr]) -> Terms:
            mesh = self._model.mesh
            return Terms(
                Term((row,), ONE, per_cell(mesh, amount), "well")
                for row, amount in amounts
                if not isinstance(amount, Zero)
            )

        share = self.contacts.share
        self.M = terms((own, self._compliance * share * self.pressure(fields) * tests[own]))
        # The second field's row sets this to zero. It stands in the first's too, so that both add up to a balance.
        gap = self._is_limited * self._limits.slope * share * (self._on_line(fields) - fields[second])
        self.F = terms(
            (self._row, -inflow * self.contacts.at_well(tests[self._row])),
            (own, inflow * tests[own]),
            (own, -self._pumped(fields) * tests[own]),
            (own, gap * tests[own]),
            (second, -gap * tests[second]),
        )

        def tested(by: Sequence[fd.Function]) -> ufl.Form:
            """With the differences taken first, so that round-off shows no leak in a sealed body."""
            passed = inflow * (by[own] - self.contacts.at_well(by[self._row])) + gap * (by[own] - by[second])
            return per_cell(self._model.mesh, passed - self._pumped(fields) * by[own])

        self._tested = tested

    @property
    def geometric_inputs(self) -> frozenset:  # type: ignore[override]
        return frozenset([*self.contacts.functions, self._limits.slope])

    def follow_mesh(self) -> None:
        mesh = self._model.mesh
        if on_any_rank(mesh.comm, not np.array_equal(mesh.coordinates.dat.data_ro, self._coordinates)):
            raise ValueError("a Well with a radius cannot follow a mesh that is moved; make the problem anew")

    def added_to(self, system: System) -> System:
        """Its fields join the flow's split."""
        contacts = self.contacts
        space = self._field.space
        given = []
        ties = []
        kinds = (~self._held, self._is_held * self._pressure), (self._limited, 0)
        for field, (free, value) in zip(self.fields, kinds, strict=False):
            given.append(BoundaryValue(AtNodes(space, value, ~contacts.of_owner(free)), field.index))
            ties += [
                MultiPointConstraint(AtNodes(space, 0, contacts.cells(well)), field.index)
                for well in np.flatnonzero(free).tolist()
            ]
        # Under a limit they multiply the solution, and are loads all the same.
        loads = inputs(self._rate, self._pressure) - inputs(self._well_index(), self._compliance) - system.materials
        described = {
            f"the {self._field.name}": self._geometric_index,
            f"the compliance of the {self._field.name}": self._compliance,
        }
        return replace(
            system,
            splits=[
                replace(split, fields=(*split.fields, *self.fields)) if split.name == "flow" else split
                for split in system.splits
            ],
            M=system.M + self.M,
            F=system.F + self.F,
            stated_rate=lambda tests: system.stated_rate(tests) + self._tested(tests),
            boundary_values=[*system.boundary_values, *given],
            constraints=[*system.constraints, *ties],
            stated_loads=system.stated_loads | loads,
            material_forms={
                **(system.material_forms or {}),
                **material_forms(system.mesh, {k: v for k, v in described.items() if not isinstance(v, Zero)}),
            },
        )
