"""The poroelastic problem that users state."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat
from ufl.classes import Expr

from biotfd.adjoint.annotation import as_the_user_set_it, hidden, recording
from biotfd.adjoint.fields import interpolated
from biotfd.adjoint.frozen import with_constants_frozen
from biotfd.adjoint.views import view
from biotfd.errors import integer_between, one_of
from biotfd.mesh.tags import Where, boundary_measure
from biotfd.physics.compartment import Compartment
from biotfd.physics.conditions import Condition
from biotfd.physics.conservative import ConservativeFlow
from biotfd.physics.contents import Contents
from biotfd.physics.equations import Equations
from biotfd.physics.flow import ContinuousFlow
from biotfd.physics.fluxes import BalancedFlux, GradientFlux
from biotfd.physics.materials import Network
from biotfd.physics.model import Model
from biotfd.physics.parts import Part, Parts
from biotfd.physics.prestress import add_initial_stress
from biotfd.physics.reaction import Reactions
from biotfd.physics.solids.creep import Creep
from biotfd.physics.solids.solid import Solid
from biotfd.physics.state import only_pressure
from biotfd.physics.transport.conditions import TransportCondition
from biotfd.physics.transport.materials import Heat, Solute
from biotfd.physics.transport.transport import Transport
from biotfd.physics.wells.well import Well
from biotfd.physics.wells.wells import Wells
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.system.initial import InitialField
from biotfd.system.system import System
from biotfd.system.terms import Terms
from biotfd.vertices import as_lagrange


class BiotProblem(EllipticParabolicProblem):
    """Quasi-static poroelasticity with one or more fluid networks, in any consistent units.

    Args:
        mesh: Any Firedrake mesh.
        solid: The `Solid`.
        networks: One `Network`, or a mapping from names to several.
        exchange: A mapping from pairs of networks, or of compartments, to exchange rates.
        bcs: `Displacement`, `Traction`, `NormalLoad`, `ElasticSupport`, `RigidPlate`, `Pressure`, `Flux`, `Robin`
            and `Compartment` conditions; and `Concentration`, `Temperature`, `HeatFlux` and `Influent`.
        time: The Constant that stands for time in all expressions. Its value is the start time.
        body_force: Force per volume on the mixture, its weight included if that matters.
        gravity: The gravitational acceleration in Darcy's law, a vector.
        wells: Each a `Well`.
        degree: The Lagrange degrees of displacement and pressure.
        formulation: ``"standard"``, or ``"total_pressure"`` for nearly incompressible solids.
        pressure_stabilization: Whether to damp the overshoot of linear pressures at very short steps.
        initial_pressure: An expression, or a mapping by network. Zero by default.
        initial_displacement: An expression, or ``"equilibrium"`` for the one that balances the initial pressure
            and loads. Zero by default, so that a load which is on at the start gives the undrained response.
        initial_stress: The total stress at the start, from which the displacement counts: a tensor, or
            ``"equilibrium"`` for the one that carries the initial loads and pressures.
        axisymmetric: Whether the mesh is turned about its y axis. Forces, rates and volumes are then those of the
            whole body, and stress is 3×3, in the order r, z, θ.
        floating: Whether to solve modulo the rigid motions that the supports leave free. The loads must balance.
        flow: ``"continuous"``, or ``"conservative"`` for a pressure that is constant in each cell, and a flux that
            balances cell by cell.
        solutes: A mapping from names to what the flow carries, each a `Solute`.
        heat: The `Heat`.
        parts: A mapping from names to fields and stresses of your own, each a `Part`.

    Attributes:
        displacement: The displacement, a Function.
        pressures: The pressure Functions, by network.
        compartments: The pressure of each `Compartment`, by name: a Function that ``float`` reads.
        wells: For each `Well` that has a name, its ``pressure`` and its ``rate``, as in ``wells[name].rate``.
    """

    @hidden()
    def __init__(
        self,
        mesh: fd.MeshGeometry,
        solid: Solid,
        networks: Network | Mapping[str, Network],
        *,
        exchange: Mapping[tuple[str, str], Any] | None = None,
        bcs: Sequence[Condition | TransportCondition] | None = (),
        time: fd.Constant | None = None,
        body_force: Any = None,
        gravity: Any = None,
        wells: Sequence[Well] = (),
        degree: tuple[int, int] = (2, 1),
        formulation: str = "standard",
        pressure_stabilization: bool = False,
        initial_pressure: Any = None,
        initial_displacement: Any = None,
        initial_stress: Any = None,
        axisymmetric: bool = False,
        floating: bool = False,
        flow: str = "continuous",
        solutes: Mapping[str, Solute] | None = None,
        heat: Heat | None = None,
        parts: Mapping[str, Part] | None = None,
    ) -> None:
        total_pressure = one_of("formulation", formulation, ("standard", "total_pressure")) == "total_pressure"
        conservative = one_of("flow", flow, ("continuous", "conservative")) == "conservative"
        degree = _checked_degree(degree, total_pressure, conservative)
        if conservative and pressure_stabilization:
            raise ValueError("flow='conservative' cannot be combined with pressure_stabilization, and needs none")
        kinds = (
            "Displacement, Traction, NormalLoad, ElasticSupport, RigidPlate, Pressure, Flux, Robin, Compartment, "
        )
        kinds += "Concentration, Temperature, HeatFlux or Influent"
        conditions = _listed("bcs", bcs, Condition | TransportCondition, kinds)
        solutes = _named("solutes", solutes, Solute)
        parts = _named("parts", parts, Part)
        if not isinstance(heat, Heat | None):
            raise TypeError(f"heat must be a Heat, not {heat!r}")
        wells = _listed("wells", wells, Well, "Well")
        compartments = [each.name for each in conditions if isinstance(each, Compartment)]
        confined = {name: solute.networks for name, solute in solutes.items()}
        shapes = {name: part.space.value_shape for name, part in parts.items() if part.space is not None}
        model = Model(
            mesh, solid, networks, exchange, gravity, compartments, axisymmetric, confined, bool(heat), shapes
        )
        if floating and model.hyperelasticity:
            raise ValueError("floating=True cannot be combined with finite strain; support the body")
        self._model = model
        element = ConservativeFlow(model) if conservative else ContinuousFlow(model, degree[1])
        self.equations = e = Equations(element, degree[0], total_pressure, pressure_stabilization)
        self._flux = (BalancedFlux if conservative else GradientFlux)(self, e)
        self._floating = model.geometry.integral(fd.inner(e.u, e.v)) if floating else None
        if body_force is not None:
            e.add_body_force(model.coefficients.field("body_force", body_force, (model.dim,)))
        for condition in conditions:
            if isinstance(condition, Condition):
                condition.add_to(e)
        e.refuse_touching_constraints()
        self.wells = Wells(self, e, wells, self._initial_pressures(initial_pressure, wells)[0])
        e.additions.append(Contents(e, [each for each in conditions if isinstance(each, Compartment)]))
        if len(solid.relaxation):
            e.additions.append(Creep(e.skeleton, e.displacement_space.collapse(), e.field_count))
        e.additions.append(own := Parts(parts, e))
        self._parts = own
        self.transport = Transport(
            e, solutes, heat, [each for each in conditions if not isinstance(each, Condition)], self.wells
        )
        e.additions.append(self.transport)
        _refuse_shared_names(e)
        self._views: dict[str, fd.Function] = {}

        super().__init__(e.a, e.b, e.c, e.d, e.f, e.g, bcs=e.bcs + e.implied_conditions(), time=time)
        names = ["displacement", *(["total_pressure"] if total_pressure else []), *element.names]
        names += [field.name for each in e.additions for field in each.fields]
        for field, name in zip(self.solution.subfunctions, names, strict=True):
            field.rename(name)
        self.current.on_update = self._flux.follow
        self._show_added_fields()
        self.displacement = self.fields["displacement"]
        self.pressures = {name: self.fields[name] for name in model.names}
        self.compartments = {name: self.fields[name] for name in compartments}
        if initial_stress is not None:
            add_initial_stress(
                self,
                e,
                initial_stress,
                self._initial_fields(None, initial_pressure) + self.transport.initial_fields(),
            )
        iterate = self._iterate.lagged
        self.b, self.g = (e.laws.form_at(form, iterate) for form in (self.b, self.g))
        e.laws.check_at(iterate)
        for addition in e.additions:
            addition.make_terms(self._iterate)
        for bores in self.wells.bores:
            bores.scale_limits(self._iterate, self._initial_fields(None, initial_pressure))
        if initial_pressure is None and (
            compartments or self.wells.bores or model.contents or initial_stress is not None
        ):
            initial_pressure = 0
        at_rest = initial_displacement is None and initial_pressure is None
        self._initialize(initial_displacement, 0 if at_rest and self._views else initial_pressure)
        for addition in e.additions:
            addition.start_from(self.solution)
        if self.transport.fields:
            self.transport.carry_with(self.system(), None if at_rest else self.solution.subfunctions)
            self._adopt_time_of_series()

    def _more_spaces(self) -> list[fd.FunctionSpace]:
        return self.equations.added_spaces

    def _show_added_fields(self) -> None:
        """Make the Functions that users read, and fix T₀."""
        for field in [*self._parts.fields, *self.transport.fields]:
            if field.is_timed and not field.is_multiplier:
                self._views[field.name] = view(self.solution, as_lagrange(field.space), field.index, field.name)
        self.current.views = [*self.current.views, *self._views.values()]
        if heat := self.transport.heat:
            start = interpolated(self.system(), heat.initial_fields(heat.initial))
            with as_the_user_set_it():
                for reference, field in zip(heat.reference, heat.split.fields, strict=True):
                    reference.assign(start.subfunctions[field.index])

    @property
    def fields(self) -> dict[str, fd.Function]:
        """The displacement, all pressures, the fields of parts, the temperature and all concentrations, by name."""
        own = list(super().fields.items())[: len(self.equations.V) + len(self._model.pressure_names)]
        return dict(own) | self._views

    @property
    def temperature(self) -> fd.Function:
        """The temperature, if the problem has a `Heat`."""
        if not self.transport.heat:
            raise AttributeError("a temperature needs a problem with heat=Heat(...)")
        return self._views["temperature"]

    def concentration(self, solute: str | None = None, network: str | None = None) -> fd.Function:
        """The concentration of a `Solute`.

        Args:
            solute: Its name, if there are several.
            network: The name of the network, if it is in several; or that of a `Compartment`.
        """
        part = self.transport.solute(solute, "a concentration")
        return self._views[part.fields[self.transport.end_of(part, network)][0].name]

    def set_state(  # type: ignore[override]
        self, u: Any = None, p: Any = None, *, temperature: Any = None, concentration: Any = None
    ) -> None:
        """Set the fields from expressions. A solid that creeps has then relaxed, and parts are as at the start.

        A running stepper takes the result as a new initial state, at the time you set with it, if any.

        Args:
            u: An expression, or None for zero. ``"equilibrium"`` balances the other fields and the present loads.
            p: An expression or a mapping by network, or None for zero.
            temperature: An expression, or None for the initial one.
            concentration: What `Solute` takes as `initial`, or that by solute. None is the initial one.
        """
        if u is None and p is None and not (temperature is None and concentration is None):
            raise ValueError(
                "set_state sets all fields, so give u or p too. To change one and keep the others, use "
                "problem.temperature.interpolate(...) or problem.concentration().interpolate(...)"
            )
        with hidden():
            carried = self.transport.initial_fields(temperature, concentration) + self._parts.initial_fields()
        self._set_state(u, p, carried)

    @property
    def pressure(self) -> fd.Function:
        """The pressure, if there is only one network."""
        return only_pressure(self.pressures)

    def stress(self, *, effective: bool = False) -> Expr:
        """The total stress, or the effective stress of the skeleton, as UFL. Tension is positive.

        At finite strain it is Cauchy's.

        Args:
            effective: Whether to leave out the part that the pore pressures bear.
        """
        total = self.equations.stress(self.solution.subfunctions)
        return total + self._model.pore_stress(self.pressures.values()) if effective else total

    def deformation_gradient(self) -> Expr:
        """F = I + ∇u, as UFL. It is 3×3 in any dimension, and its determinant is the ratio of the volumes."""
        return self._model.geometry.deformation_gradient(self.displacement)

    def darcy_flux(self, network: str | None = None) -> Expr:
        """The Darcy flux of a network, as UFL that follows the steps. It counts per undeformed area.

        Under ``flow="conservative"`` its normal component is continuous. After assigning to fields or values
        yourself, call this again.

        Args:
            network: The name of the network, if there are several.
        """
        return self._flux.of(self._model.network_index(network), follow=True)

    def boundary_flux(self, where: Where, network: str | None = None) -> float:
        """The fluid volume per time that leaves through a boundary: the integral of the Darcy flux there.

        Args:
            where: A boundary's tag or name, a sequence of them, or ``"on_boundary"``.
            network: The name of the network, if there are several.
        """
        flux = fd.dot(self._flux.of(self._model.network_index(network)), fd.FacetNormal(self.mesh))
        with self.as_solved():
            form = self._model.geometry.integral(flux, self.ds(where))
            return _number(fd.assemble(with_constants_frozen(form) if recording() else form))

    def volume_change(self) -> float:
        """The growth of the body's volume, ∫ div u; at finite strain, ∫ (det F - 1)."""
        return _number(fd.assemble(self.equations.skeleton.volume_change(self.displacement)))

    def reaction(self, where: Where | tuple[float, ...]) -> np.ndarray:
        """The total force that the supports there put on the body: displacements, plates and springs.

        It comes from the residual, so the reactions and the loads balance.

        Args:
            where: A boundary's tag or name, a sequence of them, or the point of a `Displacement`.
        """
        with self.as_solved():
            return self._reactions.at(where)

    @cached_property
    def _reactions(self) -> Reactions:
        return Reactions(self, self.equations)

    def ds(self, where: Where) -> ufl.Measure:
        """The surface measure on a boundary, for integrals of one's own. It holds no factor 2πr.

        Args:
            where: A boundary's tag or name, a sequence of them, or ``"on_boundary"``.
        """
        return boundary_measure(self.mesh, where)

    def _statement(self) -> list[Any]:
        added = [terms for each in self.equations.additions for terms in (each.M, each.F)]
        return [*super()._statement(), *self.equations.nodal_loads, *added]

    def _new_system(self) -> System:
        system = super()._new_system()
        e = self.equations
        F = system.F - Terms(e.nodal_loads)
        system = dataclasses.replace(system, F=F, constraints=e.constraints, physics=e, floating=self._floating)
        skeleton, *others, transport = e.additions
        # The terms of the last two multiply loads by the solution. Each notes the materials of the system
        # before it, so that those loads do not pass for materials.
        return reduce(lambda whole, each: each.added_to(whole), [*others, skeleton, transport], system)

    def _multipliers(self, a: Terms) -> list[int]:
        return list(self.equations.dependent_fields)

    def _initial_pressures(self, p: Any, wells: Sequence[Well]) -> tuple[list[Expr], dict[str, Any]]:
        """Those of the networks and then of the compartments; and those that are given for wells, by name."""
        model = self._model
        cavities = self.equations.cavities
        count = len(model.names)
        in_wells = {}
        if isinstance(p, Mapping):
            named = [well.name for well in wells if well.name and well.radius is not None]
            if in_wells := {name: value for name, value in p.items() if name in named}:
                p = {name: value for name, value in p.items() if name not in named} or None
            known = [*model.pressure_names, *getattr(model.mesh, "region_names", {})]
            for name in (name for name in p or () if named and isinstance(name, str) and name not in known):
                raise ValueError(f"initial_pressure is given for {name!r}, which is none of {[*named, *known]}")
        Q = self.equations.flow.Q
        if len(Q) > count and getattr(p, "ufl_shape", None) == Q.value_shape:  # another problem's p, say
            numbers = [p[count + j] for j in range(len(cavities))]
            p = dict(zip(model.names, p, strict=False))
        else:
            given = p if isinstance(p, Mapping) else {}
            numbers = [
                model.coefficients.number(name, given.get(name, each.initial_pressure))
                for name, each in cavities.items()
            ]
            if cavities and given:
                p = {name: value for name, value in given.items() if name not in cavities}
        return [*model.per_network("initial_pressure", p), *numbers], in_wells

    def _initial_fields(self, u: Any, p: Any) -> list[InitialField]:
        model = self._model
        fields = []
        if u is not None:
            name = "initial_displacement"
            fields.append(InitialField(name, 0, model.coefficients.field(name, u, (model.dim,))))
        pressures, in_wells = self._initial_pressures(p, [well for each in self.wells.bores for well in each.wells])
        for index, value in enumerate(pressures):
            dry = np.flatnonzero(self.equations.flow.dry_nodes.get(index, []))
            fields.append(InitialField("initial_pressure", len(self.equations.V) + index, value, dry))
            for bores in (each for each in self.wells.bores if each.network == index):
                fields += bores.initial_fields(value, in_wells)
        return fields


def _number(value: float) -> float:
    """float() would take it off the tape."""
    return value if isinstance(value, AdjFloat) else float(value)


def _checked_degree(degree: Any, total_pressure: bool, conservative: bool) -> tuple[int, int]:
    if isinstance(degree, Integral | str) or not isinstance(degree, Sequence) or len(degree) != 2:
        raise ValueError(f"degree must be a pair for displacement and pressure, such as (2, 1), not {degree!r}")
    name = "the degree of the displacement" + (" under formulation='total_pressure'" if total_pressure else "")
    of_displacement = integer_between(name, degree[0], 2 if total_pressure else 1, 20)
    if conservative:
        name = "the degree of the pressure under flow='conservative', which is of lowest order,"
        return of_displacement, integer_between(name, degree[1], 0, 1)
    return of_displacement, integer_between("the degree of the pressure", degree[1], 1, 20)


def _named(keyword: str, given: Any, kind: type) -> Mapping[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        name and isinstance(name, str) and isinstance(each, kind) for name, each in given.items()
    ):
        raise TypeError(f"{keyword} must be a mapping from names to {kind.__name__}s, not {given!r}")
    return given


def _refuse_shared_names(equations: Equations) -> None:
    additions = equations.additions
    splits = ["flow", "mechanics", *(split.name for each in additions for split in each.splits)]
    fields = ["displacement", "total_pressure", *equations.flow.names]
    fields += [field.name for each in additions for field in each.fields]
    for kind, taken in (("split", splits), ("field", fields)):
        for name in (name for name in taken if taken.count(name) > 1):
            raise ValueError(
                f"a part, a solute or a network needs another name: there would be two of the {kind} {name!r}"
            )


def _listed(name: str, items: Any, kind: Any, kinds: str) -> list:
    listed = list(items) if isinstance(items, list | tuple) else [] if items is None else [items]
    for item in listed:
        if not isinstance(item, kind):
            raise TypeError(f"{name} must hold {kinds} objects, not {item!r}")
    return listed
