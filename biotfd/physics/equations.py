"""The forms of multiple-network poroelasticity. docs/model.md has the equations."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake import dx
from ufl.classes import Expr

from biotfd.errors import ConvergenceError
from biotfd.facets import on_facets
from biotfd.mesh.tags import Where, boundary_measure
from biotfd.parallel import on_any_rank
from biotfd.physics.additions import Addition
from biotfd.physics.conservative import ConservativeFlow
from biotfd.physics.facet_flow import FacetFlow
from biotfd.physics.flow import ContinuousFlow
from biotfd.physics.geometry import Revolution
from biotfd.physics.laws import Laws
from biotfd.physics.outlets import Drain, Outflow, Outlets
from biotfd.physics.places import AtNodes, Place, condition_at, overlap, places
from biotfd.physics.ranges import NOT_NEGATIVE, check_early
from biotfd.physics.solids.finite_strain import FiniteStrain
from biotfd.physics.solids.small_strain import SmallStrain
from biotfd.problems.translation import shifted
from biotfd.spaces import at_nodes, cellwise
from biotfd.system.boundary import MultiPointConstraint
from biotfd.system.expressions import NO_FORM
from biotfd.system.functional import Functional
from biotfd.system.system import Fault, Physics, stabilization_share
from biotfd.system.terms import NodalLoad, Term, field_terms


@dataclass(frozen=True)
class Cavity:
    """The values of a `Compartment`, as UFL."""

    inflow: Expr
    #: One over the resistance, and the form that averages it.
    leak: Expr
    mean: Callable[[Expr], ufl.Form]
    outlet_pressure: Expr
    initial_pressure: Expr
    volume: Expr | None


class Equations(Physics):
    """The forms a, b, c, d, f, g of a model, to which boundary conditions add their terms.

    Where b and g depend on the solution they hold the model's symbols, which `laws` replaces.

    Attributes:
        additions: What adds to the linear system of these forms, in the order of their fields. Transport is last.
    """

    def __init__(self, flow: ContinuousFlow, degree: int, total_pressure: bool, stabilize_pressure: bool) -> None:
        self.flow = flow
        self.total_pressure = total_pressure
        self.dependent_fields = (1,) if total_pressure else ()
        self.model = model = flow.model
        self.dim = model.dim
        self.coefficients = model.coefficients
        self.network_index = model.network_index
        V = fd.VectorFunctionSpace(model.mesh, "CG", degree)
        self.V = (
            V * fd.FunctionSpace(model.mesh, flow.family, degree - 1 if flow.degree else 0) if total_pressure else V
        )
        self.displacement_space = self.V.sub(0) if total_pressure else V
        self.skeleton = (FiniteStrain if model.hyperelasticity else SmallStrain)(model, self.V)
        self.u = self.skeleton.u
        self.v = self.skeleton.v
        self.p = flow.p
        self.q = flow.q
        self.additions: list[Addition] = [self.skeleton]
        self.laws = Laws(flow, len(self.V), self.stress, self._symbols)
        self.b = NO_FORM
        self.f = NO_FORM
        self.g = NO_FORM
        self._add_flow()
        self.a, through_solid, self.d = self.skeleton.forms(self.p, self.q)
        self.c += through_solid
        if stabilize_pressure:
            self.c += self._lumping_term(degree)

        self.bcs: list[fd.DirichletBC] = []
        #: The right-hand sides that are no integrals, labelled "well" or "plate".
        self.nodal_loads: list[NodalLoad] = []
        self.constraints: list[MultiPointConstraint] = []
        #: Where each component of u is held, and where there are springs of what stiffness.
        self.supports: list[list[Place]] = [[] for _ in range(self.dim)]
        self.springs: list[tuple[list[Place], Expr]] = []
        self.outlets = Outlets(flow, self.laws)
        self.cavities: dict[str, Cavity] = {}
        self._areas: dict[fd.Constant, ufl.Form] = {}
        self.facet_flow = cache(self._new_facet_flow)
        self.initial_stress: Expr = ufl.zero(*[model.geometry.size] * 2)
        self.initial_spring_forces: list[tuple[list[Place], Expr]] = []
        self.initial_pressures: Sequence[Expr] = [ufl.zero()] * len(model.names)

    def _add_flow(self) -> None:
        model = self.model
        geometry = self.model.geometry
        p = self.p
        q = self.q
        self.c = sum(geometry.integral(storage * p[j] * q[j]) for j, storage in enumerate(model.storage))
        for b, g in map(self.flow.darcy, range(len(model.names))):
            self.b = self.b + b
            self.g = self.g + g
        for (i, j), rate in model.exchange.items():
            integral = geometry.integral if j < len(model.names) else self.once
            self.b += integral(rate * (p[i] - p[j]) * (q[i] - q[j]))
        for network, source in model.sources.items():
            self.g += geometry.load(source, q[network])

    @property
    def added_spaces(self) -> list[fd.FunctionSpace]:
        return [field.space for each in self.additions for field in each.fields]

    @property
    def field_count(self) -> int:
        """The index that one more field would have."""
        return len(self.V) + len(self.flow.Q) + len(self.added_spaces)

    def _symbols(self, fields: Sequence[Expr], on_wall: bool) -> dict[Expr, Expr]:
        return {key: value for each in self.additions for key, value in each.symbols(fields, on_wall).items()}

    def once(self, number: Expr) -> ufl.Form:
        """A form whose value is this number, however the mesh lies."""
        return number * self._unit_density * dx(degree=0)

    def mean_over(self, wall: ufl.Measure) -> Callable[[Expr], ufl.Form]:
        integral = self.model.geometry.integral
        area = fd.Constant(1.0)
        self._areas[area] = integral(fd.Constant(1.0), wall)
        self.follow_mesh()
        return lambda value: integral(value / area, wall)

    @property
    def geometric_inputs(self) -> frozenset:  # type: ignore[override]
        return self.flow.geometric_inputs.union(self._areas, *(each.geometric_inputs for each in self.additions))

    @property
    def carried_inputs(self) -> frozenset:  # type: ignore[override]
        return frozenset().union(*(each.carried_inputs for each in self.additions))

    def carry(self, left_over: fd.Cofunction) -> None:
        for each in self.additions:
            each.carry(left_over)

    def discount(self, error: fd.Cofunction, state: fd.Function) -> None:
        for each in self.additions:
            each.discount(error, state)

    def units(self) -> dict[str, list[float]]:
        return {name: numbers for each in self.additions for name, numbers in each.units().items()}

    def convert(self, state: fd.Function, units: Mapping[str, Sequence[float]]) -> None:
        for each in self.additions:
            each.convert(state, units)

    def follow_mesh(self) -> None:
        self.flow.follow_mesh()
        for each in self.additions:
            each.follow_mesh()
        for area, form in self._areas.items():
            area.assign(fd.assemble(form))

    @cached_property
    def _unit_density(self) -> Expr:
        density = 1 / abs(fd.JacobianDeterminant(self.model.mesh))
        return density / fd.Constant(fd.assemble(density * dx(degree=0)))

    def _lumping_term(self, degree: int) -> ufl.Form:
        """Lumped minus consistent mass, weighted so that in 1D the pressure obeys a maximum principle."""
        if self.flow.degree != 1:
            raise ValueError(
                f"pressure_stabilization needs linear pressures, and their degree is {self.flow.degree}"
            )
        model = self.model
        p = self.p
        q = self.q
        share = 1.5 if degree == 1 else 1.0
        mass = sum(storage * p[j] * q[j] for j, storage in enumerate(model.storage))
        modulus = model.elasticity.constrained_modulus(model.dim)
        mass += share * model.weighted_by_alpha(p) * model.weighted_by_alpha(q) / modulus
        if isinstance(model.geometry, Revolution):  # at its vertices, the weight of a cell may be zero
            mass *= cellwise(model.mesh).interpolate(model.geometry.weight)
        return mass * dx(scheme="KMV", degree=1) - mass * dx(degree=2)

    def stabilization(self, transient: bool, weight: Any) -> list[Term]:
        first = len(self.V) if transient else 0
        share = stabilization_share(bool(self.cavities))
        form = self.skeleton.fixed_stress(self.p, self.q, share) if transient else self.skeleton.undrained(weight)
        return shifted(field_terms(form, "biot_stabilization"), first, first)

    def check(self) -> None:
        self.model.check()
        for each in self.additions:
            each.check()

    def fault(self, fields: Collection[int]) -> Fault | None:
        """An inverted cell comes first, since it spoils the laws."""
        skeleton, *others = self.additions
        return (
            skeleton.fault(fields)
            or self.laws.fault()
            or next(filter(None, (e.fault(fields) for e in others)), None)
        )

    def _excess_pressures(self, fields: Sequence[Expr]) -> list[Expr]:
        return [p - p0 for p, p0 in zip(fields[len(self.V) :], self.initial_pressures, strict=False)]

    def _pore_stresses(self, fields: Sequence[Expr]) -> list[Expr]:
        """α·(p - p₀), and the thermal stress."""
        added = [stress for each in self.additions for stress in each.pore_stresses(fields)]
        return [self.model.weighted_by_alpha(self._excess_pressures(fields)), *added]

    def make_consistent(self, state: fd.Function) -> None:
        if self.total_pressure:
            self._project_total_pressure(state)
        for network in range(len(self.model.names)):
            if self.flow.wall_field(network) != network:
                self._initialize_facets(network, state)

    def _initialize_facets(self, network: int, state: fd.Function) -> None:
        pressures = state.subfunctions[len(self.V) :]
        pressures[self.flow.wall_field(network)].interpolate(on_facets(pressures[network], self.model.mesh))
        if pressures[network].dat.norm:
            # They are only a first guess. A law that is out of range gets its message from the stepper.
            with suppress(ConvergenceError):
                self.facet_flow(network).solve(state, keep=True)

    def _new_facet_flow(self, network: int) -> FacetFlow:
        assert isinstance(self.flow, ConservativeFlow)
        drains = [drain for drain in self.outlets.drains if drain.network == network]
        spaces = [*self.V, *self.flow.Q, *self.added_spaces]
        return FacetFlow(self.flow, network, spaces, self.b, self.g, drains, self.laws)

    def _project_total_pressure(self, state: fd.Function) -> None:
        u, xi, *pressures = fields = state.subfunctions
        given = (u, *pressures[: len(self.model.names)], *self.initial_pressures)
        if self.added_spaces or any(isinstance(each, fd.Function) and each.dat.norm for each in given):
            self.skeleton.project_total_pressure(state, sum(self._pore_stresses(fields)))
        else:
            xi.dat.zero()

    def stress(self, fields: Sequence[Expr]) -> Expr:
        added = [stress for each in self.additions for stress in each.stresses(fields)]
        return sum(added, self.elastic_stress(fields))

    def elastic_stress(self, fields: Sequence[Expr]) -> Expr:
        """The total stress without creep and parts."""
        excess = self._excess_pressures(fields)
        shearing = [-deviator * excess[j] for j, deviator in self.model.alpha_deviators.items()]
        elastic = self.skeleton.skeleton_stress(fields, self._pore_stresses(fields))
        return sum([elastic, *shearing], self.initial_stress)

    def outflow(self, where: Any, network: str | None, solute: str | None, heat: bool) -> Functional:
        if solute is not None or heat:
            return self.additions[-1].outflow(places(self.model.mesh, where), network, solute, heat)
        networks = range(len(self.model.names)) if network is None else (self.network_index(network),)
        return self.outlets.total(None if where is None else tuple(places(self.model.mesh, where)), networks)

    def conductance(self, name: str, value: Any, where: Where, network: int) -> Expr:
        check_early(name, value, NOT_NEGATIVE, law=True)
        wall = boundary_measure(self.model.mesh, where)
        given = self.coefficients.called(name, value)
        given = self.model.where_wet(network, self.coefficients.field(name, given))
        return self.coefficients.material(name, given, NOT_NEGATIVE, wall=wall)

    def support(self, where: Any, component: int | None, value: Expr) -> fd.DirichletBC:
        space = self.displacement_space
        at = places(self.model.mesh, where)
        for held in self.supports if component is None else [self.supports[component]]:
            held += at
        return condition_at(space if component is None else space.sub(component), value, at)

    def drain(self, where: Any, network: int, value: Expr, into: int | None = None) -> fd.DirichletBC:
        at = places(self.model.mesh, where)
        self.outlets.drains.append(Drain(at, network, into, self.flow.held(network, value, at)))
        return self.outlets.drains[-1].condition

    def open_wall(self, where: Where, network: int, into: int) -> None:
        """The network's pressure on a wall is that of a compartment."""
        members = self.drain(where, network, ufl.zero(), into)
        self.constraints.append(
            MultiPointConstraint(members, len(self.V) + self.flow.wall_field(network), len(self.V) + into)
        )

    def add_plate(self, where: Where, component: int, force: Expr, unit_force: Callable[[], fd.Cofunction]) -> None:
        """One component of u is the same all over a boundary, which bears a force."""
        self.nodal_loads.append(NodalLoad((0,), force, unit_force, "plate"))
        self.constraints.append(MultiPointConstraint(self.support(where, component, ufl.zero()), 0))

    def add_body_force(self, force: Expr) -> None:
        self.f += self.model.geometry.load(force, self.v)

    def add_traction(self, where: Where, traction: Expr) -> None:
        self.f += self.model.geometry.load(traction, self.v, boundary_measure(self.model.mesh, where))

    def add_springs(self, where: Where, stiffness: Expr) -> None:
        mesh = self.model.mesh
        self.a += self.skeleton.add_springs(boundary_measure(mesh, where), stiffness)
        self.springs.append((places(mesh, where), stiffness))

    def add_outflow(
        self, where: Where, network: int, flux: Expr, conductance: Expr | None = None, into: int | None = None
    ) -> None:
        model = self.model
        p = self.flow.on_wall(self.p)[network]
        q = self.flow.on_wall(self.q)[network]
        ds = boundary_measure(model.mesh, where)
        flux = model.where_wet(network, flux)
        if into is None:
            self.g += model.geometry.load(-flux, q, ds)
        else:
            p = p - self.p[into]
            q = q - self.q[into]
        if conductance is not None:
            self.b += model.geometry.integral(conductance * p * q, ds)
        self.outlets.outflows.append(Outflow(places(model.mesh, where), network, flux, conductance, into))

    def refuse_touching_constraints(self) -> None:
        plates = [each for each in self.constraints if each.master is None]
        walls = [each for each in self.constraints if each.master is not None]
        for ties, others, fault in (
            (plates, self.bcs, "a RigidPlate touches another, or a Displacement that holds its component"),
            (walls, [], "two Compartments with an infinite conductance touch"),
        ):
            for tie in ties:
                for bc in [*others, *(other.members for other in ties if other is not tie)]:
                    if on_any_rank(self.model.mesh.comm, overlap(tie.members, bc)):
                        raise ValueError(fault)

    def implied_conditions(self) -> list[fd.DirichletBC]:
        """No radial motion on the axis, and no pressure in dry rock. These hold over all other conditions."""
        model = self.model
        space = self.displacement_space
        bcs = []
        if isinstance(model.geometry, Revolution):
            bcs.append(
                AtNodes(space.sub(0), 0, at_nodes(space, model.mesh.coordinates)[:, 0] < model.geometry.hair)
            )
        return bcs + [AtNodes(self.flow.space(field), 0, dry) for field, dry in self.flow.dry_nodes.items()]
