"""What the benchmarks with series solutions share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from biotfd.physics.biot import BiotProblem
from biotfd.physics.materials import Network, Solid
from biotfd.spaces import at_nodes


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """A uniform material with one network, and an exact pressure."""

    lmbda: float
    mu: float
    alpha: float
    storage: float
    mobility: float

    @property
    def diffusivity(self) -> float:
        """The consolidation coefficient."""
        return self.mobility / (self.storage + self.alpha**2 / (self.lmbda + 2 * self.mu))

    @property
    def _skempton(self) -> float:
        return self.alpha / (self.alpha**2 + self.storage * (self.lmbda + 2 * self.mu / 3))

    @property
    def _poisson(self) -> tuple[float, float]:
        """The drained and the undrained Poisson ratio."""
        nu = self.lmbda / (2 * (self.lmbda + self.mu))
        shift = self.alpha * self._skempton * (1 - 2 * nu)
        return nu, (3 * nu + shift) / (3 - shift)

    def _materials(self) -> tuple[Solid, Network]:
        return Solid(self.lmbda, self.mu), Network(self.alpha, self.storage, self.mobility)

    def pressure(self, points: ArrayLike, t: float) -> np.ndarray:
        """The exact pressure at points, one in each row."""
        raise NotImplementedError

    def _regular(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), dtype=bool)

    def pressure_error(self, problem: BiotProblem) -> float:
        """The largest error at the nodes, away from singularities, over the largest exact pressure there."""
        points = at_nodes(problem.pressure.function_space(), problem.mesh.coordinates)
        regular = self._regular(points)
        exact = self.pressure(points[regular], float(problem.time))
        local = [abs(values).max(initial=0) for values in (problem.pressure.dat.data_ro[regular] - exact, exact)]
        error, size = np.max(problem.mesh.comm.allgather(local), axis=0)
        return float(error / size)


def positive_roots(function: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The first roots of a function that has about one in every interval of length π."""
    grid = np.arange(0.05, (count + 2) * np.pi, 0.25)
    brackets = np.flatnonzero(np.diff(np.sign(function(grid))))[:count]
    return np.array([brentq(function, grid[i], grid[i + 1], xtol=1e-14) for i in brackets])
