"""Barry and Mercer's pulsating point source."""

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from biotfd.physics.biot import BiotProblem
from biotfd.physics.conditions import Displacement, Pressure
from biotfd.physics.wells.well import Well
from biotfd.reference.consolidation import BOTTOM, LEFT, RIGHT, TOP
from biotfd.reference.series import Benchmark

_WAVES = np.pi * np.arange(1, 401)
# The series converges slowly, because of the singularity. An exponential filter blurs that over about 1/100
# instead. It damps the last wave by exp(-36), which is round-off.
_FILTER_STRENGTH = 36
_FILTER_ORDER = 8
# The pressure is unbounded at the source, so errors are measured beyond this distance from it.
_SINGULAR_RADIUS = 0.15


@dataclass(frozen=True, kw_only=True)
class BarryMercer(Benchmark):
    """A source 2β sin βt in a drained unit square, with incompressible constituents. β is the diffusivity.

    The defaults are E = 10⁵ and ν = 0.1.

    Args:
        lmbda: The first Lamé constant λ.
        mu: The shear modulus μ.
        mobility: Permeability over the fluid's viscosity, κ/μ_f.
        source: The coordinates of the source.
    """

    lmbda: float = 1e5 * 0.1 / (1.1 * 0.8)
    mu: float = 1e5 / 2.2
    alpha: float = field(default=1.0, init=False)
    storage: float = field(default=0.0, init=False)
    mobility: float = 1e-2
    source: tuple[float, float] = (0.25, 0.25)

    @property
    def period(self) -> float:
        """The period of the source."""
        return 2 * np.pi / self.diffusivity

    def problem(self, cells: int = 32, **options: Any) -> BiotProblem:
        """The square on triangles, with no tangential displacement and no pressure on its sides.

        Args:
            cells: The number of cells along each side.
            **options: Further keywords of `BiotProblem`, such as `degree`.
        """
        t = fd.Constant(0.0)
        beta = fd.Constant(self.diffusivity)
        bcs = [
            Displacement((LEFT, RIGHT), 0, component=1),
            Displacement((BOTTOM, TOP), 0, component=0),
            Pressure("on_boundary", 0),
        ]
        well = Well(self.source, 2 * beta * fd.sin(beta * t))
        return BiotProblem(
            fd.UnitSquareMesh(cells, cells), *self._materials(), bcs=bcs, wells=[well], time=t, **options
        )

    def _amplitudes(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The sine coefficients of div u, and the eigenvalues of the Laplacian."""
        phase = self.diffusivity * t
        rates = _WAVES[:, None] ** 2 + _WAVES**2
        smooth = np.exp(-_FILTER_STRENGTH * (_WAVES / _WAVES[-1]) ** _FILTER_ORDER)
        at_source = np.outer(*(smooth * np.sin(_WAVES * x) for x in self.source))
        in_time = rates * np.sin(phase) - np.cos(phase) + np.exp(-rates * phase)
        return 8 * at_source * in_time / (rates**2 + 1), rates

    def pressure(self, points: ArrayLike, t: float) -> np.ndarray:
        x, y = (np.outer(axis, _WAVES) for axis in np.transpose(points))
        return (self.lmbda + 2 * self.mu) * (np.sin(x) @ self._amplitudes(t)[0] * np.sin(y)).sum(axis=1)

    def displacement(self, points: ArrayLike, t: float) -> np.ndarray:
        """The exact displacement, with a row for each point.

        Args:
            points: Coordinates, with one point in each row.
            t: The time.
        """
        x, y = (np.outer(axis, _WAVES) for axis in np.transpose(points))
        potential = -np.divide(*self._amplitudes(t))
        parts = (_WAVES * np.cos(x)) @ potential * np.sin(y), np.sin(x) @ potential * (_WAVES * np.cos(y))
        return np.sum(parts, axis=2).T

    def _regular(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points - self.source, axis=1) > _SINGULAR_RADIUS
