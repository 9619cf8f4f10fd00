"""What the flow carries."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from biotfd.physics.ranges import FINITE, NOT_NEGATIVE, POSITIVE, check_early


@dataclass(frozen=True)
class Solute:
    """A dissolved substance, with a concentration per volume of fluid in each network.

    Each value may be a mapping by network, whose entries may be mappings by region.

    Args:
        diffusivity: That in the pore fluid, tortuosity included; a scalar, a tensor or a function of the `State`.
        dispersivity: The longitudinal and the transverse one, which are lengths.
        retardation: All of the solute over the dissolved part, under linear sorption.
        decay: The rate at which it decays, sorbed or not.
        source: The amount added per volume of the body and time. It may be a function of the `State`.
        exchange: A mapping from pairs of networks to the rate of diffusion between them.
        initial: The concentration at the start. A mapping may name compartments too.
        networks: The name of the network that it is confined to, or several names. By default it is in all.
    """

    diffusivity: Any
    _: KW_ONLY
    dispersivity: Any = (0, 0)
    retardation: Any = 1
    decay: Any = 0
    source: Any = None
    exchange: Mapping[tuple[str, str], Any] | None = None
    initial: Any = 0
    networks: Any = None

    def __post_init__(self) -> None:
        check_early("diffusivity", self.diffusivity, NOT_NEGATIVE, tensor=True, law=True)
        for index in (0, 1):
            check_early("dispersivity", of_pair(self.dispersivity, index), NOT_NEGATIVE)
        check_early("retardation", self.retardation, POSITIVE)
        check_early("decay", self.decay, NOT_NEGATIVE)
        check_early("the initial concentration", self.initial, FINITE)


def of_pair(dispersivity: Any, index: int) -> Any:
    """The longitudinal or the transverse one, also from a mapping of pairs."""
    if isinstance(dispersivity, Mapping):
        return {key: of_pair(pair, index) for key, pair in dispersivity.items()}
    if not isinstance(dispersivity, tuple | list) or len(dispersivity) != 2:
        raise TypeError(f"dispersivity must be a pair, longitudinal and transverse, not {dispersivity!r}")
    return dispersivity[index]


@dataclass(frozen=True)
class Heat:
    """One temperature for the solid and its fluids.

    Args:
        conductivity: That of the saturated body; a scalar, a tensor or a function of the `State`.
        capacity: The heat capacity per volume of the saturated body.
        fluid_capacity: The heat capacity per volume of the fluid. With zero, the flow carries no heat.
        solid_expansion: The linear thermal expansion a of the drained solid.
        pore_expansion: The fluid that a volume expels per degree at fixed strain and pressure,
            3a (α - φ) + φ β, with the porosity φ and the fluid's volumetric expansion β. It may be a mapping
            by network.
        source: The power added per volume. It may be a function of the `State`.
        initial: The temperature T₀ at the start, at which there is no thermal stress. It is read once, when the
            problem is made.
    """

    conductivity: Any
    capacity: Any
    _: KW_ONLY
    fluid_capacity: Any = 0
    solid_expansion: Any = 0
    pore_expansion: Any = 0
    source: Any = None
    initial: Any = 0

    def __post_init__(self) -> None:
        check_early("conductivity", self.conductivity, NOT_NEGATIVE, tensor=True, law=True)
        check_early("capacity", self.capacity, POSITIVE)
        check_early("fluid_capacity", self.fluid_capacity, NOT_NEGATIVE)
        check_early("solid_expansion", self.solid_expansion, FINITE)
        check_early("pore_expansion", self.pore_expansion, FINITE)
        check_early("the initial temperature", self.initial, FINITE)
