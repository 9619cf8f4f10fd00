"""Boundary conditions for solutes and heat. Without one, nothing diffuses or is conducted across a boundary."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from biotfd.mesh.tags import Where


class TransportCondition:
    """The base class of these conditions. The solute or the heat that they belong to reads them."""


@dataclass(frozen=True)
class Concentration(TransportCondition):
    """A prescribed concentration, c = value.

    Args:
        where: The boundary, node set or point, as for `Pressure`.
        value: The concentration. It may depend on position and time.
        solute: The name of the solute, if there are several.
        network: The name of the network, if the solute is in several.
    """

    where: Where
    value: Any
    solute: str | None = None
    network: str | None = None


@dataclass(frozen=True)
class Temperature(TransportCondition):
    """A prescribed temperature, T = value.

    Args:
        where: The boundary, node set or point, as for `Pressure`.
        value: The temperature. It may depend on position and time.
    """

    where: Where
    value: Any


@dataclass(frozen=True)
class HeatFlux(TransportCondition):
    """A prescribed conduction, -conductivity ∇T·n = value, with the outer normal n.

    Args:
        where: The boundary: a tag, a name, a sequence of them, or ``"on_boundary"``.
        value: The power that leaves per area, so a negative value heats. It may depend on position and time, or be
            a function of the `State`.
    """

    where: Where
    value: Any


@dataclass(frozen=True)
class Influent(TransportCondition):
    """What the fluid brings that enters through a boundary. Without this it is clean, and at the local temperature.

    Args:
        where: A place with a `Pressure`, `Flux` or `Robin` condition; or the name of a `Compartment`, for its
            inflow and for what flows back through its outlet.
        concentration: That of the fluid, or a mapping by solute. It may depend on position and time.
        temperature: That of the fluid.
        solute: The name of the solute, if there are several and `concentration` is no mapping.
        network: The name of a network. By default all.
    """

    where: Where
    concentration: Any = None
    temperature: Any = None
    _: KW_ONLY
    solute: str | None = None
    network: str | None = None

    def __post_init__(self) -> None:
        if self.concentration is None and self.temperature is None:
            raise ValueError("an Influent needs a concentration or a temperature")
