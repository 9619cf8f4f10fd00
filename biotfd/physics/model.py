"""The material values of a problem as UFL, and the constitutive laws."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from biotfd.mesh.tags import region_cells
from biotfd.parallel import on_any_rank
from biotfd.physics.coefficients import Coefficients, in_each_region, only_in
from biotfd.physics.geometry import Geometry, Revolution
from biotfd.physics.materials import Network
from biotfd.physics.ranges import NOT_NEGATIVE, SEMIDEFINITE, SHARE, check_early
from biotfd.physics.solids.solid import Solid
from biotfd.physics.state import State, Symbols
from biotfd.physics.tensors import as_tensor, cropped
from biotfd.spaces import cellwise
from biotfd.system.expressions import as_field, describe_shape

_TAKEN = {"", "displacement", "total_pressure"}


class Model:
    """The checked coefficients of a Biot problem on one mesh, and the laws that are written in them.

    Attributes:
        names: The names of the networks. The lists below are in their order.
        pressure_names: Those names, followed by the compartments'.
        elasticity: The solid's law at small strain.
        hyperelasticity: That at finite strain, if it has one.
        alpha: The Biot-Willis coefficients α; of a tensor, the mean of its diagonal.
        alpha_deviators: The rest of each α that is a tensor, by the index of its network.
        storage: The storage coefficients 1/M.
        mobility: The mobilities K = κ/μ_f: permeability over the fluid's viscosity. They are `pulled_back`.
        stated_mobility: The same as the user gave them.
        specific_weights: The fluids' weights per volume ρg, as vectors.
        weights: The same as they drive the flow. At finite strain they are Fᵀρg.
        sources: The sources, by the index of each network that has one.
        exchange: The transfer coefficients β_ij, by pairs i < j of indices into `pressure_names`.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        solid: Solid,
        networks: Network | Mapping[str, Network],
        exchange: Any,
        gravity: Any,
        compartments: Sequence[str] = (),
        axisymmetric: bool = False,
        solutes: Mapping[str, Any] = {},
        has_heat: bool = False,
        parts: Mapping[str, tuple[int, ...]] = {},
    ) -> None:
        """`solutes` has the networks of each, as the user names them, and `parts` the shapes of their fields."""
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
        networks_of = {name: self._listed(given) for name, given in solutes.items()}
        self.symbols = Symbols(mesh, self.geometry, self.pressure_names, networks_of, has_heat, parts)
        values = Coefficients(mesh, self.symbols, self._state)
        self.coefficients = values
        self.solid = solid
        self.elasticity, self.hyperelasticity = solid.laws(mesh, self.geometry, values)
        #: For each network that is given for some regions, a cellwise Function that is 1 there.
        self.regions = {
            index: self._marks(region_cells(mesh, network.regions))
            for index, network in enumerate(self.networks.values())
            if network.regions is not None
        }
        #: The same for where its pressure exists. Rock without α, storage, mobility and content is dry too.
        self.wet = dict(self.regions)

        def each(key: str, *, law: bool = False, tensor: bool = False) -> list[Expr]:
            result = []
            for j, (name, network) in enumerate(self.networks.items()):
                label = f"{key} of {name!r}"
                given = values.called(label, getattr(network, key)) if law else getattr(network, key)
                result.append(values.material(label, given, NOT_NEGATIVE, tensor=tensor, within=self.wet.get(j)))
            return result

        size = self.geometry.size
        alphas = list(map(self._alpha, range(len(self.names))))
        self.alpha = [fd.tr(alpha) / size if alpha.ufl_shape else alpha for alpha in alphas]
        self.alpha_deviators = {
            j: fd.sym(alpha) - self.alpha[j] * fd.Identity(size)
            for j, alpha in enumerate(alphas)
            if alpha.ufl_shape
        }
        self.storage = each("storage")
        self.stated_mobility = each("mobility", law=True, tensor=True)
        self.mobility = list(map(self.pulled_back, self.stated_mobility))
        #: The networks' laws of their content, as they were given.
        self.stated_contents = {
            j: self.content_law(j, network.content)
            for j, network in enumerate(self.networks.values())
            if network.content is not None
        }
        #: The laws that `Contents` has checked, by the index of their pressure.
        self.contents: dict[int, Expr] = {}
        for index in range(len(self.names)):
            dry = self._without_fluid(index)
            if on_any_rank(mesh.comm, dry.any()):
                self.wet[index] = self._marks(~dry)
        self.sources = {
            index: values.load(f"source of {name!r}", network.source, within=self.wet.get(index))
            for index, (name, network) in enumerate(self.networks.items())
            if network.source is not None
        }
        self.exchange = self._exchange_rates(exchange or {})
        self.specific_weights = [ufl.zero(self.dim)] * len(self.names)
        if gravity is not None:
            if missing := [name for name, network in self.networks.items() if network.density is None]:
                raise ValueError(f"gravity needs a density for every network, and {missing} has none")
            acceleration = values.field("gravity", gravity, (self.dim,))
            self.specific_weights = [density * acceleration for density in each("density", law=True)]
        self.weights = self.specific_weights
        if self.hyperelasticity:
            self.weights = [self._stretch()[0].T * weight for weight in self.weights]

    def content_law(self, index: int, given: Any) -> Expr:
        """The `content` of the network or the compartment with this index."""
        name = f"the content of {self.pressure_names[index]!r}"
        return self.coefficients.field(name, self.coefficients.called(name, given), within=self.regions.get(index))

    def _state(self) -> State:
        return State(self.symbols, self.geometry, [self.alpha_tensor(j) for j in range(len(self.names))])

    def _alpha(self, network: int) -> Expr:
        """A scalar; or, if it is a tensor in any region, one of the size of the stress."""
        size = self.geometry.size
        shapes = set()

        def fitted(name: str, value: Any) -> Expr:
            alpha = as_field(name, value, None)
            if alpha.ufl_shape not in ((), (size, size), (3, 3)):
                sizes = " or ".join(f"{each}×{each}" for each in sorted({size, 3}))
                raise ValueError(f"{name} must be a scalar or {sizes}, not {describe_shape(alpha.ufl_shape)}")
            shapes.add(alpha.ufl_shape and (size, size))
            return cropped(alpha, size) if alpha.ufl_shape else alpha

        name = f"alpha of {self.names[network]!r}"
        given = in_each_region(name, self.networks[self.names[network]].alpha, fitted)
        if len(shapes) > 1:
            given = in_each_region(name, given, lambda _, alpha: as_tensor(alpha, size))
        alpha = self.coefficients.field(name, given, max(shapes, default=()), self.wet.get(network))
        self.coefficients.keep_in_range(name, alpha, SEMIDEFINITE)
        return alpha

    def _stretch(self) -> tuple[Expr, Expr, Expr]:
        """The deformation gradient F and J F⁻ᵀ, both in the mesh's directions, and J. They hold the symbols."""
        F = self.geometry.deformation_gradient(self.symbols.displacement)
        return cropped(F, self.dim), cropped(fd.cofac(F), self.dim), fd.det(F)

    def pulled_back(self, conductivity: Expr) -> Expr:
        """A conductivity K of the deformed body, as it acts on the undeformed one: J F⁻¹ K F⁻ᵀ."""
        if not self.hyperelasticity:
            return conductivity
        _, cofactor, J = self._stretch()
        return cofactor.T * conductivity * cofactor / J

    def pushed_forward(self, flux: Expr) -> Expr:
        """A flux W per undeformed area, as one in the deformed body: F W / J."""
        if not self.hyperelasticity:
            return flux
        F, _, J = self._stretch()
        return F * flux / J

    def _listed(self, networks: Any) -> list[str]:
        """The networks that a user names, in their own order. None stands for all."""
        given = self.names if networks is None else [networks] if isinstance(networks, str) else list(networks)
        if not given:
            raise ValueError("a solute must be in at least one network")
        return [self.names[index] for index in sorted(set(map(self.network_index, given)))]

    def porosity(self, network: int, solute: str = "") -> Expr:
        """`solute` is the one that needs it, for the message if there is none."""
        name = self.names[network]
        if (given := self.networks[name].porosity) is None:
            raise ValueError(
                f"the solute {solute!r} needs a porosity in the network {name!r}. Give the Network one, or confine "
                "the Solute with networks="
            )
        label = f"porosity of {name!r}"
        value = self.coefficients.field(label, given, within=self.regions.get(network))
        self.coefficients.material(
            label, only_in(self.regions[network], value, 1) if network in self.regions else value, SHARE
        )
        return value

    def by_network(self, name: str, value: Any, ends: Sequence[int], default: Any) -> dict[int, Any]:
        """A value for each of some networks and compartments. A mapping is by network if all its keys name one."""
        keys = list(value) if isinstance(value, Mapping) else []
        regions = getattr(self.mesh, "region_names", {})
        for key in (key for key in keys if key in self.pressure_names and key in regions):
            raise ValueError(f"{name} is given for {key!r}, which names both a network and a region; rename one")
        if not any(key in self.pressure_names for key in keys):
            return dict.fromkeys(ends, value)
        names = [self.pressure_names[end] for end in ends]
        for key in (key for key in keys if key not in names):
            raise ValueError(f"{name} is given by network, and {key!r} is none of {', '.join(map(repr, names))}")
        if default is None and (missing := [each for each in names if each not in keys]):
            raise ValueError(f"{name} is missing for the network {missing[0]!r}")
        return {end: value.get(each, default) for end, each in zip(ends, names, strict=True)}

    def _marks(self, cells: np.ndarray) -> fd.Function:
        """The cellwise Function that is 1 in the masked cells and 0 in the others."""
        marks = cellwise(self.mesh)
        marks.dat.data_wo[:] = cells
        return marks

    def _without_fluid(self, network: int) -> np.ndarray:
        """A mask of the cells in which a network's α, storage, mobility and content are all zero."""
        values = [each[network] for each in (self.alpha, self.storage, self.stated_mobility)]
        return self.coefficients.vanish([*values, self.stated_contents.get(network, ufl.zero())])

    def check(self) -> None:
        """Raise if a coefficient has left its range, or if a network has spread into dry rock."""
        self.coefficients.check()
        for network, wet in self.wet.items():
            if on_any_rank(self.mesh.comm, (~self._without_fluid(network) & (wet.dat.data_ro == 0)).any()):
                raise ValueError(
                    f"the network {self.names[network]!r} has reached a region that was dry, with alpha, storage "
                    "and mobility all zero. Give it a little storage there from the start"
                )

    def where_wet(self, network: int, value: Expr, elsewhere: float = 0) -> Expr:
        """The value in the cells where a network exists, and `elsewhere` in dry rock."""
        return only_in(self.wet[network], value, elsewhere) if network in self.wet else value

    def network_index(self, name: Any) -> int:
        """The index of the network that a user names. None stands for the only one."""
        if name is None and len(self.names) == 1:
            return 0
        if not isinstance(name, str) or name not in self.names:
            problem = "network= is needed" if name is None else f"unknown network {name!r}"
            raise ValueError(f"{problem}; the networks are: {', '.join(map(repr, self.names))}")
        return self.names.index(name)

    def _exchange_rates(self, exchange: Any) -> dict[tuple[int, int], Expr]:
        """Convert the user's transfer coefficients, keyed by pairs of names, to UFL keyed by pairs of indices."""
        if not isinstance(exchange, Mapping) or not all(
            isinstance(pair, tuple) and len(pair) == 2 for pair in exchange
        ):
            raise TypeError(f"exchange must map pairs of network names to rates, not {exchange!r}")
        rates = {}
        for pair, rate in exchange.items():
            cavities = [name in self.pressure_names[len(self.names) :] for name in pair]
            if any(cavities) and not all(cavities):
                raise ValueError(f"exchange {pair!r} joins a Compartment and a network; use its conductance")
            i, j = sorted(map(self.pressure_names.index if all(cavities) else self.network_index, pair))
            if i == j or (i, j) in rates:
                raise ValueError(f"exchange {pair!r} must join two different networks, and appear only once")
            name = f"exchange {pair!r}"
            check_early(name, rate, NOT_NEGATIVE, law=True)
            rate = self.coefficients.called(name, rate)
            if not all(cavities):
                rate = self.where_wet(i, self.where_wet(j, self.coefficients.field(name, rate)))
            elif not (read := self.symbols.among(self.coefficients.field(name, rate))):
                rate = self.coefficients.number(name, rate)
            elif not read <= set(self.symbols.pressures[len(self.names) :]):
                raise ValueError(f"{name} joins compartments, and of the state it may read only their pressures")
            rates[i, j] = self.coefficients.material(name, rate, NOT_NEGATIVE)
        return rates

    def per_network(self, name: str, pressures: Any) -> list[Expr]:
        """One expression for each network, from one for all, a vector of them, or a mapping by network."""
        if isinstance(pressures, Mapping) and (len(self.names) > 1 or set(pressures) <= set(self.names)):
            for network in pressures:
                self.network_index(network)
            return [self.coefficients.field(f"{name} of {each!r}", pressures.get(each, 0)) for each in self.names]
        value = self.coefficients.field(name, 0 if pressures is None else pressures, None)
        if len(self.names) > 1 and value.ufl_shape == (len(self.names),):
            return list(value)
        return [self.coefficients.field(name, value)] * len(self.names)

    def weighted_by_alpha(self, pressures: Iterable[Expr]) -> Expr:
        """The sum Σ α_j p_j over the networks. Pressures of compartments, which may follow, are ignored."""
        return sum(alpha * p for alpha, p in zip(self.alpha, pressures, strict=False))

    def alpha_tensor(self, network: int) -> Expr:
        mean = self.alpha[network] * fd.Identity(self.geometry.size)
        return mean + self.alpha_deviators[network] if network in self.alpha_deviators else mean

    def pore_stress(self, pressures: Iterable[Expr]) -> Expr:
        """The tensor Σ α_j p_j."""
        return sum(self.alpha_tensor(j) * p for j, p in zip(range(len(self.names)), pressures, strict=False))

    def darcy_flux(self, network: int, gradient: Expr) -> Expr:
        """Darcy's law, w = -K (∇p - ρg), for a given pressure gradient ∇p."""
        return -self.mobility[network] * (gradient - self.weights[network])

    def transfer(self, network: int, pressures: list[Expr]) -> Expr:
        """The fluid that network i passes to the others per volume and time, Σ_j β_ij (p_i - p_j).

        For a compartment it is a volume per time.
        """
        return sum(
            (
                rate * (pressures[network] - pressures[i + j - network])
                for (i, j), rate in self.exchange.items()
                if network in (i, j)
            ),
            ufl.zero(),
        )


def _named(networks: Any) -> dict[str, Network]:
    """The networks by name. A single one is named "pressure"."""
    named = {"pressure": networks} if isinstance(networks, Network) else networks
    valid = isinstance(named, Mapping) and all(
        isinstance(k, str) and isinstance(v, Network) for k, v in named.items()
    )
    if not valid or not named:
        given = reprlib.repr(networks)
        raise TypeError(f"networks must be a Network, or a mapping from names to Networks, not {given}")
    if taken := _TAKEN & set(named):
        raise ValueError(f"a network cannot be named {taken.pop()!r}")
    return dict(named)
