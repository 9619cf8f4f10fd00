"""Creep: a generalised Maxwell solid, whose shear stress fades in several times."""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.physics.additions import Addition, material_forms
from biotfd.physics.solids.small_strain import SmallStrain
from biotfd.spaces import cellwise, scalar_element
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import is_uniform
from biotfd.system.local import local_terms
from biotfd.system.system import Field, Split, System
from biotfd.system.terms import Terms, field_terms, with_own_quadrature


class Creep(Addition):
    """The stress Σ 2μ_i (dev ε - ε_i), with τ_i dε_i/dt = dev ε - ε_i (Simo and Hughes 1998, chapter 10).

    While τ_i is constant in a cell, dev ε - ε_i is the deviatoric strain of a displacement y_i there, which obeys
    d/dt (y_i - u) + y_i/τ_i = 0 node by node. So y_i is a local field, and has far fewer unknowns than a strain.
    It is continuous like u if τ_i is uniform, and zero in a solid that has relaxed.
    """

    def __init__(self, skeleton: SmallStrain, space: WithGeometry, first: int) -> None:
        """`space` is that of the displacement, and `first` the index of its first field."""
        self._skeleton = skeleton
        self._model = model = skeleton.model
        if model.hyperelasticity:
            raise ValueError(
                "relaxation cannot be combined with finite strain; use Solid(lmbda, mu, relaxation=...)"
            )
        self._moduli: list[Expr] = []
        self._materials: dict[str, Expr] = {}
        self.fields = []
        for index, both in enumerate(model.solid.relaxing_values()):
            mu, tau = (self._materials.setdefault(each[0], model.coefficients.material(*each)) for each in both)
            self._moduli.append(mu)
            own = space if is_uniform(tau) else _broken(space)
            time = tau if is_uniform(tau) else fd.cell_avg(tau)
            self.fields.append(Field(first + index, own, f"relaxation {index}", like=0, decay_time=time))
        self.splits = [Split("relaxation", tuple(self.fields), is_transient=True, has_energy=True)]

    def _per_modulus(self, fields: Sequence[Expr]) -> list[tuple[Expr, Expr]]:
        """Each modulus, and the stress of a unit of it. The deviator is that of three dimensions."""
        geometry = self._model.geometry
        identity = fd.Identity(geometry.size)
        return [
            (mu, 2 * geometry.strain(fields[field.index]) - 2 / 3 * geometry.div(fields[field.index]) * identity)
            for mu, field in zip(self._moduli, self.fields, strict=True)
        ]

    def stresses(self, fields: Sequence[Expr]) -> list[Expr]:
        return [mu * stress for mu, stress in self._per_modulus(fields)]

    def make_terms(self, iterate: Iterate) -> None:
        forces: list = []
        for mu, stress in self._per_modulus(iterate.fields):
            # As a factor, a uniform modulus lets all times share one matrix.
            factor, stress = (mu, stress) if is_uniform(mu) else (1, mu * stress)
            form = with_own_quadrature(self._skeleton.force_of(stress, iterate.fields))
            forces += Terms(field_terms(form, "relaxation", factorize=False)) * factor
        self.M, rates = local_terms(self.fields, iterate)
        self.F = Terms(forces) + rates

    def added_to(self, system: System) -> System:
        forms = {**(system.material_forms or {}), **material_forms(system.mesh, self._materials)}
        return replace(super().added_to(system), material_forms=forms)


def _broken(space: WithGeometry) -> WithGeometry:
    """The space with the same nodes in each cell, and no continuity."""
    degree = scalar_element(space).embedded_subdegree
    return cellwise(space.mesh(), degree, space.value_shape, nodes="gll").function_space()
