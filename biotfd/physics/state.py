"""The symbolic state, in which users write laws: values that depend on the solution."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

from biotfd.errors import one_of
from biotfd.physics.geometry import Geometry
from biotfd.system.expressions import inputs

# The value of a placeholder. It is not zero, so that a law which is zero at rest does not pass for dry rock.
_GENERIC_VALUE = 0.37


class _Pressures(dict):
    """Pressures by name. Among the networks', a compartment's can be looked up too, but is not listed."""

    compartments: Mapping[str, Expr] = {}

    def __missing__(self, name: str) -> Expr:
        if name not in self.compartments:
            raise KeyError(f"unknown pressure {name!r}; there are: {[*self, *self.compartments]}")
        return self.compartments[name]


class _Parts(dict):
    def __missing__(self, name: str) -> Expr:
        raise KeyError(f"unknown part {name!r}; those with a field are: {list(self)}")


class State:
    """The argument of a value that depends on the solution. Its fields are UFL, and hold no numbers to read.

    Attributes:
        displacement: The displacement.
        pressures: The pressures, by network.
        compartments: The pressure of each `Compartment`, by name.
        parts: The field of each `Part`, by name.
    """

    def __init__(self, symbols: "Symbols", geometry: Geometry, alpha: Sequence[Expr]) -> None:
        """`alpha` has a tensor for each network."""
        self._symbols = symbols
        self._geometry = geometry
        self._alpha = alpha
        named = list(zip(symbols.names, symbols.pressures, strict=True))
        self.displacement = symbols.displacement
        self.parts = _Parts(symbols.parts)
        self.compartments = _Pressures(named[len(alpha) :])
        self.pressures = _Pressures(named[: len(alpha)])
        self.pressures.compartments = self.compartments

    @property
    def pressure(self) -> Expr:
        """The pressure, if there is only one network."""
        return only_pressure(self.pressures)

    @property
    def temperature(self) -> Expr:
        """The temperature, if the problem has a `Heat`."""
        if not self._symbols.has_heat:
            raise ValueError("a temperature needs a problem with heat=Heat(...)")
        return self._symbols.of("temperature")

    def concentration(self, solute: str | None = None, network: str | None = None) -> Expr:
        """The concentration of a `Solute`.

        Args:
            solute: Its name, if there are several.
            network: The name of the network, if it is in several.
        """
        solute = chosen_solute(self._symbols.solutes, solute, "a concentration")
        networks = self._symbols.solutes[solute]
        if network is not None or len(networks) > 1:
            return self._symbols.of((solute, one_of("network", network, tuple(networks))))
        return self._symbols.of((solute, networks[0]))

    def strain(self) -> Expr:
        """The linear strain. While it is small, its trace is the change of volume, in a body of revolution too."""
        return self._geometry.strain(self.displacement)

    def deformation_gradient(self) -> Expr:
        """F = I + ∇u, which is 3×3 in any dimension. Its determinant is the ratio of the volumes."""
        return self._geometry.deformation_gradient(self.displacement)

    def stress(self, *, effective: bool = False) -> Expr:
        """The stress, as from `BiotProblem.stress`, the initial stress included.

        Args:
            effective: Whether to give the effective stress σ + Σ αp in place of the total stress σ.
        """
        pore = sum(alpha * p for alpha, p in zip(self._alpha, self.pressures.values(), strict=True))
        total = self._symbols.stress
        return total + pore if effective else total


def only_pressure(pressures: Mapping[str, Any]) -> Any:
    """The pressure of the only network. With several, this is an error."""
    if len(pressures) > 1:
        raise AttributeError(f"there are several networks; use pressures[name] with one of {list(pressures)}")
    return next(iter(pressures.values()))


def chosen_solute(names: Collection[str], name: Any, what: str) -> str:
    """The solute that a user names. None stands for the only one."""
    if not names:
        raise ValueError(f"{what} needs a problem with solutes={{name: Solute(...)}}")
    if name is None and len(names) > 1:
        raise ValueError(f"{what} needs solute=; the solutes are: {', '.join(map(repr, names))}")
    return next(iter(names)) if name is None else one_of("solute", name, tuple(names))


def is_law(value: Any) -> bool:
    """Whether a value is given as a function of the state."""
    return callable(value) and not isinstance(value, Expr | ufl.BaseForm)


class Symbols:
    """Placeholders for the fields, so that a law is written before their spaces or the initial stress are known."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        geometry: Geometry,
        names: Sequence[str],
        solutes: Mapping[str, Sequence[str]],
        has_heat: bool,
        parts: Mapping[str, tuple[int, ...]],
    ) -> None:
        """`names` are those of the pressures. `solutes` has the networks of each, and `parts` the shapes."""
        self.solutes = solutes
        self.has_heat = has_heat
        #: The placeholders that laws have asked for: of "temperature", and of pairs of a solute and a network.
        self.carried: dict[Any, fd.Function] = {}
        self._mesh = mesh
        self._size = geometry.size
        self.names = names
        self._made: set[fd.Function] = set()
        self.parts = {name: self._new(*shape) for name, shape in parts.items()}

    def _new(self, *shape: int) -> fd.Function:
        """A new placeholder of this shape."""
        space = (
            fd.TensorFunctionSpace(self._mesh, "CG", 1, shape) if shape else fd.FunctionSpace(self._mesh, "CG", 1)
        )
        symbol = fd.Function(space)
        symbol.dat.data_wo[:] = _GENERIC_VALUE
        self._made.add(symbol)
        return symbol

    def of(self, key: Any) -> fd.Function:
        if key not in self.carried:
            self.carried[key] = self._new()
        return self.carried[key]

    @cached_property
    def displacement(self) -> fd.Function:
        return self._new(self._mesh.geometric_dimension)

    @cached_property
    def pressures(self) -> list[fd.Function]:
        return [self._new() for _ in self.names]

    @cached_property
    def stress(self) -> fd.Function:
        return self._new(self._size, self._size)

    def among(self, *subjects: Expr | ufl.Form) -> frozenset:
        """The placeholders that occur in these expressions or forms."""
        return inputs(*subjects) & self._made if self._made else frozenset()

    def replaced(
        self,
        expression: Expr,
        displacement: Expr,
        pressures: Sequence[Expr],
        stress: Callable[[], Expr],
        gradients: Sequence[Expr] = (),
        carried: Mapping[Expr, Expr] = {},
    ) -> Expr:
        """The expression with actual fields in place of the placeholders.

        `stress` is called only if it is needed. `gradients` stand in for ∇p where the pressure is constant by cell.
        """
        if not (held := self.among(expression)):
            return expression
        values = {self.displacement: displacement, **dict(zip(self.pressures, pressures, strict=False)), **carried}
        values |= {fd.grad(symbol): slope for symbol, slope in zip(self.pressures, gradients, strict=False)}
        return ufl.replace(expression, values | ({self.stress: stress()} if held - values.keys() else {}))
