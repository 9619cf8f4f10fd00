"""The material values of a problem as UFL, and the constitutive laws."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import ufl
from firedrake import div, grad, sym
from ufl.classes import Expr

from biotfd.physics.coefficients import NOT_NEGATIVE, POSITIVE, Coefficients
from biotfd.physics.materials import Network, Solid


class Model:
    def __init__(
        self,
        mesh: fd.MeshGeometry,
        solid: Solid,
        networks: Network | Mapping[str, Network],
        exchange: Any,
        gravity: Any,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise TypeError(f"mesh must be a Firedrake mesh, for example from read_mesh, not {mesh!r}")
        if not isinstance(solid, Solid):
            raise TypeError(f"solid must be a Solid, not {solid!r}")
        self.mesh, self.dim = mesh, mesh.geometric_dimension
        self.coefficients = values = Coefficients(mesh)
        self.networks = _named(networks)
        self.names = list(self.networks)
        self.lmbda = values.material("lmbda", solid.lmbda, NOT_NEGATIVE)
        self.mu = values.material("mu", solid.mu, POSITIVE)

        def each(key: str, tensor: bool = False) -> list[Expr]:
            return [
                values.material(f"{key} of {name!r}", getattr(network, key), NOT_NEGATIVE, tensor=tensor)
                for name, network in self.networks.items()
            ]

        self.alpha, self.storage, self.mobility = each("alpha"), each("storage"), each("mobility", tensor=True)
        self.sources = {
            index: values.field(f"source of {name!r}", network.source)
            for index, (name, network) in enumerate(self.networks.items())
            if network.source is not None
        }
        self.exchange = self._exchange_rates(exchange or {})
        self.weights = [ufl.zero(self.dim)] * len(self.names)
        if gravity is not None:
            if missing := [name for name, network in self.networks.items() if network.density is None]:
                raise ValueError(f"gravity needs a density for every network, and {missing} has none")
            self.weights = [density * values.field("gravity", gravity, (self.dim,)) for density in each("density")]

    def network_index(self, name: Any) -> int:
        if name is None and len(self.names) == 1:
            return 0
        if not isinstance(name, str) or name not in self.names:
            problem = "network= is needed" if name is None else f"unknown network {name!r}"
            raise ValueError(f"{problem}; the networks are: {', '.join(map(repr, self.names))}")
        return self.names.index(name)

    def _exchange_rates(self, exchange: Any) -> dict[tuple[int, int], Expr]:
        if not isinstance(exchange, Mapping) or not all(
            isinstance(pair, tuple) and len(pair) == 2 for pair in exchange
        ):
            raise TypeError(f"exchange must map pairs of network names to rates, not {exchange!r}")
        rates = {}
        for pair, rate in exchange.items():
            i, j = sorted(map(self.network_index, pair))
            if i == j or (i, j) in rates:
                raise ValueError(f"exchange {pair!r} must join two different networks, and appear only once")
            rates[i, j] = self.coefficients.material(f"exchange {pair!r}", rate, NOT_NEGATIVE)
        return rates

    def per_network(self, name: str, pressures: Any) -> list[Expr]:
        """Pressures given as one expression for all networks, a vector of them, or a mapping by network."""
        if isinstance(pressures, Mapping) and (len(self.names) > 1 or set(pressures) <= set(self.names)):
            for network in pressures:
                self.network_index(network)
            return [self.coefficients.field(f"{name} of {each!r}", pressures.get(each, 0)) for each in self.names]
        value = self.coefficients.field(name, 0 if pressures is None else pressures, None)
        if len(self.names) > 1 and value.ufl_shape == (len(self.names),):
            return list(value)
        return [self.coefficients.field(name, value)] * len(self.names)

    def blend(self, pressures: Iterable[Expr]) -> Expr:
        """α·p"""
        return sum(alpha * p for alpha, p in zip(self.alpha, pressures, strict=True))

    def effective_stress(self, u: Expr) -> Expr:
        return 2 * self.mu * sym(grad(u)) + self.lmbda * div(u) * fd.Identity(self.dim)

    def darcy_flux(self, network: int, p: Expr) -> Expr:
        return -self.mobility[network] * (grad(p) - self.weights[network])

    def transfer(self, network: int, pressures: list[Expr]) -> Expr:
        """The fluid that a network passes to the others, per volume and time."""
        return sum(
            (
                rate * (pressures[network] - pressures[i + j - network])
                for (i, j), rate in self.exchange.items()
                if network in (i, j)
            ),
            ufl.zero(),
        )


def _named(networks: Any) -> dict[str, Network]:
    named = {"pressure": networks} if isinstance(networks, Network) else networks
    valid = isinstance(named, Mapping) and all(
        isinstance(k, str) and isinstance(v, Network) for k, v in named.items()
    )
    if not valid or not named:
        raise TypeError(f"networks must be a Network, or a mapping from names to Networks, not {networks!r}")
    if taken := {"", "displacement", "total_pressure"} & set(named):
        raise ValueError(f"a network cannot be named {taken.pop()!r}")
    return dict(named)
