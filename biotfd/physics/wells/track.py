"""The straight stretches of wells, and points along them."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy.linalg import null_space
from ufl.classes import Expr

from biotfd.parallel import global_sum
from biotfd.points import found
from biotfd.spaces import cellwise

# The points wind around a stretch at this share of the finest cell, so that all cells that meet there get theirs.
_HAIR = 1e-3
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_SECTORS = 24
_AROUND_A_POINT = 120
_PER_CELL = 20
_FEWEST = 400
_MOST = 4000


@dataclass(frozen=True, eq=False)
class Stretch:
    """A straight part of a well. In 2D it is a point, with a unit length and no direction."""

    #: The index of its well.
    well: int
    start: np.ndarray
    direction: np.ndarray
    length: float
    #: The lengths of its well before and after it.
    rest: tuple[float, float] = (0.0, 0.0)

    @staticmethod
    def along(well: int, corners: np.ndarray) -> list["Stretch"]:
        if corners.shape[1] == 2:
            return [Stretch(well, corners[0], np.zeros(2), 1.0)]
        steps = np.diff(corners, axis=0)
        lengths = np.linalg.norm(steps, axis=1)
        ends = np.cumsum(lengths)
        return [
            Stretch(well, start, step / length, length, (end - length, ends[-1] - end))
            for start, step, length, end in zip(corners, steps, lengths, ends, strict=False)
            if length
        ]

    @property
    def across(self) -> np.ndarray:
        """Two rows of unit vectors that span its cross-section."""
        return null_space(self.direction[None]).T

    def ring(self, radius: float) -> np.ndarray:
        """Points around its middle."""
        angles = (np.arange(_AROUND_A_POINT) + 0.5) * 2 * np.pi / _AROUND_A_POINT
        return self._points(np.full(len(angles), self.length / 2), angles, radius)

    def winding(self, first: float, last: float, finest: float) -> np.ndarray:
        """Points on it, evenly between two distances from its start. `finest` is the size of the finest cell."""
        if not self.direction.any():
            return self.ring(_HAIR * finest)
        count = _SECTORS * int(np.clip(_PER_CELL * (last - first) / finest, _FEWEST, _MOST) / _SECTORS)
        shares = (np.arange(count) + 0.5) / count
        # Even angles, in the order of the golden ones: a corner gets exactly its share, and each cell nearly so.
        turns = np.argsort(np.argsort(np.arange(count) * _GOLDEN_RATIO % 1))
        return self._points(first + shares * (last - first), 2 * np.pi * shares[turns], _HAIR * finest)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """How far along it each point lies."""
        return (points - self.start) @ self.direction

    def _points(self, along: np.ndarray, angles: np.ndarray, radius: float) -> np.ndarray:
        around = np.transpose([np.cos(angles), np.sin(angles)]) @ self.across
        return self.start + np.outer(along, self.direction) + radius * around


class Cloud:
    """Groups of points, located all at once. Arrays have an entry for each point in this rank's cells.

    Attributes:
        group: The group of each.
        inside: For each group, the share of its points that lie in the mesh.
    """

    def __init__(self, mesh: fd.MeshGeometry, groups: Sequence[np.ndarray]) -> None:
        self._cloud, self._owned = found(mesh, np.vstack(groups))
        sizes = np.array(list(map(len, groups)))
        self._count = len(groups)
        self.group = self.own([np.full(size, index) for index, size in enumerate(sizes)])
        self.inside = self.sums(np.ones(len(self.group))) / sizes

    def own(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        """From an array for each group, with an entry for each of its points."""
        return np.concatenate(by_group)[self._owned]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each group, and all ranks."""
        sums = np.zeros((self._count, *values.shape[1:]))
        np.add.at(sums, self.group, values)
        return global_sum(self._cloud.comm, sums)

    def values(self, expression: Expr) -> np.ndarray:
        shape = expression.ufl_shape
        return cellwise(self._cloud, shape=shape).interpolate(expression).dat.data_ro.reshape(-1, *shape)

    def load(self, space: WithGeometry, weights: np.ndarray) -> fd.Cofunction:
        """That of point sources with these strengths."""
        sources = fd.Cofunction(cellwise(self._cloud).function_space().dual())
        sources.dat.data_wo[:] = weights
        return fd.assemble(fd.interpolate(fd.TestFunction(space), sources))
