"""The solid and the fluid networks."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from biotfd.physics.ranges import FINITE, NOT_NEGATIVE, POISSON, POSITIVE, SHARE, Derived, check_early

BULK_MODULUS = "the bulk modulus lmbda + 2 mu / 3"


@dataclass(frozen=True)
class Solid:
    """The drained, isotropic, linear elastic skeleton.

    Like every material value, each may be a number, a Constant, a UFL expression, a Function,
    or a mapping from regions to any of these.

    Args:
        lmbda: The first Lamé constant λ. It may be negative, down to -2μ/3.
        mu: The shear modulus μ.
    """

    lmbda: Any
    mu: Any

    def __post_init__(self) -> None:
        check_early("lmbda", self.lmbda, FINITE)
        check_early("mu", self.mu, POSITIVE)
        if isinstance(self.lmbda, Real) and isinstance(self.mu, Real):
            check_early(BULK_MODULUS, float(self.lmbda) + 2 * float(self.mu) / 3, POSITIVE)

    @classmethod
    def from_young(cls, E: Any, nu: Any) -> "Solid":
        """The solid with λ = Eν / ((1 + ν)(1 - 2ν)) and μ = E / (2(1 + ν)). In 2D this is plane strain.

        Args:
            E: The drained Young's modulus.
            nu: The drained Poisson's ratio ν, above -1 and below 0.5.
        """
        arguments = (("E", E, POSITIVE), ("nu", nu, POISSON))
        for argument in arguments:
            check_early(*argument)
        if isinstance(E, Real) and isinstance(nu, Real):
            return cls(_lmbda(E, nu), _mu(E, nu))
        return cls(Derived(_lmbda, arguments), Derived(_mu, arguments))


def _lmbda(E: Any, nu: Any) -> Any:
    return E * nu / ((1 + nu) * (1 - 2 * nu))


def _mu(E: Any, nu: Any) -> Any:
    return E / (2 * (1 + nu))


@dataclass(frozen=True)
class Network:
    """One fluid network.

    Args:
        alpha: The Biot-Willis coefficient.
        storage: The storage coefficient 1/M, with Biot's modulus M. It may be zero.
        mobility: Permeability over the fluid's viscosity, κ/μ_f; a scalar, a tensor or a function of the `State`.
        source: Fluid volume added per volume and time. It may be a function of the `State` too.
        density: The fluid's density, needed under `gravity`. It may be a function of the `State`.
        regions: The regions that the network exists in, if not all. Elsewhere the rock is dry.
        porosity: The fluid's share of the volume at the start, needed for a `Solute`.
    """

    alpha: Any
    storage: Any
    mobility: Any
    source: Any = None
    _: KW_ONLY
    density: Any = None
    regions: Any = None
    porosity: Any = None

    def __post_init__(self) -> None:
        check_early("alpha", self.alpha, NOT_NEGATIVE)
        check_early("storage", self.storage, NOT_NEGATIVE)
        check_early("mobility", self.mobility, NOT_NEGATIVE, tensor=True, law=True)
        if self.density is not None:
            check_early("density", self.density, NOT_NEGATIVE, law=True)
        if self.porosity is not None:
            check_early("porosity", self.porosity, SHARE)


@dataclass(frozen=True)
class Well:
    """A source at a point, or along a line.

    Args:
        point: Its coordinates. A sequence of points is a line, along which the rate is spread evenly.
        rate: Volume injected per time (in 2D, per thickness too); negative for pumping. It may depend on time.
        network: The network it feeds, if there are several.
        concentration: That of the fluid it injects, or a mapping by solute. By default the fluid is clean.
        temperature: That of the fluid it injects. By default the local one.
    """

    point: Any
    rate: Any
    network: str | None = None
    _: KW_ONLY
    concentration: Any = None
    temperature: Any = None
