"""The fluid networks."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from biotfd.physics.ranges import NOT_NEGATIVE, SEMIDEFINITE, SHARE, check_early


@dataclass(frozen=True)
class Network:
    """One fluid network.

    Args:
        alpha: The Biot-Willis coefficient; a scalar, or a symmetric tensor like the stress or of size 3×3.
        storage: The storage coefficient 1/M, with Biot's modulus M. It may be zero.
        mobility: Permeability over the fluid's viscosity, κ/μ_f; a scalar, a tensor or a function of the `State`.
        source: Fluid volume added per volume and time. It may be a function of the `State` too.
        density: The fluid's density, needed under `gravity`. It may be a function of the `State`.
        regions: The regions that the network exists in, if not all. Elsewhere the rock is dry.
        porosity: The fluid's share of the volume at the start, needed for a `Solute`. At finite strain, a step
            that uses it up fails.
        content: A function of the `State`, which is added to the fluid content α div u + storage·p. It must not
            fall as the pressure rises.
    """

    alpha: Any
    storage: Any
    mobility: Any
    source: Any = None
    _: KW_ONLY
    density: Any = None
    regions: Any = None
    porosity: Any = None
    content: Any = None

    def __post_init__(self) -> None:
        check_early("alpha", self.alpha, SEMIDEFINITE, tensor=True)
        check_early("storage", self.storage, NOT_NEGATIVE)
        check_early("mobility", self.mobility, NOT_NEGATIVE, tensor=True, law=True)
        if self.density is not None:
            check_early("density", self.density, NOT_NEGATIVE, law=True)
        if self.porosity is not None:
            check_early("porosity", self.porosity, SHARE)
