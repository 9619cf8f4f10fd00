"""The poroelastic problem that users state."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.errors import integer_between, one_of
from biotfd.forms.definition import Forms, PointSource
from biotfd.forms.expressions import as_field, is_uniform
from biotfd.mesh.tags import Where, boundary_measure
from biotfd.physics.conditions import Condition
from biotfd.physics.equations import Equations
from biotfd.physics.materials import Network, Solid, Well
from biotfd.physics.model import Model
from biotfd.points import locate
from biotfd.problem import EllipticParabolicProblem, interpolated


class BiotProblem(EllipticParabolicProblem):
    """Quasi-static poroelasticity with one or more fluid networks, in any consistent units.

    Args:
        mesh: Any Firedrake mesh.
        solid: The `Solid`.
        networks: One `Network`, or a mapping from names to several.
        exchange: A mapping from pairs of network names to exchange rates.
        bcs: `Displacement`, `Traction`, `ElasticSupport`, `Pressure`, `Flux` and `Robin` conditions.
        time: The Constant that stands for time in all expressions. Its value is the start time.
        body_force: Force per volume on the mixture, its weight included if that matters.
        gravity: The gravitational acceleration in Darcy's law, a vector.
        wells: `Well` point sources.
        degree: The Lagrange degrees of displacement and pressure.
        formulation: ``"standard"``, or ``"total_pressure"`` for nearly incompressible solids.
        pressure_stabilization: Whether to damp the overshoot of linear pressures at very short steps.
        initial_pressure: An expression, or a mapping by network. Zero by default.
        initial_displacement: An expression, or ``"equilibrium"`` for the one that balances the initial pressure
            and loads. Zero by default, so that a load which is on at the start gives the undrained response.

    Attributes:
        displacement: The displacement, a Function.
        pressures: The pressure Functions, by network.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        solid: Solid,
        networks: Network | Mapping[str, Network],
        *,
        exchange: Mapping[tuple[str, str], Any] | None = None,
        bcs: Sequence[Condition] | None = (),
        time: fd.Constant | None = None,
        body_force: Any = None,
        gravity: Any = None,
        wells: Sequence[Well] = (),
        degree: tuple[int, int] = (2, 1),
        formulation: str = "standard",
        pressure_stabilization: bool = False,
        initial_pressure: Any = None,
        initial_displacement: Any = None,
    ) -> None:
        total_pressure = one_of("formulation", formulation, ("standard", "total_pressure")) == "total_pressure"
        degree = _checked_degree(degree, total_pressure)
        self._model = model = Model(mesh, solid, networks, exchange, gravity)
        self.equations = equations = Equations(model, degree, total_pressure, pressure_stabilization)
        if body_force is not None:
            equations.add_body_force(model.coefficients.field("body_force", body_force, (model.dim,)))
        for condition in _listed(
            "bcs", bcs, Condition, "Displacement, Traction, ElasticSupport, Pressure, Flux or Robin"
        ):
            condition.add_to(equations)
        self._wells = [self._point_source(well) for well in _listed("wells", wells, Well, "Well")]

        e = equations
        super().__init__(e.a, e.b, e.c, e.d, e.f, e.g, bcs=e.bcs, time=time)
        names = ["displacement", *["total_pressure"] * total_pressure, *model.names]
        for field, name in zip(self.solution.subfunctions, names, strict=True):
            field.rename(name)
        self.displacement = self.fields["displacement"]
        self.pressures = {name: self.fields[name] for name in model.names}
        self._initialize(initial_displacement, initial_pressure)

    @property
    def pressure(self) -> fd.Function:
        """The pressure, if there is only one network."""
        if len(self.pressures) > 1:
            raise AttributeError(
                f"there are several networks; use pressures[name] with one of {list(self.pressures)}"
            )
        return next(iter(self.pressures.values()))

    def stress(self, *, effective: bool = False) -> Expr:
        """The total stress, or the effective stress of the skeleton, as UFL. Tension is positive."""
        model, identity = self._model, fd.Identity(self._model.dim)
        pore_pressure = model.blend(self.pressures.values()) * identity
        if self.equations.total_pressure:  # λ div u would amplify the error of u by λ
            total = 2 * model.mu * fd.sym(fd.grad(self.displacement)) + self.fields["total_pressure"] * identity
        else:
            total = model.effective_stress(self.displacement) - pore_pressure
        return total + pore_pressure if effective else total

    def darcy_flux(self, network: str | None = None) -> Expr:
        """The Darcy flux of a network, as UFL."""
        index = self._model.network_index(network)
        return self._model.darcy_flux(index, self.pressures[self._model.names[index]])

    def boundary_flux(self, where: Where, network: str | None = None) -> float:
        """The fluid volume per time that leaves through a boundary, from the pressure gradient there."""
        return float(fd.assemble(fd.dot(self.darcy_flux(network), fd.FacetNormal(self.mesh)) * self.ds(where)))

    def volume_change(self) -> float:
        """The growth of the body's volume, ∫ div u."""
        return float(fd.assemble(fd.div(self.displacement) * fd.dx))

    def ds(self, where: Where) -> ufl.Measure:
        """The surface measure on a boundary, for integrals of one's own."""
        return boundary_measure(self.mesh, where)

    def forms(self) -> Forms:
        """:meta private:"""
        return dataclasses.replace(super().forms(), point_sources=self._wells, physics=self.equations)

    def _point_source(self, well: Well) -> PointSource:
        index, rate = self._model.network_index(well.network), as_field("the rate of a Well", well.rate, ())
        if not is_uniform(rate):
            raise ValueError("the rate of a Well may depend on time and on Constants, but not on position")
        locate(self._model.mesh, {"a Well": well.point})
        return PointSource(index, expand_derivatives(rate), well.point)

    def _interpolate(self, u: Any, p: Any) -> None:
        model = self._model
        u = None if u is None else model.coefficients.field("initial_displacement", u, (model.dim,))
        fields = {"displacement": interpolated("initial_displacement", u, self.displacement)}
        for (name, field), value in zip(
            self.pressures.items(), model.per_network("initial_pressure", p), strict=True
        ):
            fields[name] = interpolated("initial_pressure", value, field)
        for name, value in fields.items():
            self.fields[name].assign(value)
        self.equations.reconcile(self.solution)


def _checked_degree(degree: Any, total_pressure: bool) -> tuple[int, int]:
    if isinstance(degree, Integral | str) or not isinstance(degree, Sequence) or len(degree) != 2:
        raise ValueError(f"degree must be a pair for displacement and pressure, such as (2, 1), not {degree!r}")
    name = "the degree of the displacement" + (" under formulation='total_pressure'" if total_pressure else "")
    return integer_between(name, degree[0], 1 + total_pressure, 20), integer_between(
        "the degree of the pressure", degree[1], 1, 20
    )


def _listed(name: str, items: Any, kind: type, kinds: str) -> list:
    listed = list(items) if isinstance(items, list | tuple) else [] if items is None else [items]
    for item in listed:
        if not isinstance(item, kind):
            raise TypeError(f"{name} must hold {kinds} objects, not {item!r}")
    return listed
