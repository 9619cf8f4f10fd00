"""What the benchmarks with series solutions share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from biotfd.physics.biot import BiotProblem
from biotfd.physics.materials import Network
from biotfd.physics.solids.solid import Solid
from biotfd.spaces import at_nodes

# The search for roots starts past the trivial one at zero, in brackets too short to hold two.
_PAST_ZERO = 0.05
_BRACKET = 0.25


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
        """The consolidation coefficient c = K / (1/M + α²/(λ + 2μ)), with the mobility K and the storage 1/M."""
        return self.mobility / (self.storage + self.alpha**2 / (self.lmbda + 2 * self.mu))

    @property
    def _skempton(self) -> float:
        """Skempton's coefficient B = α / (α² + K_d/M), with the drained bulk modulus K_d = λ + 2μ/3."""
        return self.alpha / (self.alpha**2 + self.storage * (self.lmbda + 2 * self.mu / 3))

    @property
    def _poisson(self) -> tuple[float, float]:
        """The drained and the undrained Poisson's ratio, ν and ν_u = (3ν + αB(1 - 2ν)) / (3 - αB(1 - 2ν))."""
        nu = self.lmbda / (2 * (self.lmbda + self.mu))
        shift = self.alpha * self._skempton * (1 - 2 * nu)
        return nu, (3 * nu + shift) / (3 - shift)

    def _materials(self) -> tuple[Solid, Network]:
        return Solid(self.lmbda, self.mu), Network(self.alpha, self.storage, self.mobility)

    def pressure(self, points: ArrayLike, t: float) -> np.ndarray:
        """The exact pressure.

        Args:
            points: Coordinates, with one point in each row.
            t: The time.
        """
        raise NotImplementedError

    def _regular(self, points: np.ndarray) -> np.ndarray:
        """A mask of the points that lie away from singularities."""
        return np.ones(len(points), dtype=bool)

    def pressure_error(self, problem: BiotProblem) -> float:
        """The largest error at the nodes, away from singularities, over the largest exact pressure there.

        Args:
            problem: A problem from `problem`. It is compared at its current time.
        """
        points = at_nodes(problem.pressure.function_space(), problem.mesh.coordinates)
        regular = self._regular(points)
        exact = self.pressure(points[regular], float(problem.time))
        local = [abs(values).max(initial=0) for values in (problem.pressure.dat.data_ro[regular] - exact, exact)]
        error, size = np.max(problem.mesh.comm.allgather(local), axis=0)
        return float(error / size)


def positive_roots(function: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The first roots of a function that has about one in every interval of length π."""
    grid = np.arange(_PAST_ZERO, (count + 2) * np.pi, _BRACKET)
    brackets = np.flatnonzero(np.diff(np.sign(function(grid))))[:count]
    return np.array([brentq(function, grid[i], grid[i + 1], xtol=1e-14) for i in brackets])
