"""Dirichlet conditions on boundaries, at a point, and on any set of nodes."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from biotfd.facets import facet_nodes, is_on_facets
from biotfd.mesh.tags import NodeSet, Where, boundaries_and_node_sets, boundary_measure
from biotfd.points import checked_point
from biotfd.spaces import at_nodes, bounding_box

#: A boundary's tag, a node set, or the coordinates of a point.
Place = int | str | NodeSet | tuple[float, ...]

# A point is a node within this share of the mesh's extent, plus the round-off of coordinates far from the origin.
_SAME_POINT = 1e-8
_ROUND_OFF = 1e-14
# Ties between facets are broken by moving the point this share of their distance, along no axis or diagonal.
_NUDGE = 1e-6
_OBLIQUE = (1, 0.6, 0.23)


class AtNodes(fd.DirichletBC):
    """A Dirichlet condition on any set of nodes. `chosen` is their mask among this rank's nodes."""

    def __init__(self, space: WithGeometry, value: Any, chosen: np.ndarray) -> None:
        super().__init__(space, value, "on_boundary")
        self.nodes = np.flatnonzero(chosen).astype(fd.utils.IntType)


def places(mesh: fd.MeshGeometry, where: Any) -> list[Place]:
    """The places that a user's `where` names. A sequence with a float in it is a point."""
    listed = where if isinstance(where, tuple | list | np.ndarray) else ()
    if any(isinstance(each, Real) and not isinstance(each, Integral) for each in listed):
        return [tuple(checked_point("the point", where, mesh.geometric_dimension).tolist())]
    return list(boundaries_and_node_sets(mesh, where))


def condition_at(
    space: WithGeometry, value: Any, where: list[Place], dry: np.ndarray | None = None
) -> fd.DirichletBC:
    """The Dirichlet condition that prescribes a value at these places.

    A point must be a node. In a space on the facets, it stands for the nearest facet that is not `dry`.
    """
    if sets := [each for each in where if isinstance(each, NodeSet)]:
        facets = [each for each in where if each not in sets]
        if is_on_facets(space) and not facets:
            raise ValueError("under flow='conservative' a Pressure needs facets or a point, and not a node set")
        on_facets = [nodes_of(fd.DirichletBC(space, value, [each])) for each in facets]
        return AtNodes(space, value, np.any([*on_facets, *(each.nodes(space) for each in sets)], axis=0))
    if not isinstance(where[0], tuple):
        return fd.DirichletBC(space, value, where)
    mesh = space.mesh()
    point = np.array(where[0])
    vertices = fd.FunctionSpace(mesh, "CG", 1) if is_on_facets(space) else space
    distance, nearest, chosen = _nearest(mesh, at_nodes(vertices, mesh.coordinates), point)
    if distance > _SAME_POINT * bounding_box(mesh)[1] + _ROUND_OFF * abs(point).max():
        raise ValueError(f"the mesh has no node at {where[0]}; the nearest is at {tuple(nearest)}")
    if is_on_facets(space):
        middles = facet_nodes(space.collapse())
        # Of equally near facets, every partition must choose the same.
        aside = _NUDGE * _nearest(mesh, middles, point)[0] * np.array(_OBLIQUE)[: len(point)]
        middles[dry if dry is not None else []] = np.inf
        chosen = _nearest(mesh, middles, point + aside)[2]
    return AtNodes(space, value, chosen)


def _nearest(mesh: fd.MeshGeometry, nodes: np.ndarray, point: np.ndarray) -> tuple[float, list[float], np.ndarray]:
    """The nearest node on any rank: its distance, its coordinates, and its mask among this rank's nodes."""
    distances = np.linalg.norm(nodes - point, axis=1)
    mine = [(distances.min(), nodes[distances.argmin()].tolist())] if len(nodes) else []
    distance, nearest = min(sum(mesh.comm.allgather(mine), []))
    return distance, nearest, distances == distance


def _field(bc: fd.DirichletBC) -> WithGeometry:
    """The space of the whole field that a condition acts on, even if it holds only one component."""
    space = bc.function_space()
    return space if space.component is None else space.parent


def nodes_of(bc: fd.DirichletBC) -> np.ndarray:
    """The mask of a condition's nodes among this rank's nodes."""
    return np.isin(np.arange(_field(bc).dof_dset.size), bc.nodes)


def overlap(first: fd.DirichletBC, second: fd.DirichletBC) -> bool:
    """Whether two conditions prescribe an unknown in common on this rank."""
    same_field = _field(first) == _field(second) and _field(first).index == _field(second).index
    components = {bc.function_space().component for bc in (first, second)} - {None}
    return same_field and len(components) < 2 and bool((nodes_of(first) & nodes_of(second)).any())


def facet_measure(mesh: fd.MeshGeometry, where: Sequence[Place]) -> ufl.Measure:
    """The surface measure on places that are known to be made of facets."""
    return boundary_measure(mesh, cast(Where, list(where)))
