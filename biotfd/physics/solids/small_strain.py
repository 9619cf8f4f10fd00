"""The terms of the solid at small strain. docs/model.md has the equations."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import firedrake as fd
import ufl
from firedrake import inner
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.physics.additions import Addition
from biotfd.physics.model import Model
from biotfd.physics.ranges import POSITIVE
from biotfd.physics.solids.elasticity import Isotropic
from biotfd.physics.tensors import as_tensor
from biotfd.spaces import parts
from biotfd.system.expressions import NO_FORM


class SmallStrain(Addition):
    """The solid's share of the forms a, c and d, its stress, and the stabilisations that follow from them.

    Its fields are the displacement u, and in one formulation the total pressure ξ = λ div u - α·p. The `fields`
    that its methods take are those of a whole solution. A *pore stress* is what pushes on the skeleton from
    within: α·p with the mean of each α, and the stress of a thermal expansion.
    """

    def __init__(self, model: Model, V: WithGeometry) -> None:
        self.model = model
        self.total_pressure = len(V) > 1
        self._V = V
        self._geometry = model.geometry
        self._law = law = model.elasticity
        self.u, *self._xi = parts(fd.TrialFunction(V))
        self.v, *self._eta = parts(fd.TestFunction(V))
        if self.total_pressure:
            if not isinstance(law, Isotropic) or (model.hyperelasticity and model.hyperelasticity.lmbda is None):
                raise ValueError(
                    "formulation='total_pressure' cannot be combined with a solid that has no lmbda: "
                    "an anisotropic one, or one from_energy"
                )
            self.lmbda = law.lmbda
            self._mu = law.mu
            model.coefficients.require("lmbda, under formulation='total_pressure',", law.lmbda, POSITIVE)

    def forms(self, p: Sequence[Expr], q: Sequence[Expr]) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        """a, c and d, for the trial and test functions of the pressures."""
        model = self.model
        u = self.u
        v = self.v
        div = self._geometry.div
        integral = self._geometry.integral
        d = sum((integral(self._shearing(j, u) * q[j]) for j in model.alpha_deviators), NO_FORM)
        if not self.total_pressure:
            return integral(self._work(u, v)), NO_FORM, integral(div(u) * model.weighted_by_alpha(q)) + d
        xi = self._xi[0]
        eta = self._eta[0]
        a = integral(self._work(u, v) + xi * div(v) + div(u) * eta - xi * eta / self.lmbda)
        c = integral(model.weighted_by_alpha(p) * model.weighted_by_alpha(q) / self.lmbda)
        return a, c, integral(xi * model.weighted_by_alpha(q) / self.lmbda) + d

    def _work(self, u: Expr, v: Expr) -> Expr:
        """ε(v) : C ε(u), without the part that a total pressure takes."""
        law = self._law
        strain = self._geometry.strain
        if not isinstance(law, Isotropic):
            return inner(law.stress(strain(u)), strain(v))
        shear = 2 * law.mu * inner(strain(u), strain(v))
        return shear if self.total_pressure else shear + law.lmbda * self._geometry.div(u) * self._geometry.div(v)

    def _shearing(self, network: int, u: Expr) -> Expr:
        """The content that a change of shape makes, through the deviator of a tensor α."""
        return inner(self.model.alpha_deviators[network], self._geometry.strain(u))

    def add_springs(self, wall: ufl.Measure, stiffness: Expr) -> ufl.Form:
        """Returns their part of a."""
        return self._geometry.integral(inner(stiffness * self.u, self.v), wall)

    def add_normal_load(self, wall: ufl.Measure, pressure: Expr) -> ufl.Form:
        """Returns its part of f."""
        return self._geometry.load(-pressure * fd.FacetNormal(self.model.mesh), self.v, wall)

    def add_cavity(self, wall: ufl.Measure, field: int, test: Expr) -> ufl.Form:
        """Returns the part of d that is its growth. Its pressure is this field, with this test function."""
        return -self._geometry.integral(fd.dot(self.u, fd.FacetNormal(self.model.mesh)) * test, wall)

    def skeleton_stress(self, fields: Sequence[Expr], pore_stresses: Sequence[Expr]) -> Expr:
        """The total stress without creep and parts, where these pore stresses add up."""
        size = self._geometry.size
        strain = self._geometry.strain(fields[0])
        if self.total_pressure:  # λ div u would amplify the error of u by λ
            return 2 * self._mu * strain + fields[1] * fd.Identity(size)
        return self._law.stress(strain) - sum(as_tensor(each, size) for each in pore_stresses)

    def traction(self, stress: Expr, u: Expr) -> Expr:
        """The force of a stress per undeformed area of the boundary."""
        normal = fd.FacetNormal(self.model.mesh)
        return fd.as_vector([sum(stress[i, j] * each for j, each in enumerate(normal)) for i in range(len(normal))])

    def volume_change(self, u: Expr) -> ufl.Form:
        return self._geometry.integral(self._geometry.div(u))

    def force_of(self, stress: Expr, fields: Sequence[Expr]) -> ufl.Form:
        """What one more stress adds to the row of u. A scalar stands for that multiple of the identity."""
        geometry = self._geometry
        v = fd.TestFunction(fields[0].function_space())
        return geometry.integral(
            inner(stress, geometry.strain(v)) if stress.ufl_shape else stress * geometry.div(v)
        )

    def pushed_by(self, pore_stress: Expr, fields: Sequence[Expr]) -> dict[int, ufl.Form]:
        """What one more pore stress adds to the rows of the solid, by field."""
        if not self.total_pressure:
            return {0: self.force_of(-pore_stress, fields)}
        return {1: self._geometry.integral(-pore_stress / self.lmbda * fd.TestFunction(fields[1].function_space()))}

    def project_total_pressure(self, state: fd.Function, pore_stress: Expr) -> None:
        """Set ξ from its own row, which keeps the fluid content of u and p."""
        result = fd.Function(self._V[1].collapse())
        trial = fd.TrialFunction(result.function_space())
        eta = fd.TestFunction(result.function_space())
        integral = self._geometry.integral
        load = self._dilatation(state.subfunctions[0], eta) - integral(pore_stress / self.lmbda * eta)
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15, "ksp_atol": 0}
        fd.solve(integral(trial * eta / self.lmbda) == load, result, solver_parameters=options)
        state.subfunctions[1].assign(result)

    def _dilatation(self, u: Expr, test: Expr) -> ufl.Form:
        return self._geometry.integral(self._geometry.div(u) * test)

    def fixed_stress(self, p: Sequence[Expr], q: Sequence[Expr], share: float) -> ufl.Form:
        """A share of ∫ (α·p) : C⁻¹ (α·q), which is what the solid takes up at a fixed total stress.

        For an isotropic solid and scalar α, C⁻¹ is one over K = λ + 2μ/d (Mikelić and Wheeler 2013).
        """
        model = self.model
        law = self._law
        pushes = model.weighted_by_alpha(p) * model.weighted_by_alpha(q)
        # Under a total pressure, c holds α²/λ already.
        held = 1 / self.lmbda if self.total_pressure else 0
        if isinstance(law, Isotropic) and not model.alpha_deviators:
            return self._geometry.integral((share / (law.lmbda + 2 * law.mu / self._geometry.size) - held) * pushes)
        alphas = [model.alpha_tensor(j) for j in range(len(model.names))]
        pairs = product(enumerate(alphas), repeat=2)
        bound = sum(law.compliance(left, right, model.dim) * p[i] * q[j] for (i, left), (j, right) in pairs)
        # The compliance of an anisotropic solid is too deep an expression for UFL to evaluate as a factor.
        return self._geometry.integral(inner(fd.as_vector([share * bound - held * pushes]), fd.as_vector([1])))

    def undrained(self, weight: Any) -> ufl.Form:
        """∫ L div u div v, by default with L = Σ α²/s (Kim, Tchelepi and Juanes 2011)."""
        model = self.model
        geometry = self._geometry
        shearing = NO_FORM
        if weight is None:
            storages = [model.where_wet(j, storage, 1) for j, storage in enumerate(model.storage)]
            for name, storage in zip(model.names, storages, strict=True):
                model.coefficients.require(f"for the undrained split, storage of {name!r}", storage, POSITIVE)
            weight = sum(alpha**2 / storage for alpha, storage in zip(model.alpha, storages, strict=True))
            for j in model.alpha_deviators:
                shearing += geometry.integral(self._shearing(j, self.u) * self._shearing(j, self.v) / storages[j])
        weight = model.coefficients.field("biot_stabilization", weight)
        if self.total_pressure:
            # Halfway from 1/λ to the undrained 1/(λ + L). All the way would diverge where the body drains.
            weight /= 2 * self.lmbda * (self.lmbda + weight)
            return geometry.integral(weight * self._xi[0] * self._eta[0]) + shearing
        return geometry.integral(weight * geometry.div(self.u) * geometry.div(self.v)) + shearing
