"""Where fluid leaves the body, and how much."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from ufl.classes import Expr

from biotfd.physics.model import Model
from biotfd.physics.places import Place, places
from biotfd.physics.totals import Totals


@dataclass(frozen=True)
class Outflow:
    """A boundary where the outward flux is flux + conductance·(p - P), for the compartment that it goes `into`."""

    where: list[Place]
    network: int
    flux: Expr
    conductance: Expr | None
    into: int | None


@dataclass(frozen=True)
class Drain:
    """A place where a network's pressure is given, or is that of the compartment it goes `into`."""

    where: list[Place]
    network: int
    into: int | None


class Outlets:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.outflows: list[Outflow] = []
        self.drains: list[Drain] = []

    def by_target(
        self, pressures: Sequence[fd.Function], drained: fd.Cofunction, where: Any, j: int
    ) -> dict[int | None, float]:
        """What network j loses through the places `where`, or all for None, by the compartment that gets it."""
        model = self._model
        drains, space = (
            [drain for drain in self.drains if drain.network == j],
            pressures[j].function_space().collapse(),
        )
        held = [place for drain in drains for place in drain.where]
        wanted = [*held, "on_boundary"] if where is None else places(model.mesh, where)
        totals, flows = (
            Totals(model.mesh, model.geometry, wanted),
            dict.fromkeys([None, *range(len(pressures))], 0.0),
        )
        flux = fd.dot(model.darcy_flux(j, pressures[j]), fd.FacetNormal(model.mesh))
        residual = drained.subfunctions[j].dat.data_ro
        flows[None] = totals.of_residual(residual, flux, held, space) if held else 0.0
        for drain in drains:
            if drain.into is not None:
                part = totals.within(drain.where).of_residual(residual, flux, held, space)
                flows[drain.into], flows[None] = flows[drain.into] + part, flows[None] - part
        for outflow in self.outflows:
            if outflow.network == j:
                flows[outflow.into] += totals.of_density(outflow.flux, outflow.where, space)
                if outflow.conductance is not None:
                    drop = pressures[j] - (0 if outflow.into is None else pressures[outflow.into])
                    flows[outflow.into] += totals.of_density(outflow.conductance * drop, outflow.where, space)
        return flows
