"""Consolidation under a sudden load: Terzaghi's column, Mandel's slab and Cryer's sphere.

In the formulas, p₀ is the initial pressure, T the time over the consolidation time, and ν and ν_u are the drained
and the undrained Poisson's ratio.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from biotfd.physics.biot import BiotProblem
from biotfd.physics.conditions import Displacement, Pressure, Traction
from biotfd.reference.series import Benchmark, positive_roots

_TERMS = 2000  # enough from 10⁻⁶ of the consolidation time on
_PLATE_TERMS = 40  # enough from 10⁻³ of it on, and few enough to compile
LEFT = 1
RIGHT = 2
BOTTOM = 3
TOP = 4


@dataclass(frozen=True, kw_only=True)
class Terzaghi(Benchmark):
    """A confined column, loaded and drained at the top. The defaults are those of PETSc's TS example 53.

    Args:
        lmbda: The first Lamé constant λ.
        mu: The shear modulus μ.
        alpha: The Biot-Willis coefficient.
        storage: The storage coefficient 1/M.
        mobility: Permeability over the fluid's viscosity, κ/μ_f.
        height: The height of the column.
        load: The compressive stress on its top, from t = 0 on.
    """

    lmbda: float = 2.0
    mu: float = 3.0
    alpha: float = 0.6
    storage: float = 1 / 16
    mobility: float = 1.5
    height: float = 10.0
    load: float = 1.0

    @property
    def consolidation_time(self) -> float:
        """Height squared over diffusivity."""
        return self.height**2 / self.diffusivity

    @property
    def initial_pressure(self) -> float:
        """The undrained response."""
        return self.alpha * self.load / (self.alpha**2 + self.storage * (self.lmbda + 2 * self.mu))

    def problem(self, cells: int = 32, *, quadrilateral: bool = True, **options: Any) -> BiotProblem:
        """The column, one cell wide.

        Args:
            cells: The number of cells over the height.
            quadrilateral: Whether the cells are squares. If not, each is cut into two triangles.
            **options: Further keywords of `BiotProblem`, such as `degree`.
        """
        mesh = fd.RectangleMesh(1, cells, self.height / cells, self.height, quadrilateral=quadrilateral)
        bcs = [
            Displacement((LEFT, RIGHT), 0, component=0),
            Displacement(BOTTOM, 0, component=1),
            Traction(TOP, (0, -self.load)),
            Pressure(TOP, 0),
        ]
        return BiotProblem(mesh, *self._materials(), bcs=bcs, **options)

    def _modes(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The wave numbers z = (n + ½)π and the amplitudes a = 2 exp(-z²T)/z of p = p₀ Σ a sin(z depth/height)."""
        waves = np.pi * (np.arange(_TERMS) + 0.5)
        return waves, 2 / waves * np.exp(-(waves**2) * t / self.consolidation_time)

    def pressure(self, points: ArrayLike, t: float) -> np.ndarray:
        waves, amplitudes = self._modes(t)
        depth = 1 - np.asarray(points)[:, -1] / self.height
        return self.initial_pressure * np.sin(np.outer(depth, waves)) @ amplitudes

    def settlement(self, t: float) -> float:
        """The exact distance by which the top has sunk.

        Args:
            t: The time. At 0 this is the undrained settlement.
        """
        waves, amplitudes = self._modes(t)
        mean_pressure = self.initial_pressure * (np.sum(amplitudes / waves) if t > 0 else 1)
        return float(self.height * (self.load - self.alpha * mean_pressure) / (self.lmbda + 2 * self.mu))


@dataclass(frozen=True, kw_only=True)
class _SoftSponge(Benchmark):
    """The material of MOOSE's PorousFlow test of Mandel's problem."""

    lmbda: float = 0.5
    mu: float = 0.75
    alpha: float = 0.6
    storage: float = 1 / 4.705882
    mobility: float = 1.5
    load: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Mandel(_SoftSponge):
    """A quarter of a slab between rigid plates, drained at its free side.

    The default material is that of MOOSE's PorousFlow test.

    Args:
        lmbda: The first Lamé constant λ.
        mu: The shear modulus μ.
        alpha: The Biot-Willis coefficient.
        storage: The storage coefficient 1/M.
        mobility: Permeability over the fluid's viscosity, κ/μ_f.
        load: The mean compressive stress under the plate, from t = 0 on.
        width: The distance from the slab's centre to its drained side.
        height: The distance from its centre to the plate.
    """

    width: float = 1.0
    height: float = 0.1

    @property
    def consolidation_time(self) -> float:
        """Width squared over diffusivity."""
        return self.width**2 / self.diffusivity

    @property
    def initial_pressure(self) -> float:
        """The undrained response."""
        return self.load * self._skempton * (1 + self._poisson[1]) / 3

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The roots z of tan z = z (1 - ν)/(ν_u - ν), and the weights w = sin z / (z - sin z cos z).

        The pressure is p = 2p₀ Σ w (cos(zx/width) - cos z) exp(-z²T).
        """
        nu, nu_u = self._poisson
        roots = positive_roots(lambda z: (nu_u - nu) * np.sin(z) - (1 - nu) * z * np.cos(z), _TERMS)
        return roots, np.sin(roots) / (roots - np.sin(roots) * np.cos(roots))

    def _plate_series(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The plate's final displacement, and the amplitudes and decay rates of the rest."""
        nu, nu_u = self._poisson
        roots, weights = self._modes
        scale = self.height * self.load / self.mu
        return (
            -scale * (1 - nu) / 2,
            scale * (1 - nu_u) * weights * np.cos(roots),
            roots**2 / self.consolidation_time,
        )

    def plate_displacement(self, t: float) -> float:
        """The exact vertical displacement of the plate.

        Args:
            t: The time. At 0 this is the undrained displacement.
        """
        if t == 0:
            return -self.height * self.load * (1 - self._poisson[1]) / (2 * self.mu)
        final, amplitudes, rates = self._plate_series()
        return float(final + amplitudes @ np.exp(-rates * t))

    def problem(self, cells: int = 32, **options: Any) -> BiotProblem:
        """The quarter slab on triangles.

        The plate moves as the series says, whose first 40 terms are exact from 10⁻³ consolidation times on.

        Args:
            cells: The number of cells across the width. The height has an eighth as many, and at least one.
            **options: Further keywords of `BiotProblem`, such as `degree`.
        """
        mesh = fd.RectangleMesh(cells, max(cells // 8, 1), self.width, self.height)
        t = fd.Constant(0.0)
        final, amplitudes, rates = self._plate_series()
        amplitude = fd.Constant(amplitudes[:_PLATE_TERMS])
        rate = fd.Constant(rates[:_PLATE_TERMS])
        plate = fd.Constant(final) + sum(amplitude[n] * fd.exp(-rate[n] * t) for n in range(_PLATE_TERMS))
        bcs = [
            Displacement(LEFT, 0, component=0),
            Displacement(BOTTOM, 0, component=1),
            Displacement(TOP, plate, component=1),
            Pressure(RIGHT, 0),
        ]
        return BiotProblem(mesh, *self._materials(), bcs=bcs, time=t, **options)

    def pressure(self, points: ArrayLike, t: float) -> np.ndarray:
        roots, weights = self._modes
        shapes = np.cos(np.outer(np.asarray(points)[:, 0] / self.width, roots)) - np.cos(roots)
        return 2 * self.initial_pressure * shapes @ (weights * np.exp(-(roots**2) * t / self.consolidation_time))


@dataclass(frozen=True, kw_only=True)
class Cryer(_SoftSponge):
    """An octant of a sphere under uniform pressure, drained at its surface.

    Args:
        lmbda: The first Lamé constant λ.
        mu: The shear modulus μ.
        alpha: The Biot-Willis coefficient.
        storage: The storage coefficient 1/M.
        mobility: Permeability over the fluid's viscosity, κ/μ_f.
        load: The compressive stress on the surface, from t = 0 on.
        radius: The radius of the sphere.
    """

    radius: float = 1.0

    @property
    def consolidation_time(self) -> float:
        """Radius squared over diffusivity."""
        return self.radius**2 / self.diffusivity

    @property
    def initial_pressure(self) -> float:
        """The undrained response."""
        return self.load * self._skempton

    def problem(self, cells: int = 6, **options: Any) -> BiotProblem:
        """The octant on curved tetrahedra, mapped from a cube.

        Args:
            cells: The number of cells along each edge of the cube.
            **options: Further keywords of `BiotProblem`, such as `degree`.
        """
        cube = fd.UnitCubeMesh(cells, cells, cells)
        coordinates = fd.Function(fd.VectorFunctionSpace(cube, "CG", 2)).interpolate(fd.SpatialCoordinate(cube))
        x = coordinates.dat.data
        x *= (self.radius * x.max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-300))[:, None]
        mesh = fd.Mesh(coordinates)
        surface = (2, 4, 6)
        bcs = [Displacement(2 * axis + 1, 0, component=axis) for axis in range(3)]
        loaded = [Traction(surface, -fd.Constant(self.load) * fd.FacetNormal(mesh)), Pressure(surface, 0)]
        return BiotProblem(mesh, *self._materials(), bcs=[*bcs, *loaded], **options)

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The roots z of tan z = 6(ν_u - ν)z / (6(ν_u - ν) - (1 - ν)(1 + ν_u)z²), and the weights w.

        With r the distance from the centre over the radius, p = load Σ w (sin(zr)/(r sin z) - 1) exp(-z²T).
        """
        nu, nu_u = self._poisson
        gap = nu_u - nu
        spread = (1 - nu) * (1 + nu_u)
        roots = positive_roots(lambda z: (6 * gap - spread * z**2) * np.sin(z) - 6 * gap * z * np.cos(z), _TERMS)
        eta = self.alpha * (1 - 2 * nu) / (2 * (1 - nu))
        return roots, 18 * gap**2 / (eta * (spread**2 * roots**2 - 18 * (1 + nu) * gap * (1 - nu_u)))

    def pressure(self, points: ArrayLike, t: float) -> np.ndarray:
        roots, weights = self._modes
        r = np.linalg.norm(points, axis=1) / self.radius
        shapes = np.sinc(np.outer(r, roots) / np.pi) * roots / np.sin(roots) - 1
        return self.load * shapes @ (weights * np.exp(-(roots**2) * t / self.consolidation_time))
