"""The solids that users state."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from biotfd.adjoint.annotation import as_the_user_set_it
from biotfd.physics.coefficients import Coefficients, in_each_region
from biotfd.physics.geometry import Geometry
from biotfd.physics.ranges import (
    DEFINITE,
    FINITE,
    NOT_NEGATIVE,
    NOT_ZERO,
    POISSON,
    POSITIVE,
    WITHIN_ONE,
    Derived,
    check_early,
    check_plain,
)
from biotfd.physics.solids import elasticity, energies
from biotfd.physics.solids.elasticity import Anisotropic, Isotropic
from biotfd.physics.solids.hyperelasticity import Hyperelastic
from biotfd.physics.tensors import voigt_index, voigt_matrix
from biotfd.system.expressions import as_field, describe_shape, inputs

_BULK_MODULUS = "the bulk modulus lmbda + 2 mu / 3"
_MARGIN = "for a positive definite stiffness, 1 - nu - 2 nu_axial² E / E_axial"
_TRANSVERSE = {"E": POSITIVE, "nu": WITHIN_ONE, "E_axial": POSITIVE, "nu_axial": FINITE, "G_axial": POSITIVE}

#: A solid on a mesh: its law at small strain, and that at finite strain if it has one.
SolidLaws = tuple[Isotropic | Anisotropic, Hyperelastic | None]


@dataclass(frozen=True)
class Solid:
    """The drained skeleton. This one is isotropic and linear; the class methods make the others.

    Like every material value, each may be a number, a Constant, a UFL expression, a Function,
    or a mapping from regions to any of these.

    Args:
        lmbda: The first Lamé constant λ. It may be negative, down to -2μ/3.
        mu: The shear modulus μ.
        relaxation: Pairs (μ_i, τ_i) of a further shear modulus and the time in which its stress fades. The solid
            then creeps, and `lmbda` and `mu` are those of long times.
    """

    lmbda: Any
    mu: Any
    _: KW_ONLY
    relaxation: Any = ()

    def __post_init__(self) -> None:
        self._check_moduli()
        pairs = self.relaxation
        if not _is_sequence(pairs) or not all(_is_sequence(pair) and len(pair) == 2 for pair in pairs):
            raise TypeError(
                "relaxation must list pairs of a shear modulus and a time, each of which may be a mapping by "
                f"region, as in [(300, 2.0)]; not {pairs!r}"
            )
        for arguments in self.relaxing_values():
            for argument in arguments:
                check_early(*argument)

    def _check_moduli(self) -> None:
        check_early("lmbda", self.lmbda, FINITE)
        check_early("mu", self.mu, POSITIVE)
        if isinstance(self.lmbda, Real) and isinstance(self.mu, Real):
            check_early(_BULK_MODULUS, float(self.lmbda) + 2 * float(self.mu) / 3, POSITIVE)

    def relaxing_values(self) -> list[tuple[tuple, tuple]]:
        """The name, the value and the range of each μ_i and τ_i.

        :meta private:
        """
        return [
            ((f"the modulus of relaxation[{i}]", mu, NOT_NEGATIVE), (f"the time of relaxation[{i}]", tau, POSITIVE))
            for i, (mu, tau) in enumerate(self.relaxation)
        ]

    def laws(self, mesh: fd.MeshGeometry, geometry: Geometry, values: Coefficients) -> SolidLaws:
        """Its laws on a mesh, with checked values.

        :meta private:
        """
        return self._isotropic(values), None

    def _isotropic(self, values: Coefficients) -> Isotropic:
        law = Isotropic(values.material("lmbda", self.lmbda, FINITE), values.material("mu", self.mu, POSITIVE))
        values.material(_BULK_MODULUS, law.lmbda + 2 * law.mu / 3, POSITIVE)
        return law

    @classmethod
    def from_young(cls, E: Any, nu: Any, *, relaxation: Any = ()) -> "Solid":
        """The solid with λ = Eν / ((1 + ν)(1 - 2ν)) and μ = E / (2(1 + ν)). In 2D this is plane strain.

        Args:
            E: The drained Young's modulus.
            nu: The drained Poisson's ratio ν, above -1 and below 0.5.
            relaxation: As for `Solid`.
        """
        arguments = (("E", E, POSITIVE), ("nu", nu, POISSON))
        for argument in arguments:
            check_early(*argument)
        if isinstance(E, Real) and isinstance(nu, Real):
            return cls(_lmbda(E, nu), _mu(E, nu), relaxation=relaxation)
        return cls(Derived(_lmbda, arguments), Derived(_mu, arguments), relaxation=relaxation)

    @staticmethod
    def anisotropic(stiffness: Any, *, relaxation: Any = ()) -> "Solid":
        """A linear solid of any stiffness. A 2D problem is a section of it, with z across the plane.

        Args:
            stiffness: Symmetric and positive definite: 6×6 in the order xx, yy, zz, yz, xz, xy, for engineering
                shear strains; or 3×3×3×3.
            relaxation: As for `Solid`.
        """
        return _Anisotropic(None, None, stiffness, relaxation=relaxation)

    @staticmethod
    def transversely_isotropic(
        E: Any, nu: Any, E_axial: Any, nu_axial: Any, G_axial: Any, axis: Any, *, relaxation: Any = ()
    ) -> "Solid":
        """A linear solid that is isotropic in the plane across an axis, such as shale or white matter.

        Args:
            E: The drained Young's modulus in that plane.
            nu: Poisson's ratio in that plane.
            E_axial: Young's modulus along the axis.
            nu_axial: The contraction in the plane per extension along the axis, under a stress along it.
            G_axial: The shear modulus in the planes that hold the axis.
            axis: A vector of any length but zero, with the mesh's number of components or with three.
            relaxation: As for `Solid`.
        """
        moduli = dict(zip(_TRANSVERSE, (E, nu, E_axial, nu_axial, G_axial), strict=True))
        return _TransverselyIsotropic(None, None, moduli, axis, relaxation=relaxation)

    @staticmethod
    def neo_hookean(lmbda: Any, mu: Any, *, relaxation: Any = ()) -> "Solid":
        """Finite strain, with the energy μ/2 (tr FᵀF - 3) - μ ln J + λ/2 (ln J)².

        Args:
            lmbda, mu: The Lamé constants at small strain.
            relaxation: It is refused: there is no creep at finite strain.
        """
        return _NeoHookean(lmbda, mu, relaxation=relaxation)

    @staticmethod
    def ogden(lmbda: Any, mu: Any, exponent: Any, *, relaxation: Any = ()) -> "Solid":
        """Finite strain, with the energy 2μ/a² (Σ λ_iᵃ - 3 - a ln J) + λ/2 (ln J)² in the stretches λ_i.

        Args:
            lmbda, mu: The Lamé constants at small strain.
            exponent: The exponent a, not zero. A negative one makes the solid stiffer in compression.
            relaxation: It is refused: there is no creep at finite strain.
        """
        return _Ogden(lmbda, mu, exponent, relaxation=relaxation)

    @staticmethod
    def from_energy(energy: Callable[[Expr], Expr] | Mapping, *, relaxation: Any = ()) -> "Solid":
        """Finite strain, with an energy of your own.

        Args:
            energy: A function from the 3×3 deformation gradient F to the drained energy per undeformed volume,
                both in UFL; or a mapping from regions to such functions.
            relaxation: It is refused: there is no creep at finite strain.
        """
        return _FromEnergy(None, None, energy, relaxation=relaxation)


def _lmbda(E: Any, nu: Any) -> Any:
    return E * nu / ((1 + nu) * (1 - 2 * nu))


def _mu(E: Any, nu: Any) -> Any:
    return E / (2 * (1 + nu))


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


@dataclass(frozen=True)
class _Anisotropic(Solid):
    stiffness: Any

    def _check_moduli(self) -> None:
        in_each_region("the stiffness", self.stiffness, _checked_stiffness)

    def laws(self, mesh: fd.MeshGeometry, geometry: Geometry, values: Coefficients) -> SolidLaws:
        given = in_each_region("the stiffness", self.stiffness, _checked_stiffness)
        shapes = {each.ufl_shape for each in (given.values() if isinstance(given, Mapping) else [given])}
        if len(shapes) > 1:
            given = in_each_region("the stiffness", given, _of_rank_4)
        stiffness = values.field("the stiffness", given, max(shapes, key=len, default=()))
        values.keep_in_range("the stiffness", stiffness, DEFINITE)
        return Anisotropic(fd.sym(voigt_matrix(stiffness))), None


def _checked_stiffness(name: str, value: Any) -> Expr:
    stiffness = as_field(name, value, None)
    if stiffness.ufl_shape not in ((6, 6), (3, 3, 3, 3)):
        raise ValueError(f"{name} must be 6×6 or 3×3×3×3, also in 2D; not {describe_shape(stiffness.ufl_shape)}")
    check_plain(name, stiffness, DEFINITE)
    return stiffness


def _of_rank_4(name: str, stiffness: Expr) -> Expr:
    if len(stiffness.ufl_shape) == 4:
        return stiffness
    entries = np.empty((3, 3, 3, 3), dtype=object)
    for at in np.ndindex(entries.shape):
        entries[at] = stiffness[voigt_index(*at[:2]), voigt_index(*at[2:])]
    return fd.as_tensor(entries.tolist())


@dataclass(frozen=True)
class _TransverselyIsotropic(Solid):
    moduli: dict[str, Any]
    axis: Any

    def _check_moduli(self) -> None:
        for name, valid in _TRANSVERSE.items():
            check_early(name, self.moduli[name], valid)
        if all(isinstance(each, Real) for each in self.moduli.values()):
            check_early(_MARGIN, elasticity.transverse_margin(*list(self.moduli.values())[:4]), POSITIVE)

    def laws(self, mesh: fd.MeshGeometry, geometry: Geometry, values: Coefficients) -> SolidLaws:
        def in_3d(name: str, value: Any) -> Expr:
            axis = as_field(name, value, None)
            if axis.ufl_shape not in ((3,), (mesh.geometric_dimension,)):
                raise ValueError(
                    f"{name} must be a vector with as many components as the mesh has dimensions, or with 3; "
                    f"not {describe_shape(axis.ufl_shape)}"
                )
            return fd.as_vector([*axis, *[0] * (3 - len(axis))])

        moduli = [values.material(name, self.moduli[name], valid) for name, valid in _TRANSVERSE.items()]
        values.material(_MARGIN, elasticity.transverse_margin(*moduli[:4]), POSITIVE)
        axis = values.field("the axis", in_each_region("the axis", self.axis, in_3d), (3,))
        length = values.material("the length of the axis", fd.sqrt(fd.dot(axis, axis)), POSITIVE)
        return Anisotropic(elasticity.transversely_isotropic(*moduli, axis=axis / length)), None  # type: ignore[misc]


@dataclass(frozen=True)
class _NeoHookean(Solid):
    def laws(self, mesh: fd.MeshGeometry, geometry: Geometry, values: Coefficients) -> SolidLaws:
        at_rest = self._isotropic(values)
        return at_rest, Hyperelastic(mesh, geometry, lambda F: energies.neo_hookean(F, at_rest.mu), at_rest.lmbda)


@dataclass(frozen=True)
class _Ogden(Solid):
    exponent: Any

    def _check_moduli(self) -> None:
        super()._check_moduli()
        check_early("the exponent", self.exponent, NOT_ZERO)

    def laws(self, mesh: fd.MeshGeometry, geometry: Geometry, values: Coefficients) -> SolidLaws:
        at_rest = self._isotropic(values)
        a = values.material("the exponent", self.exponent, NOT_ZERO)
        planar = mesh.geometric_dimension < 3
        return at_rest, Hyperelastic(
            mesh, geometry, lambda F: energies.ogden(F, at_rest.mu, a, planar), at_rest.lmbda
        )


@dataclass(frozen=True)
class _FromEnergy(Solid):
    energy: Any

    def _check_moduli(self) -> None:
        for energy in self.energy.values() if isinstance(self.energy, Mapping) else [self.energy]:
            if not callable(energy) or isinstance(energy, Expr):
                raise TypeError(f"the energy must be a function of the deformation gradient F, not {energy!r}")

    def laws(self, mesh: fd.MeshGeometry, geometry: Geometry, values: Coefficients) -> SolidLaws:
        def called(name: str, energy: Callable[[Expr], Any], F: Expr) -> Expr:
            try:
                with as_the_user_set_it():
                    value = energy(F)
            except Exception as error:
                raise TypeError(
                    f"{name} must take the 3×3 deformation gradient F, and work on it with UFL's det, tr, ln and "
                    f"so on, not with NumPy or math. It raised {error!r}"
                ) from error
            if inputs(W := as_field(name, value, ())).isdisjoint(inputs(F)):
                raise ValueError(f"{name} does not depend on the deformation gradient")
            return W

        def whole(F: Expr) -> Expr:
            parts = in_each_region("the energy", self.energy, lambda name, energy: called(name, energy, F))
            return values.field("the energy", parts)

        law = Hyperelastic(mesh, geometry, whole, None)
        at_rest = Isotropic(*law.moduli_at_rest())
        values.material("the shear modulus of the energy at F = I", at_rest.mu, POSITIVE)
        values.material(
            "the bulk modulus of the energy at F = I", at_rest.lmbda + 2 * at_rest.mu / geometry.size, POSITIVE
        )
        return at_rest, law
