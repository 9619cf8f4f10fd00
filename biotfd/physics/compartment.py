"""A cavity full of fluid."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import ufl
from ufl.classes import Expr

from biotfd.mesh.tags import Where, boundary_measure
from biotfd.physics.conditions import Condition
from biotfd.physics.equations import Cavity, Equations
from biotfd.physics.ranges import NOT_NEGATIVE, POSITIVE, check_early
from biotfd.physics.state import is_law
from biotfd.system.expressions import plain


def _infinite(value: Any) -> bool:
    return isinstance(value, Real) and value == math.inf


@dataclass(frozen=True)
class Compartment(Condition):
    """A cavity with one unknown pressure P, such as the ventricles or a borehole. With n the body's outer normal::

        σn = -P n,    w·n = conductance·(p - P)    on its wall,
        d/dt (compliance·P + content) + (P - outlet_pressure)/resistance = inflow + ∫ (w + ∂u/∂t)·n ds.

    Here σ is the total stress, u the displacement, p the pore pressure and w the Darcy flux. At finite strain the
    wall is the deformed one.

    Args:
        where: Its wall.
        compliance: The volume that it takes up per pressure with its wall held still. It may be zero.
        resistance: Pressure per outflow, toward `outlet_pressure`. It may be a function of the `State`; its
            reciprocal is then averaged over the wall.
        outlet_pressure: The pressure at which nothing flows out.
        inflow: Volume put in per time.
        conductance: The flux through the wall per difference of pressure: 0 seals it, ``inf`` makes p = P.
            A mapping gives one for each network.
        initial_pressure: P at the start.
        name: Its name in ``problem.compartments`` and in `exchange`.
        volume: That at the start, needed if a solute enters. The fluid in it is well mixed.
        content: A function of the `State`: more volume that it takes up, as a law of its pressure.
    """

    where: Where
    compliance: Any
    _: KW_ONLY
    resistance: Any = math.inf
    outlet_pressure: Any = 0
    inflow: Any = 0
    conductance: Any = 0
    initial_pressure: Any = 0
    name: str = "compartment"
    volume: Any = None
    content: Any = None

    def __post_init__(self) -> None:
        check_early("the compliance of a Compartment", self.compliance, NOT_NEGATIVE)
        if not _infinite(self.resistance):
            check_early("the resistance of a Compartment", self.resistance, POSITIVE, law=True)

    def add_to(self, equations: Equations) -> None:
        model = equations.model
        field = model.pressure_names.index(self.name)
        P = equations.p[field]
        Q = equations.q[field]
        wall = boundary_measure(model.mesh, self.where)

        def number(key: str, valid: Any = None) -> Expr:
            return equations.coefficients.number(f"the {key} of {self.name!r}", getattr(self, key), valid)

        leak, mean = self._leak(equations, wall)
        volume = None if self.volume is None else number("volume", POSITIVE)
        cavity = Cavity(number("inflow"), leak, mean, number("outlet_pressure"), number("initial_pressure"), volume)
        equations.cavities[self.name] = cavity
        equations.d += equations.skeleton.add_cavity(wall, len(equations.V) + field, Q)
        equations.c += equations.once(number("compliance", NOT_NEGATIVE) * P * Q)
        equations.b += mean(leak * P * Q)
        equations.g += equations.once(cavity.inflow * Q) + mean(leak * cavity.outlet_pressure * Q)
        for network, conductance in self._conductances(equations).items():
            if _infinite(conductance):
                equations.open_wall(self.where, network, field)
            elif not (isinstance(conductance, Real) and conductance == 0):
                value = equations.conductance(f"the conductance of {self.name!r}", conductance, self.where, network)
                equations.add_outflow(self.where, network, plain(0.0), value, into=field)

    def _leak(self, equations: Equations, wall: ufl.Measure) -> tuple[Expr, Callable[[Expr], ufl.Form]]:
        """The outlet's conductance 1/resistance, and the function that turns a term with it into a form."""
        values = equations.coefficients
        name = f"the resistance of {self.name!r}"
        if is_law(self.resistance):
            resistance = values.material(name, values.called(name, self.resistance), POSITIVE, wall=wall)
            return 1 / resistance, equations.mean_over(wall)
        leak = plain(0.0) if _infinite(self.resistance) else 1 / values.number(name, self.resistance, POSITIVE)
        return leak, equations.once

    def _conductances(self, equations: Equations) -> dict[int, Any]:
        """The wall's conductance, by the index of the network."""
        if isinstance(self.conductance, Mapping):
            return {equations.network_index(name): value for name, value in self.conductance.items()}
        return dict.fromkeys(range(len(equations.model.names)), self.conductance)
