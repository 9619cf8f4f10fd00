"""The material values of a problem as UFL, and the constitutive laws."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from biotfd.mesh.tags import region_cells
from biotfd.parallel import on_any_rank
from biotfd.physics.coefficients import Coefficients, only_in
from biotfd.physics.geometry import Geometry, Revolution
from biotfd.physics.materials import BULK_MODULUS, Network, Solid
from biotfd.physics.ranges import FINITE, NOT_NEGATIVE, POSITIVE, check_early
from biotfd.physics.state import State, Symbols
from biotfd.spaces import cellwise

_TAKEN = {"", "displacement", "total_pressure"}


class Model:
    def __init__(
        self,
        mesh: fd.MeshGeometry,
        solid: Solid,
        networks: Network | Mapping[str, Network],
        exchange: Any,
        gravity: Any,
        compartments: Sequence[str] = (),
        axisymmetric: bool = False,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise TypeError(f"mesh must be a Firedrake mesh, for example from read_mesh, not {mesh!r}")
        if not isinstance(solid, Solid):
            raise TypeError(f"solid must be a Solid, not {solid!r}")
        self.mesh = mesh
        self.dim = mesh.geometric_dimension
        self.networks = _named(networks)
        self.names = list(self.networks)
        self.pressure_names = [*self.names, *compartments]
        for name in compartments:
            if not isinstance(name, str) or name in _TAKEN or self.pressure_names.count(name) > 1:
                raise ValueError(f"each Compartment needs a name of its own, and {name!r} is taken or no string")
        self.geometry = (Revolution if axisymmetric else Geometry)(mesh)
        self.symbols = symbols = Symbols(mesh, self.geometry, self.pressure_names)
        self.alpha: list[Expr] = []
        self.coefficients = values = Coefficients(mesh, symbols, partial(State, symbols, self.geometry, self.alpha))
        self.lmbda = values.material("lmbda", solid.lmbda, FINITE)
        self.mu = values.material("mu", solid.mu, POSITIVE)
        values.material(BULK_MODULUS, self.lmbda + 2 * self.mu / 3, POSITIVE)
        #: For each network that does not exist everywhere, a cellwise Function that is 1 where it does.
        self.wet = {
            index: self._marks(region_cells(mesh, network.regions))
            for index, network in enumerate(self.networks.values())
            if network.regions is not None
        }

        def each(key: str) -> list[Expr]:
            return [
                values.material(f"{key} of {name!r}", getattr(network, key), NOT_NEGATIVE, within=self.wet.get(j))
                for j, (name, network) in enumerate(self.networks.items())
            ]

        self.alpha += each("alpha")
        self.storage = each("storage")
        self.mobility = []
        for j, (name, network) in enumerate(self.networks.items()):
            given = values.called(label := f"mobility of {name!r}", network.mobility)
            self.mobility.append(values.material(label, given, NOT_NEGATIVE, tensor=True, within=self.wet.get(j)))
        for index in range(len(self.names)):
            if on_any_rank(mesh.comm, (dry := self._without_fluid(index)).any()):
                self.wet[index] = self._marks(~dry)
        self.sources = {
            index: values.load(f"source of {name!r}", network.source, within=self.wet.get(index))
            for index, (name, network) in enumerate(self.networks.items())
            if network.source is not None
        }
        self.exchange = self._exchange_rates(exchange or {})
        self.weights = [ufl.zero(self.dim)] * len(self.names)
        if gravity is not None:
            if missing := [name for name, network in self.networks.items() if network.density is None]:
                raise ValueError(f"gravity needs a density for every network, and {missing} has none")
            self.weights = [density * values.field("gravity", gravity, (self.dim,)) for density in each("density")]

    def _marks(self, cells: np.ndarray) -> fd.Function:
        marks = cellwise(self.mesh)
        marks.dat.data_wo[:] = cells
        return marks

    def _without_fluid(self, network: int) -> np.ndarray:
        return self.coefficients.vanish([self.alpha[network], self.storage[network], self.mobility[network]])

    def check(self) -> None:
        self.coefficients.check()
        for network, wet in self.wet.items():
            if on_any_rank(self.mesh.comm, (~self._without_fluid(network) & (wet.dat.data_ro == 0)).any()):
                raise ValueError(
                    f"the network {self.names[network]!r} has reached a region that was dry, with alpha, storage "
                    "and mobility all zero. Give it a little storage there from the start"
                )

    def where_wet(self, network: int, value: Expr, elsewhere: float = 0) -> Expr:
        return only_in(self.wet[network], value, elsewhere) if network in self.wet else value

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
            cavities = [name in self.pressure_names[len(self.names) :] for name in pair]
            if sum(cavities) == 1:
                raise ValueError(f"exchange {pair!r} joins a Compartment and a network; use its conductance")
            i, j = sorted(map(self.pressure_names.index if all(cavities) else self.network_index, pair))
            if i == j or (i, j) in rates:
                raise ValueError(f"exchange {pair!r} must join two different networks, and appear only once")
            check_early(f"exchange {pair!r}", rate, NOT_NEGATIVE, law=True)
            rate = self.coefficients.called(name := f"exchange {pair!r}", rate)
            if not all(cavities):
                rate = self.where_wet(i, self.where_wet(j, self.coefficients.field(name, rate)))
            elif not (read := self.symbols.among(self.coefficients.field(name, rate))):
                rate = self.coefficients.number(name, rate)
            elif not read <= set(self.symbols.pressures[len(self.names) :]):
                raise ValueError(f"{name} joins compartments, and of the state it may read only their pressures")
            rates[i, j] = self.coefficients.material(name, rate, NOT_NEGATIVE)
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

    def weighted_by_alpha(self, pressures: Iterable[Expr]) -> Expr:
        """α·p. Compartments may follow the networks."""
        return sum(alpha * p for alpha, p in zip(self.alpha, pressures, strict=False))

    def effective_stress(self, u: Expr) -> Expr:
        return 2 * self.mu * self.geometry.strain(u) + self.lmbda * self.geometry.div(u) * fd.Identity(
            self.geometry.size
        )

    def darcy_flux(self, network: int, gradient: Expr) -> Expr:
        return -self.mobility[network] * (gradient - self.weights[network])

    def transfer(self, network: int, pressures: list[Expr]) -> Expr:
        """The fluid that a network passes to the others per volume and time, or a compartment per time."""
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
    if taken := _TAKEN & set(named):
        raise ValueError(f"a network cannot be named {taken.pop()!r}")
    return dict(named)
