"""What a body at finite strain must not do: turn a cell inside out, or close its pores."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from biotfd.errors import at
from biotfd.parallel import least_of, on_any_rank
from biotfd.physics.model import Model
from biotfd.spaces import at_nodes, cellwise
from biotfd.system.system import Fault

_REMEDY = "Lower the load, or let the solid stiffen and the mobility fall as the pores close"


class Admissibility:
    """Checks each cell: J at its quadrature points, and the mean of porosity + m - m(0) for the content m.

    The second needs a network with a porosity.
    """

    def __init__(self, model: Model, u: fd.Function, pressures: Sequence[fd.Function], dx: ufl.Measure) -> None:
        """It reads these Functions, with the quadrature of the solid's terms."""
        self._model = model
        self._fields = [u, *pressures[: len(model.names)]]
        self._networks = [j for j, network in enumerate(model.networks.values()) if network.porosity is not None]
        J = fd.det(model.geometry.deformation_gradient(u))
        densities = [1, fd.conditional(J > 0, 0, J - 1)]
        densities += [model.where_wet(j, model.porosity(j), 1) for j in self._networks]
        densities += [model.alpha[j] * (J - 1) + model.storage[j] * pressures[j] for j in self._networks]
        test = fd.TestFunction(cellwise(model.mesh, shape=(len(densities),)).function_space())
        self._assembler = get_assembler(model.geometry.integral(fd.dot(fd.as_vector(densities), test), dx))
        self._sums = fd.Cofunction(test.function_space().dual())
        self._start: np.ndarray | None = None

    def _means(self) -> list[np.ndarray]:
        """By cell: what is negative if it is inverted, the porosities, and the contents."""
        self._sums.dat.zero()
        self._assembler.execute_parloops(self._sums)
        sums = self._sums.dat.data_ro.T
        return np.split(sums[1:] / sums[0], [1, 1 + len(self._networks)])

    def start_from(self, u: fd.Function, pressures: Sequence[fd.Function]) -> None:
        """Take these fields as those that have the porosity. It sets the Functions that are read."""
        if self._networks:
            for own, given in zip(self._fields, [u, *pressures], strict=False):
                given.dat.copy(own.dat)
            self._start = self._means()[2]

    def fault(self) -> Fault | None:
        model = self._model
        inverted, porosities, contents = self._means()
        if place := self._place(inverted[0], inverted[0] < 0):
            return Fault(f"the cell at {place} is inverted", "Lower the load, or refine the mesh there")
        if self._start is None:  # the porosity is that of the state which is being sought
            return None
        for j, shares in zip(self._networks, porosities + contents - self._start, strict=True):
            if place := self._place(shares, shares <= 0):
                return Fault(f"the pore space of {model.names[j]!r} has closed at {place}", _REMEDY)
        return None

    def _place(self, values: np.ndarray, faulty: np.ndarray) -> str | None:
        """The middle of the cell with the least value, if any cell is faulty."""
        mesh = self._model.mesh
        if not on_any_rank(mesh.comm, faulty.any()):
            return None
        centres = at_nodes(cellwise(mesh).function_space(), mesh.coordinates)
        return at(least_of(mesh.comm, values[faulty], centres[faulty]))
