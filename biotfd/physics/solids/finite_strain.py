"""The terms of the solid at finite strain, on the undeformed body. docs/solids.md has the equations.

With the pore stress π = α·p, they are the derivatives of the potential W(F) + λ/2 (ln J)² - π (J - 1). The total
pressure ξ = λ ln J - π turns that into W(F) + ξ ln J - (ξ + π)²/2λ - π (J - 1 - ln J). So the Jacobian is symmetric
in both formulations, and at rest it is that of small strain.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot, inner, ln
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.physics.additions import material_forms
from biotfd.physics.model import Model
from biotfd.physics.solids.admissibility import Admissibility
from biotfd.physics.solids.small_strain import SmallStrain
from biotfd.physics.tensors import cropped
from biotfd.spaces import bounding_box, scalar_element
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import ONE, inputs, plain, with_degree
from biotfd.system.system import Fault, System
from biotfd.system.terms import Term, Terms

# The stabilisation takes the solid to keep this share of its bulk modulus at rest, however it softens.
_SOFTEST = 0.1
# Any deformation without symmetry: its energy tells one solid from another in a restart file.
_SAMPLE = [[1.11, 0.07, 0.02], [-0.04, 0.93, 0.05], [0.03, -0.06, 1.05]]


class FiniteStrain(SmallStrain):
    """Its terms take the place of those of a and d, which remain as the forms of the solid at rest."""

    def __init__(self, model: Model, V: WithGeometry) -> None:
        super().__init__(model, V)
        assert model.hyperelasticity is not None
        self._energy = model.hyperelasticity
        if model.alpha_deviators:
            raise ValueError("a tensor alpha cannot be combined with finite strain")
        # It is exact for the terms at rest, on affine cells.
        self._degree = 2 * int(np.max(scalar_element(V[0]).degree()))
        self._dx = fd.dx(degree=self._degree)
        self._springs: list[tuple[ufl.Measure, Expr]] = []
        self._loads: list[tuple[ufl.Measure, Expr]] = []
        self._cavities: list[tuple[ufl.Measure, int]] = []
        self._unstressed: list[Term] = []

    def add_springs(self, wall: ufl.Measure, stiffness: Expr) -> ufl.Form:
        self._springs.append((wall, stiffness))
        return super().add_springs(wall, stiffness)

    def add_normal_load(self, wall: ufl.Measure, pressure: Expr) -> ufl.Form:
        self._loads.append((wall, pressure))
        return super().add_normal_load(wall, pressure)

    def add_cavity(self, wall: ufl.Measure, field: int, test: Expr) -> ufl.Form:
        self._cavities.append((wall, field))
        return super().add_cavity(wall, field, test)

    def _volume_ratio(self, u: Expr) -> Expr:
        return fd.det(self._geometry.deformation_gradient(u))

    def _cofactor(self, u: Expr) -> Expr:
        """J F⁻ᵀ, which turns an undeformed area into the deformed one (Nanson's formula)."""
        return cropped(fd.cofac(self._geometry.deformation_gradient(u)), self._geometry.size)

    def _area(self, u: Expr) -> Expr:
        """The deformed normal times the deformed area, per undeformed area."""
        return cropped(self._cofactor(u), self.model.dim) * fd.FacetNormal(self.model.mesh)

    def _over(self, wall: ufl.Measure, integrand: Expr) -> ufl.Form:
        """Exact for a displacement times its area. Else the tangent of a closed wall would not be symmetric."""
        form = self._geometry.integral(integrand, wall)
        return ufl.Form([with_degree(each, 3 * self._degree // 2) for each in form.integrals()])

    def _tension(self, fields: Sequence[Expr], pore_stress: Expr) -> Expr:
        """The multiple of the identity that Cauchy's stress has beside that of W."""
        J = self._volume_ratio(fields[0])
        if self.total_pressure:
            return (fields[1] - pore_stress * (J - 1)) / J
        return -pore_stress if self._energy.lmbda is None else self._energy.lmbda * ln(J) / J - pore_stress

    def skeleton_stress(self, fields: Sequence[Expr], pore_stresses: Sequence[Expr]) -> Expr:
        size = self._geometry.size
        F = self._geometry.deformation_gradient(fields[0])
        of_energy = self._energy.stress(F) * cropped(F, size).T / fd.det(F)
        return of_energy + self._tension(fields, sum(pore_stresses)) * fd.Identity(size)

    def traction(self, stress: Expr, u: Expr) -> Expr:
        return cropped(stress, self.model.dim) * self._area(u)

    def volume_change(self, u: Expr) -> ufl.Form:
        return self._geometry.integral(self._volume_ratio(u) - 1, self._dx)

    def force_of(self, stress: Expr, fields: Sequence[Expr]) -> ufl.Form:
        return self._force_of_piola(stress * self._cofactor(fields[0]), fields[0])

    def _force_of_piola(self, stress: Expr, u: fd.Function) -> ufl.Form:
        gradient = self._geometry.gradient(fd.TestFunction(u.function_space()))
        return self._geometry.integral(inner(stress, gradient), self._dx)

    def pushed_by(self, pore_stress: Expr, fields: Sequence[Expr]) -> dict[int, ufl.Form]:
        forces = super().pushed_by(pore_stress, fields)
        if self.total_pressure:
            forces[0] = self.force_of(pore_stress * (1 / self._volume_ratio(fields[0]) - 1), fields)
        return forces

    def _dilatation(self, u: Expr, test: Expr) -> ufl.Form:
        """An inverted cell gets its message from `fault`, so it must give a number here."""
        return self._geometry.integral(ln(abs(self._volume_ratio(u))) * test, self._dx)

    def fixed_stress(self, p: Sequence[Expr], q: Sequence[Expr], share: float) -> ufl.Form:
        """As at small strain, with the stiffness against a uniform swelling of the deformed solid."""
        model = self.model
        size = self._geometry.size
        F = self._geometry.deformation_gradient(self._iterate.fields[0])
        J = fd.det(F)
        modulus = self._energy.stiffness(F, F) / size**2
        if (lmbda := self._energy.lmbda) is not None:
            modulus += lmbda * (1 - ln(J) / size)
        least = _SOFTEST * self._law.stress(fd.Identity(size))[0, 0] / size
        weight = share * J**2 / fd.max_value(modulus, least) - (1 / self.lmbda if self.total_pressure else 0)
        pushes = model.weighted_by_alpha(p) * model.weighted_by_alpha(q)
        return self._geometry.integral(weight * pushes, self._dx)

    def make_terms(self, iterate: Iterate) -> None:
        self._iterate = iterate
        fields = iterate.fields
        tests = [fd.TestFunction(field.function_space()) for field in fields]
        contents, forces = zip(self._in_cells(fields, tests), self._on_walls(fields, tests), strict=True)
        self.M, self.F = (
            Terms(Term((row,), ONE, form, "solid") for rows in both for row, form in rows)
            for both in (contents, forces)
        )
        self._admissible = Admissibility(self.model, fields[0], fields[len(self._V) :], self._dx)
        self._unstressed = [Term((0, 0), ONE, self._unstressed_stiffness(fields[0], tests[0]))]

    def _unstressed_stiffness(self, u: fd.Function, v: Expr) -> ufl.Form:
        """2μ times the square of a change of Green's strain, which no turn affects, per squared stretch."""
        trial = fd.TrialFunction(u.function_space())
        size = self._geometry.size
        F = cropped(self._geometry.deformation_gradient(u), size)
        first, second = (fd.sym(F.T * self._geometry.gradient(each)) for each in (trial, v))
        modulus = 2 * self._law.mu * fd.sqrt(size / inner(F.T * F, F.T * F))  # type: ignore[union-attr]
        return self._geometry.integral(modulus * inner(first, second), self._dx) + self._pull(trial, v)

    def _in_cells(self, fields: Sequence[Expr], tests: Sequence[Expr]) -> tuple[list, list]:
        """The forms of M and of F, each with its row."""
        model = self.model
        integral = self._geometry.integral
        first = len(self._V)
        u = fields[0]
        J = self._volume_ratio(u)
        pore_stress = model.weighted_by_alpha(fields[first:])
        stress = self._energy.stress(self._geometry.deformation_gradient(u))
        forces = [(0, self._force_of_piola(stress + self._tension(fields, pore_stress) * self._cofactor(u), u))]
        swelling = J - 1 - ln(J) if self.total_pressure else J - 1
        rows = list(enumerate(model.alpha, first))
        contents = [(row, integral(alpha * swelling * tests[row], self._dx)) for row, alpha in rows]
        if self.total_pressure:  # c has the content α π/λ
            forces += [(1, integral(ln(J) * tests[1], self._dx))]
            forces += [(1, integral(-(fields[1] + pore_stress) / self.lmbda * tests[1]))]
            contents += [(row, integral(alpha * fields[1] / self.lmbda * tests[row])) for row, alpha in rows]
        return contents, forces

    def _on_walls(self, fields: Sequence[Expr], tests: Sequence[Expr]) -> tuple[list, list]:
        u = fields[0]
        v = tests[0]
        normal = fd.FacetNormal(self.model.mesh)
        # f has the load on the undeformed wall.
        forces = [self._over(wall, pressure * dot(self._area(u) - normal, v)) for wall, pressure in self._loads]
        forces += [self._over(wall, fields[field] * dot(self._area(u), v)) for wall, field in self._cavities]
        # The volume that a wall sweeps on straight paths. For its quadratic area, Simpson's rule is exact.
        swept = dot(u, normal + 4 * self._area(u / 2) + self._area(u)) / 6
        contents = [(field, self._over(wall, -swept * tests[field])) for wall, field in self._cavities]
        return contents, [(0, form) for form in [*forces, self._pull(u, v)] if not form.empty()]

    def _pull(self, u: Expr, v: Expr) -> ufl.Form:
        """That of the springs."""
        integral = self._geometry.integral
        return sum((integral(inner(stiffness * u, v), wall) for wall, stiffness in self._springs), ufl.Form([]))

    def start_from(self, state: fd.Function) -> None:
        self._admissible.start_from(state.subfunctions[0], state.subfunctions[len(self._V) :])

    def fault(self, fields: Collection[int]) -> Fault | None:
        return self._admissible.fault() if 0 in fields else None

    def added_to(self, system: System) -> System:
        mesh = self.model.mesh
        sample = self._energy.energy(plain(_SAMPLE))
        # F = I + ∇u has the round-off of the identity, as if the position were added to u.
        extent = bounding_box(mesh)[1]
        splits = [
            replace(
                split,
                fields=tuple(
                    replace(each, background=extent) if each.index == 0 else each for each in split.fields
                ),
            )
            for split in system.splits
        ]
        return replace(
            system,
            splits=splits,
            M=system.M.without("d") + self.M,
            F=system.F.without("a").without("d") + self.F,
            # A NormalLoad multiplies the displacement, and is a load all the same.
            stated_materials=system.materials | inputs(sample),
            material_forms={
                **(system.material_forms or {}),
                **material_forms(mesh, {"the solid's energy": sample}),
            },
            unstressed_stiffness=self._unstressed,
        )
