"""The well that users state."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from biotfd.physics.ranges import FINITE, NOT_NEGATIVE, POSITIVE, check_early, is_zero


@dataclass(frozen=True)
class Well:
    """A source at a point, or along a line. With a `radius` it has a pressure of its own, on any mesh.

    Args:
        point: Its coordinates, or a sequence of points for a line. Without a radius, the rate is spread evenly
            along the line; with one, each stretch takes what its rock draws.
        rate: Volume injected per time (in 2D, per thickness too); negative for pumping. It may depend on time.
        network: The network it feeds, if there are several.
        pressure: That in the well; under gravity, at its first point. Beside a `rate` it is a limit, which the rate
            gives way to: an upper one for injection, and a lower one for pumping.
        radius: That of the bore. In 2D it needs a point, and in 3D a line.
        skin: The skin factor, which adds rate·skin/(2πK·length) to the pressure, with the mobility K.
        compliance: The volume that the bore stores per pressure: πr²/ρg for a free water level of radius r.
        concentration: That of the fluid it injects, or a mapping by solute. By default the fluid is clean.
        temperature: That of the fluid it injects. By default the local one.
        name: Its name in ``problem.wells``, and in tables.
    """

    point: Any
    rate: Any = None
    network: str | None = None
    _: KW_ONLY
    pressure: Any = None
    radius: Any = None
    skin: Any = 0
    compliance: Any = 0
    concentration: Any = None
    temperature: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not (self.name is None or (isinstance(self.name, str) and self.name)):
            raise TypeError(f"the name of a Well must be a string, not {self.name!r}")
        if self.rate is None and self.pressure is None:
            raise TypeError(f"{self.label} needs a rate, a pressure, or both")
        given = {
            "pressure": self.pressure is not None,
            "skin": not is_zero(self.skin),
            "compliance": not is_zero(self.compliance),
        }
        if self.radius is None:
            for key in filter(given.get, given):
                raise ValueError(f"the {key} of {self.label} needs a radius")
            return
        if self.rate is None and given["compliance"]:
            raise ValueError(f"{self.label} is held at its pressure, so its compliance would have no effect")
        for key, valid in (("radius", POSITIVE), ("skin", FINITE), ("compliance", NOT_NEGATIVE)):
            check_early(f"the {key} of {self.label}", getattr(self, key), valid)

    @property
    def label(self) -> str:
        """What messages call it.

        :meta private:
        """
        return f"the Well {self.name!r}" if self.name else "a Well"
