"""Rigid motions and constants: what multigrid must keep, and what a well-posed problem must pin down."""

from collections.abc import Callable
from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy import sparse

from biotfd.fem.layout import Layout
from biotfd.parallel import global_sum, length
from biotfd.spaces import at_nodes, is_continuous_nodal

# The matrices have a unit diagonal on average, so less energy than this is round-off.
_NO_ENERGY = 1e-14
# What a unit mode of that little energy may still leave as a residual.
_NO_FORCE = 1e-6
OTHER_GUESS = ". If it is only the Jacobian at this state that is singular, give that field another initial value"


def low_energy_modes(layout: Layout) -> np.ndarray:
    """A row for each constant of each continuous field, and for each rotation of a displacement-like one."""
    modes = []
    for field, where in zip(layout.fields, layout.slices, strict=True):
        is_joined = is_continuous_nodal(field.space) or field.is_real or field.is_tied or layout.facet_fields
        if field.decay_time is None and is_joined:
            for values in _field_modes(field.space):
                modes.append(np.zeros(layout.size))
                modes[-1][where] = values.ravel()
    return np.array(modes).reshape(len(modes), layout.size)


def _field_modes(field: WithGeometry) -> list[np.ndarray]:
    mesh = field.mesh()
    width = field.block_size
    modes = [np.tile(unit, (field.dof_dset.size, 1)) for unit in np.eye(width)]
    if field.value_shape == (width,) == (mesh.geometric_dimension,):
        x = at_nodes(field, mesh.coordinates)
        total = global_sum(field.comm, np.append(x.sum(axis=0), len(x)))
        x = x - total[:-1] / total[-1]
        for i, j in combinations(range(width), 2):
            modes.append(np.zeros_like(x))
            modes[-1][:, i] = -x[:, j]
            modes[-1][:, j] = x[:, i]
    return modes


def near_nullspace(layout: Layout, modes: np.ndarray) -> PETSc.NullSpace:
    factor = np.linalg.cholesky(global_sum(layout.comm, modes @ modes.T))
    vectors = [layout.vec(mode).copy() for mode in np.linalg.inv(factor) @ modes]
    return PETSc.NullSpace().create(vectors=vectors, comm=layout.comm)


def bodies(layout: Layout) -> tuple[int, np.ndarray]:
    """The number of unconnected pieces of the mesh, and the piece of each unknown."""
    piece = np.zeros(layout.size, dtype=int)
    mesh = layout.spaces[0].mesh()
    if mesh.extruded or layout.real_fields:
        return 1, piece
    vertices = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    corners = vertices.function_space().cell_node_list
    count, local = components(corners[:, :-1].ravel(), corners[:, 1:].ravel(), len(vertices.dat.data_ro_with_halos))
    counts = mesh.comm.allgather(count)
    local = local + sum(counts[: mesh.comm.rank])
    # The halo exchange tells what its owner calls each shared vertex.
    vertices.dat.data_wo[:] = local[: vertices.dof_dset.size]
    owners = vertices.dat.data_ro_with_halos.astype(int)
    shared = local != owners
    links = np.hstack(mesh.comm.allgather(np.unique([local[shared], owners[shared]], axis=1)))
    count, merged = components(links[0], links[1], sum(counts))
    for field, where in zip(layout.spaces, layout.slices, strict=True):
        of_node = np.zeros(field.node_count, dtype=int)
        of_node[field.cell_node_list] = merged[local[corners[:, :1]]]
        piece[where] = np.repeat(of_node[: field.dof_dset.size], field.block_size)
    return count, piece


def components(heads: np.ndarray, tails: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    graph = sparse.coo_array((np.ones(len(heads), dtype=bool), (heads, tails)), (size, size))
    return sparse.csgraph.connected_components(graph, directed=False)


def free_modes(
    layout: Layout, modes: np.ndarray, apply: Callable[[np.ndarray], np.ndarray], joined: bool
) -> np.ndarray:
    """The combinations of the modes that have no energy, on each piece of the mesh unless `joined`."""
    if not len(modes):
        return modes
    count, piece = (1, np.zeros(layout.size, dtype=int)) if joined else bodies(layout)

    def gram(images: np.ndarray) -> np.ndarray:
        products = [[np.bincount(piece, mode * image, count) for image in images] for mode in modes]
        return global_sum(layout.comm, np.array(products, dtype=float).transpose(2, 0, 1).copy())

    overlaps = gram(modes)
    lengths = np.sqrt(overlaps.diagonal(axis1=1, axis2=2))
    units = (1 / np.where(lengths > 0, lengths, np.inf))[:, :, None]
    sizes, directions = np.linalg.eigh(units * overlaps * units.mT)
    # A combination may be zero all over a piece. It gets an energy, so as not to count.
    absent = sizes < 1e-10
    normalize = (units * directions).mT / np.sqrt(np.where(absent, np.inf, sizes))[:, :, None]
    energy = normalize @ gram(np.array([apply(mode) for mode in modes])) @ normalize.mT
    _, strengths, weights = np.linalg.svd(energy + absent[:, :, None] * np.eye(len(modes)))
    free = [
        weights[at, j] @ normalize[at] @ modes * (piece == at) for at, j in np.argwhere(strengths <= _NO_ENERGY)
    ]
    # In a saddle point, a mode may be without energy and yet not free.
    free = [mode for mode in free if length(layout.comm, apply(mode)) <= _NO_FORCE]
    return np.reshape(free, (len(free), layout.size))
