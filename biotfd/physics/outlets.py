"""Where fluid leaves the body, and how much."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from biotfd.physics.flow import ContinuousFlow
from biotfd.physics.laws import Laws
from biotfd.physics.places import Place
from biotfd.physics.totals import BoundarySums
from biotfd.system.functional import Functional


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
    condition: fd.DirichletBC


class Outlets:
    """The boundaries through which fluid leaves, and the `Functional` of what leaves through any of them."""

    def __init__(self, flow: ContinuousFlow, laws: Laws) -> None:
        self._flow = flow
        self._laws = laws
        self.outflows: list[Outflow] = []
        self.drains: list[Drain] = []
        self.total = cache(self._total)
        self.by_target = cache(self._by_target)

    def _total(self, where: Sequence[Place] | None, networks: Sequence[int]) -> Functional:
        return sum((each for j in networks for each in self.by_target(where, j).values()), Functional())

    def _by_target(self, where: Sequence[Place] | None, j: int) -> dict[int | None, Functional]:
        """What network j loses through the places `where`, or all for None, by the compartment that gets it."""
        fields = self._laws.iterate
        model = self._flow.model
        own = fields[self._laws.count :]
        field = self._flow.wall_field(j)
        pressures = self._flow.on_wall(own)
        space = self._flow.Q[field].collapse()
        drains = [drain for drain in self.drains if drain.network == j]
        held = [place for drain in drains for place in drain.where]
        wanted = [*held, "on_boundary"] if where is None else where
        totals = BoundarySums(model.mesh, model.geometry, wanted, partial(self._laws.form_at, fields=fields))
        flows = dict.fromkeys([None, *range(len(model.pressure_names))], Functional())
        flux = fd.dot(model.darcy_flux(j, self._flow.gradients(own)[j]), fd.FacetNormal(model.mesh))
        through_held = (self._laws.count + field, np.ones(1), flux, held, space, self._flow.dry_nodes.get(field))
        flows[None] = totals.of_residual(*through_held) if held else Functional()
        for drain in drains:
            if drain.into is not None:
                part = totals.within(drain.where).of_residual(*through_held)
                flows[drain.into] += part
                flows[None] -= part
        for outflow in self.outflows:
            if outflow.network == j:
                flows[outflow.into] += totals.of_density(outflow.flux, outflow.where, space)
                if outflow.conductance is not None:
                    drop = pressures[j] - (0 if outflow.into is None else pressures[outflow.into])
                    flows[outflow.into] += totals.of_density(outflow.conductance * drop, outflow.where, space)
        return flows
