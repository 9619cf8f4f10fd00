"""Storing the values of a field so that another partition of the mesh can read them."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy.spatial import KDTree

from biotfd.errors import CheckpointError
from biotfd.facets import is_on_facets, spread
from biotfd.fem.assembly import mass_matrix
from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, local_rows
from biotfd.parallel import on_any_rank
from biotfd.solver.blocks.options import LinearMap, direct_options, inverse
from biotfd.spaces import at_nodes, bounding_box, cellwise, is_continuous_nodal, is_nodal, scalar_element
from biotfd.vertices import as_lagrange


class Portable:
    """A field in a file. Values at nodes are stored as they are, and found again by position.

    Other unknowns depend on how a partition orients the mesh. They go into a discontinuous Lagrange space that
    holds theirs, by the mixed mass matrix G: a function x as G x, and a cofunction c as a y with Gᵀ y = c.
    """

    def __init__(self, space: WithGeometry) -> None:
        self._space = self._stored = space = as_lagrange(space)
        if is_on_facets(space):
            self._stored = cellwise(space.mesh(), 2).function_space()
        elif not is_nodal(space):
            degree = int(np.max(space.ufl_element().embedded_superdegree))
            self._stored = cellwise(space.mesh(), degree, space.value_shape).function_space()

    def save(self, file: fd.CheckpointFile, name: str, vectors: Sequence[np.ndarray], *, dual: bool) -> None:
        function = fd.Function(self._stored)
        for index, vector in enumerate(vectors):
            if self._stored is not self._space:
                vector = self._mixed_mass @ (self._solve(vector) if dual else vector)
            function.dat.data_wo.reshape(-1)[:] = vector
            file.save_function(function, idx=index, name=name)

    def load(
        self, file: fd.CheckpointFile, mesh: fd.MeshGeometry, name: str, count: int, *, dual: bool
    ) -> list[np.ndarray]:
        vectors = _matched([file.load_function(mesh, name, idx=index) for index in range(count)], self._stored)
        if self._stored is not self._space:
            vectors = [self._mixed_mass.transposed_times(vector) for vector in vectors]
            vectors = vectors if dual else [self._solve(vector) for vector in vectors]
        return vectors

    @cached_property
    def _mixed_mass(self) -> Block:
        trial = fd.TrialFunction(self._space)
        scalar = spread(trial) if is_on_facets(self._space) else trial
        return mass_matrix(scalar, Layout.of(self._stored), Layout.of(self._space))

    @cached_property
    def _solve(self) -> LinearMap:
        """The inverse of Gᵀ G."""
        mass = self._mixed_mass
        layout = self._mixed_mass.column_layout
        normal = Block(layout, layout).fill(local_rows(mass.mat.transposeMatMult(mass.mat)))
        return inverse(normal, direct_options(True, layout.comm.size))


def _matched(sources: Sequence[fd.Function], space: WithGeometry) -> list[np.ndarray]:
    """The values of Functions on another copy of the mesh, matching nodes by position."""
    comm = space.comm
    here = _node_keys(space)
    tolerance = 1e-10 * (bounding_box(space.mesh())[1] + abs(here).max(initial=0))
    there = _node_keys(sources[0].function_space())
    values = np.array([source.dat.data_ro.reshape(-1, space.block_size) for source in sources])
    result = np.zeros((len(sources), len(here), space.block_size))
    found = np.zeros(len(here), dtype=bool)
    # Each rank's share passes by all others in turn, so that none holds the whole mesh.
    for turn in range(comm.size):
        if turn:
            there, values = comm.sendrecv(
                (there, values), (comm.rank + 1) % comm.size, source=(comm.rank - 1) % comm.size
            )
        distance, match = KDTree(there).query(here, distance_upper_bound=tolerance)
        near = np.isfinite(distance)
        found |= near
        result[:, near] = values[:, match[near]]
    if on_any_rank(comm, not found.all()):
        raise CheckpointError("its mesh has other nodes")
    return [each.ravel() for each in result]


def _node_keys(space: fd.FunctionSpace) -> np.ndarray:
    """Node positions, moved a little toward their cells: nodes can coincide, at a slit or between DG cells."""
    mesh = space.mesh()
    x = at_nodes(space, mesh.coordinates)
    if is_continuous_nodal(space):
        test = fd.TestFunction(fd.FunctionSpace(mesh, scalar_element(space)))
        trial = fd.TrialFunction(test.function_space())
        weights = [1, *fd.SpatialCoordinate(mesh)]
        sums = np.array([fd.assemble(w * trial * test * fd.dx, diagonal=True).dat.data_ro for w in weights])
        centres = (sums[1:] / sums[0]).T
    else:
        centres = at_nodes(space, cellwise(mesh, shape=x.shape[1:]).interpolate(mesh.coordinates))
    return 0.9 * x + 0.1 * centres
