"""The heat's row, and its terms in those of the solid and the fluid. docs/transport.md has the equations."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake import dot, elem_mult
from ufl.classes import Expr

from biotfd.mesh.tags import boundary_measure
from biotfd.physics.equations import Equations
from biotfd.physics.places import Place, facet_measure, places
from biotfd.physics.ranges import FINITE, NOT_NEGATIVE, POSITIVE, is_zero
from biotfd.physics.totals import common_places
from biotfd.physics.transport.carried import Carried
from biotfd.physics.transport.elements import Flux, Scalar, VertexElement
from biotfd.physics.transport.materials import Heat
from biotfd.physics.transport.streams import Stream
from biotfd.system.expressions import NO_FORM, ONE
from biotfd.system.functional import Functional
from biotfd.system.initial import InitialField
from biotfd.system.terms import Term, with_own_quadrature


class CarriedHeat(Carried):
    """One temperature T, which all networks share.

    Attributes:
        reference: The Functions of T₀, one for each of its fields.
        fluid_capacity: That coefficient, or None if the flow carries no heat.
    """

    def __init__(self, heat: Heat, equations: Equations, element: VertexElement, first: int) -> None:
        super().__init__("heat", equations, element, first)
        model = equations.model
        values = model.coefficients
        self.initial = heat.initial
        self.networks = list(range(len(model.names)))
        self.fields = dict.fromkeys(self.networks, self._new_fields("temperature", element.spaces))
        self.reference = [fd.Function(space) for space in element.spaces]
        self._T0 = Scalar(self.reference[0], self.reference[-1])

        def material(key: str, value: Any, valid: Any, **options: Any) -> Expr:
            self.materials[f"the {key} of the heat"] = result = values.material(
                f"the {key} of the heat", value, valid, **options
            )
            return result

        conductivity = values.called("conductivity", heat.conductivity)
        self._conductivity = model.pulled_back(material("conductivity", conductivity, NOT_NEGATIVE, tensor=True))
        self._capacity = material("capacity", heat.capacity, POSITIVE)
        self.fluid_capacity = None
        if not is_zero(heat.fluid_capacity):
            self.fluid_capacity = material("fluid_capacity", heat.fluid_capacity, NOT_NEGATIVE)
        #: The stress per degree, C : a I. For an isotropic solid it is the scalar 3 K a, with the bulk modulus K.
        self._stress = None
        if not is_zero(heat.solid_expansion):
            if model.hyperelasticity and model.hyperelasticity.lmbda is None:
                raise ValueError("a solid_expansion cannot be combined with a solid from_energy")
            modulus = model.elasticity.thermal_modulus(model.geometry.size)
            self._stress = modulus * material("solid_expansion", heat.solid_expansion, FINITE)
        self._expelled = {
            j: material(f"pore_expansion in {model.names[j]!r}", value, FINITE, within=model.wet.get(j))
            for j, value in model.by_network("pore_expansion", heat.pore_expansion, self.networks, 0).items()
            if not is_zero(value)
        }
        self._source = None if heat.source is None else values.load("the source of the heat", heat.source)
        self._conducted: list[tuple[list[Place], Expr]] = []
        self.materials["the initial temperature"] = element.value(self.reference[0])

    def initial_fields(self, given: Any = None) -> list[InitialField]:
        """By default T₀, as it was when the problem was made."""
        name = "the initial temperature"
        if given is None:
            return [
                InitialField(name, field.index, T0)
                for field, T0 in zip(self.fields[0], self.reference, strict=True)
            ]
        return self._start(name, 0, self._model.coefficients.field(name, given))

    def conduct(self, where: Any, value: Any) -> None:
        wall = boundary_measure(self._model.mesh, where)
        flux = self._model.coefficients.load("the HeatFlux value", value, wall=wall)
        self._conducted.append((places(self._model.mesh, where), flux))

    def warming(self, fields: Sequence[Expr]) -> Expr:
        """T - T₀ in the cells."""
        return self._element.value(self.scalar(0, fields).inside - self._T0.inside)

    def thermal_stress(self, fields: Sequence[Expr]) -> Expr:
        """It pushes like a pore pressure."""
        return ufl.zero() if self._stress is None else self._stress * self.warming(fields)

    def coupling(self) -> tuple[list[Term], list[Term]]:
        """What T adds to the content of the fluid, and to the rows of the solid."""
        equations = self._equations
        model = self._model
        fields = self._iterate.fields
        stress = self.thermal_stress(fields)
        gains = {j: -expansion * self.warming(fields) for j, expansion in self._expelled.items()}

        forces = {} if self._stress is None else equations.skeleton.pushed_by(stress, fields)
        if self._stress is not None and equations.total_pressure:  # ξ = λ div u - α·p - 3 K a (T - T₀)
            lmbda = equations.skeleton.lmbda
            gains = {j: gains.get(j, 0) + alpha * stress / lmbda for j, alpha in enumerate(model.alpha)}
        contents = {
            row: model.geometry.integral(gains[j] * fd.TestFunction(fields[row].function_space()))
            for j, row in ((j, len(equations.V) + j) for j in gains)
        }

        def terms(forms: dict[int, ufl.Form]) -> list[Term]:
            return [Term((row,), ONE, with_own_quadrature(form), "expansion") for row, form in forms.items()]

        return terms(contents), terms(forces)

    def _fluxes(self) -> list[Flux]:
        """Those of all networks, times the fluid's capacity."""
        if self.fluid_capacity is None:
            return []
        fluxes = [flux for j in self.networks for flux in self._element.fluxes(j, self._iterate.lagged)]
        return [Flux(self.fluid_capacity * w, degree) for w, degree in fluxes]

    def _transported(self, conductivity: Expr, T: Scalar, v: Scalar, degree: int) -> ufl.Form:
        """fluid_capacity·w·∇T - div(conductivity ∇T)."""
        fluxes = self._fluxes()
        in_divergence_form = self._element.advection_diffusion(fluxes, conductivity, T, v, degree)
        return in_divergence_form - self._element.divergence(fluxes, T, v)

    def add_terms(self) -> None:
        element = self._element
        T = self.scalar(0, self._iterate.fields)
        v = self._tests(0)
        conductivity = self._equations.laws.at(self._conductivity, self._iterate.lagged)
        degree = self._degree(self._conductivity, differentiated=True)
        self._diffusion[0] = -conductivity * element.gradient(T)
        self._add("M", self._lumped(self._capacity, T.inside - self._T0.inside, v.inside), 0)
        self._add("F", self._transported(conductivity, T, v, degree), 0)
        self._add("F", -self.supplied(), 0)
        self._add("F", self.conducted(None), 0)
        for stream in self._carrier.streams:
            self._add("F", self._mixing(stream, self._at_nodes(stream, v)), 0)

    def supplied(self) -> ufl.Form:
        return NO_FORM if self._source is None else self._load(self._source, self._tests(0))

    def conducted(self, where: Sequence[Place] | None) -> ufl.Form:
        """What the HeatFlux conditions take, at some places or at all."""
        mesh = self._model.mesh
        total = NO_FORM
        for own, flux in self._conducted:
            if common := own if where is None else common_places(mesh, own, where):
                total += self._load(flux, self._tests(0), facet_measure(mesh, common))
        return total

    def _mixing(self, stream: Stream, v: Expr, where: Sequence[Place] = ()) -> ufl.Form:
        """fluid_capacity·|rate|·(T - T_in), for the fluid that enters at a given temperature."""
        T = self._at_nodes(stream, self.scalar(0, self._iterate.fields))
        total = NO_FORM
        for part, value in self._parts_of(stream, where):
            drop = dot(stream.entering, elem_mult(T, v)) - value * dot(stream.entering, v)
            total += self._over(stream, self.fluid_capacity * drop, part)
        return total

    def passed(self, stream: Stream, where: Sequence[Place] = ()) -> ufl.Form:
        """It counts from T₀."""
        if self.fluid_capacity is None or stream.source not in self.fields:
            return NO_FORM
        T, T0 = (self._at_nodes(stream, each) for each in (self.scalar(0, self._iterate.fields), self._T0))
        carried = self._over(stream, self.fluid_capacity * dot(stream.leaving - stream.entering, T - T0), where)
        return carried + self._mixing(stream, fd.as_vector([1] * len(T)), where)

    def outflow(self, where: Sequence[Place], ends: Sequence[int]) -> Functional:
        conducted = self.conducted(where)
        ones = fd.Function(self.fields[0][-1].space)
        ones.dat.data_wo[:] = 1
        return super().outflow(where, ends) + Functional(
            densities=() if conducted.empty() else ((conducted, ones),)
        )

    def along_reference(self) -> ufl.Form:
        """∫ fluid_capacity·w·∇T₀, as the scheme has it."""
        ones = Scalar(*(self._element.interpolable(ONE, self.fields[0][at].space) for at in (0, -1)))
        return self._transported(ONE, self._T0, ones, 0) if self.fluid_capacity is not None else NO_FORM
