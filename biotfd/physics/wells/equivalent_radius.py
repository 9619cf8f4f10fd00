"""The radius r₀ at which the exact pressure around a well equals the mesh's pressure at the well (Peaceman 1978).

Peaceman's formulas hold for a well in the middle of a rectangle. Here his experiment is repeated for each well: the
steady flow from a unit line source is solved on the cells around it, with the exact solution as boundary data.
For an endless line that is G = -ln(r)/2π, where r is measured in the metric that makes the mobility isotropic.
An end takes away the half line beyond it, whose pressure is -ln(d + √(d² + r²))/4π at the distance d before the end
(Wolfsteiner, Durlofsky and Aziz 2003). Where the well ends on a seal, its mirror image puts that back.
"""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from biotfd.facets import trace
from biotfd.fem.assembly import Assembler
from biotfd.fem.layout import Layout
from biotfd.fem.sparsity import Rows
from biotfd.physics.flow import ContinuousFlow
from biotfd.physics.wells.track import Stretch
from biotfd.system.system import Field, Split
from biotfd.system.terms import field_terms

# In diameters of the well's cells: how far the patch reaches, and the core that keeps G finite.
_REACH = 4
_CORE = 0.03


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A stretch of a well, with the mean mobility and the mean diameter of its cells."""

    stretch: Stretch
    mobility: np.ndarray
    diameter: float
    #: For each end of its well, the strength of the mirror image: 1 on a seal, and 0 in open rock.
    images: np.ndarray

    @cached_property
    def anisotropy(self) -> np.ndarray:
        """The mobility, scaled to a unit determinant across the well."""
        across = self.stretch.across
        return self.mobility / np.sqrt(np.linalg.det(across @ self.mobility @ across.T))

    @cached_property
    def metric(self) -> np.ndarray:
        """The matrix A with r² = x·Ax."""
        across = self.stretch.across
        return across.T @ np.linalg.inv(across @ self.anisotropy @ across.T) @ across

    @cached_property
    def semi_axes(self) -> np.ndarray:
        """Those of the ellipse that a unit circle around the well becomes in that metric."""
        return np.sqrt(np.linalg.eigvalsh(self.metric)[-2:])

    @property
    def reach(self) -> float:
        return _REACH * self.diameter * self.semi_axes.max()

    @property
    def overhang(self) -> float:
        """How far the patch reaches beyond each end of the stretch."""
        direction = self.stretch.direction
        return self.reach * np.sqrt(direction @ self.anisotropy @ direction)

    def squares(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.stretch.start
        return ((offsets @ self.metric) * offsets).sum(axis=1)

    @cached_property
    def ends(self) -> np.ndarray:
        """Where its well would begin and end along it, if that were straight."""
        return np.array([-self.stretch.rest[0], self.stretch.length + self.stretch.rest[1]])

    @cached_property
    def gauge(self) -> np.ndarray:
        """The vector g with which g·x is the distance along it in that metric."""
        direction = self.stretch.direction
        gauge = np.linalg.solve(self.anisotropy, direction)
        return gauge / np.sqrt(gauge @ direction) if direction.any() else direction

    def strengths(self, points: np.ndarray) -> np.ndarray:
        """That of the source at points on its line."""
        along = self.stretch.distances(points)
        return np.select([along < self.ends[0], along > self.ends[1]], self.images, 1.0)

    def cut_off(self, points: np.ndarray, squares: np.ndarray | float) -> np.ndarray:
        """The pressure that the ends take away, at points with these r²."""
        along = (points - self.stretch.start) @ self.gauge
        before = (along[:, None] - self.ends * (self.gauge @ self.stretch.direction)) * [1, -1]
        return -np.log(before + np.sqrt(before**2 + np.reshape(squares, (-1, 1)))) @ (1 - self.images) / (4 * np.pi)

    @property
    def core(self) -> float:
        """What is added to r²."""
        return (_CORE * self.diameter * self.semi_axes.min()) ** 2


class UnitSource:
    """The experiment, with the element of one network."""

    def __init__(self, flow: ContinuousFlow, network: int) -> None:
        mesh = flow.model.mesh
        dim = flow.model.dim
        indices = sorted({network, flow.wall_field(network)})
        fields = tuple(Field(index, flow.Q[index].collapse()) for index in indices)
        self._layout = Layout([Split("", fields, False)], mesh.comm)
        self._points = np.vstack([flow.nodes(index) for index in indices])
        self._anisotropy, self._metric = (fd.Constant(np.eye(dim)) for _ in range(2))
        self._start, self._gauge = (fd.Constant(np.zeros(dim)) for _ in range(2))
        self._ends, self._images = (fd.Constant(np.ones(2)) for _ in range(2))
        self._core = fd.Constant(1.0)
        self._terms = field_terms(flow.darcy_form(network, self._anisotropy))
        self._rows: Rows | None = None
        offset = fd.SpatialCoordinate(mesh) - self._start
        square = fd.dot(offset, self._metric * offset) + self._core
        slope = -self._metric * offset / (2 * np.pi * square)
        for end, sign in enumerate((1, -1) if dim == 3 else ()):
            before = sign * (fd.dot(self._gauge, offset) - self._ends[end])
            way = fd.sqrt(before**2 + square)
            cut = (sign * self._gauge + self._metric * offset * (way - before) / square) / way
            slope += (1 - self._images[end]) * cut / (4 * np.pi)
        test = trace(fd.TestFunction(fields[-1].space))
        self._inflow = fd.dot(self._anisotropy * slope, fd.FacetNormal(mesh)) * test * fd.ds(degree=15)

    def _matrix(self, anisotropy: np.ndarray) -> Rows:
        if self._rows is None or not np.allclose(anisotropy.ravel(), self._anisotropy.values(), rtol=1e-6):
            self._anisotropy.assign(anisotropy)
            self._rows = Assembler().rows(self._terms, self._layout, self._layout)
        return self._rows

    def pressure(self, around: Surroundings, source: np.ndarray) -> fd.Function:
        """For this load on the network's unknowns. It is zero outside the patch."""
        layout = self._layout
        comm = layout.comm
        matrix = self._matrix(around.anisotropy)
        for constant, value in (
            (self._metric, around.metric),
            (self._start, around.stretch.start),
            (self._core, around.core),
            (self._gauge, around.gauge),
            (self._ends, around.ends * (around.gauge @ around.stretch.direction)),
            (self._images, around.images),
        ):
            constant.assign(value)
        load = np.zeros(layout.size)
        load[layout.slices[0]] = source
        load[layout.slices[-1]] += fd.assemble(self._inflow).dat.data_ro

        squares = around.squares(self._points)
        farthest = max(comm.allgather(squares.max(initial=0)))
        along = around.stretch.distances(self._points) - around.stretch.length / 2
        near = squares < min(around.reach**2, farthest / 2)
        own = np.flatnonzero(near & (abs(along) <= around.stretch.length / 2 + around.overhang))
        pieces = comm.allgather((own + layout.start, load[own], matrix[own]))
        patch, load = (np.concatenate([each[part] for each in pieces]) for part in (0, 1))
        rows = sparse.vstack([each[2] for each in pieces], format="csr")
        rim = np.setdiff1d(rows.indices, patch)
        mine = rim[(rim >= layout.start) & (rim < layout.start + layout.size)] - layout.start
        blunt = squares[mine] + around.core
        exact = -np.log(blunt) / (4 * np.pi) - around.cut_off(self._points[mine], blunt)
        exact = np.concatenate(comm.allgather(exact))
        values = np.zeros(layout.size)
        first = np.searchsorted(patch, layout.start)
        values[own] = spsolve(rows[:, patch].tocsc(), load - rows[:, rim] @ exact)[first : first + len(own)]
        result = fd.Function(layout.spaces[0])
        result.dat.data_wo[:] = values[layout.slices[0]]
        return result
