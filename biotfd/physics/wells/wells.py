"""All wells of a problem, and what users read of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from pyadjoint import AdjFloat
from ufl.classes import Expr

from biotfd.adjoint.annotation import hidden, recording
from biotfd.adjoint.block import in_order
from biotfd.adjoint.frozen import with_constants_frozen
from biotfd.adjoint.guards import guard
from biotfd.physics.equations import Equations
from biotfd.physics.geometry import per_cell
from biotfd.physics.wells.bores import Bores
from biotfd.physics.wells.well import Well
from biotfd.points import unit_source
from biotfd.problems.transient import TransientProblem
from biotfd.system.expressions import inputs, uniform_value
from biotfd.system.terms import NodalLoad

_OUTDATED = "a well that is read after its values were assigned is not differentiated; read it before"


class Gauge:
    """What is measured at one well, as the last step left it. Both numbers may enter a misfit."""

    def __init__(self, wells: "Wells", well: Well) -> None:
        self._wells = wells
        self._well = well

    @property
    def pressure(self) -> float:
        """The pressure in the well; under gravity, at its first point. It needs a radius."""
        if self._well.radius is None:
            raise AttributeError(f"the pressure of {self._well.label} would depend on the mesh; give it a radius")
        return self._wells.read(self._well, "pressure")

    @property
    def rate(self) -> float:
        """The volume injected per time, which is negative for pumping."""
        return self._wells.read(self._well, "rate")


class Wells(Mapping[str, Gauge]):
    """The gauges of the named wells. It adds all wells to the equations.

    Attributes:
        sources: The wells without a radius, each with its load.
        bores: The others, by network.
    """

    def __init__(
        self, problem: TransientProblem, equations: Equations, wells: Sequence[Well], start: Sequence[Expr]
    ) -> None:
        """`start` are the networks' initial pressures."""
        self._problem = problem
        self._equations = equations
        model = equations.model
        names = [well.name for well in wells if well.name]
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f"two Wells are named {name!r}")
        for name in (name for name in names if name in model.pressure_names):
            raise ValueError(f"the Well {name!r} has the name of a network or a compartment")
        self._gauges = {well.name: Gauge(self, well) for well in wells if well.name}
        self.sources = [(well, self._source(well)) for well in wells if well.radius is None]
        equations.nodal_loads += [load for _, load in self.sources]
        by_network: dict[int, list[Well]] = {}
        for well in (well for well in wells if well.radius is not None):
            if _functions_in(well.point):
                raise TypeError(f"the point of {well.label} must be plain numbers, since it has a radius")
            by_network.setdefault(model.network_index(well.network), []).append(well)
        self.bores: list[Bores] = []
        for network, own in sorted(by_network.items()):
            self.bores.append(Bores(equations, network, own, start))
            equations.additions.append(self.bores[-1])
        self._assembler = cache(self._new_assembler)

    def __getitem__(self, name: str) -> Gauge:
        if name not in self._gauges:
            raise KeyError(f"unknown well {name!r}; the wells with a name are: {list(self._gauges)}")
        return self._gauges[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._gauges)

    def __len__(self) -> int:
        return len(self._gauges)

    def _source(self, well: Well) -> NodalLoad:
        equations = self._equations
        model = equations.model
        index = model.network_index(well.network)
        space = equations.flow.Q[index].collapse()

        def shape() -> fd.Cofunction:
            load = unit_source(well.label, space, well.point, model.wet.get(index))
            lost = abs(load.dat.data_ro[equations.flow.dry_nodes.get(index, [])]).sum()
            if model.mesh.comm.allreduce(lost) > 1e-6:
                raise ValueError(f"{well.label} at {well.point} reaches outside the regions of its network")
            return load

        shape()
        rate = model.coefficients.number(f"the rate of {well.label}", well.rate)
        if placed_by := _functions_in(well.point):
            guard([one := fd.Constant(1.0)], placed_by, "biotfd does not differentiate by the place of a Well")
            rate = rate * one
        return NodalLoad((len(equations.V) + index,), rate, shape, "well")

    def _amount(self, bores: Bores, quantity: str) -> Expr:
        """Each contact's part of a well's "pressure" or "rate"."""
        fields = self._problem.solution.subfunctions
        return getattr(bores, quantity)(fields) * (bores.contacts.share if quantity == "pressure" else 1)

    def _new_assembler(self, bores: Bores, quantity: str) -> Any:
        test = fd.TestFunction(bores.contacts.owner.function_space())
        amount = self._amount(bores, quantity) + fd.Constant(0.0)
        return get_assembler(per_cell(self._problem.mesh, amount * test))

    def read(self, well: Well, quantity: str) -> float:
        """On the tape, if there is one."""
        with self._problem.as_solved(), self._problem.current.without_assignments() as assigned:
            if well.radius is None:
                rate = next(load.factor for each, load in self.sources if each is well)
                form = self._equations.once(rate + fd.Constant(0.0))
            else:
                bores, index = next(
                    (bores, index) for bores in self.bores for index, each in enumerate(bores.wells) if each is well
                )
                amount = self._amount(bores, quantity) + fd.Constant(0.0)
                form = per_cell(self._problem.mesh, bores.contacts.only_at(fd.Constant(index), amount))
            if not recording():
                return float(fd.assemble(form))
            if assigned.isdisjoint(inputs(form)):
                return fd.assemble(with_constants_frozen(form))
            with hidden():  # the tape would follow them at once
                number = AdjFloat(fd.assemble(form))
        guard([number], self._problem.sources_of_results(), _OUTDATED)
        return number

    @property
    def columns(self) -> list[str]:
        """The names of the `readings`."""
        names = [f"rate@{well.name}" for well, _ in self.sources if well.name]
        bores = [well.name for each in self.bores for well in each.wells if well.name]
        return names + [f"{quantity}@{name}" for name in bores for quantity in ("pressure", "rate")]

    @hidden()
    def readings(self) -> list[float]:
        """Those of all named wells at once."""
        if not self._gauges:
            return []
        with self._problem.current.without_assignments():
            return self._readings()

    def _readings(self) -> list[float]:
        numbers = [uniform_value(load.factor) for well, load in self.sources if well.name]
        for bores in self.bores:
            if any(named := [bool(well.name) for well in bores.wells]):
                both = [
                    bores.contacts.sums(self._assembler(bores, each).assemble()) for each in ("pressure", "rate")
                ]
                numbers += np.transpose(both)[named].ravel().tolist()
        return numbers


def _functions_in(place: Any) -> list[fd.Function]:
    """Those that the coordinates of a point, or of several, are made of."""
    if isinstance(place, Expr):
        return [each for each in in_order(inputs(place)) if isinstance(each, fd.Function)]
    return [each for part in place for each in _functions_in(part)] if isinstance(place, Iterable) else []
