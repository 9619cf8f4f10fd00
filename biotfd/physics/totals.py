"""Forces and flows through boundaries, from the residual of the scheme."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.facets import trace
from biotfd.mesh.tags import NodeSet, boundary_measure, surface_tags
from biotfd.parallel import on_any_rank
from biotfd.physics.geometry import Geometry
from biotfd.physics.places import Place, condition_at, nodes_of
from biotfd.system.functional import Functional


def _spelled_out(mesh: fd.MeshGeometry, places: Sequence[Place]) -> list[Place]:
    return list(dict.fromkeys([*places, *(surface_tags(mesh) if "on_boundary" in places else ())]))


def common_places(mesh: fd.MeshGeometry, first: Sequence[Place], second: Sequence[Place]) -> list[Place]:
    others = _spelled_out(mesh, second)
    return [each for each in _spelled_out(mesh, first) if each in others]


class BoundarySums:
    """Sums over the part of `where` on which something holds."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        geometry: Geometry,
        where: Sequence[Place],
        read: Callable[[ufl.Form], ufl.Form] = lambda form: form,
    ) -> None:
        """`read` puts fields in place of the symbols in a density."""
        self._read = read
        self._mesh = mesh
        self._geometry = geometry
        self._surface = surface_tags(mesh)
        self._where = _spelled_out(mesh, where)

    def within(self, places: Sequence[Place]) -> "BoundarySums":
        common = common_places(self._mesh, places, self._where)
        return BoundarySums(self._mesh, self._geometry, common, self._read)

    def of_density(self, density: Expr, places: Sequence[Place], space: WithGeometry) -> Functional:
        """An integral with the scheme's quadrature: as a sum over the test functions of a scalar space."""
        common = [each for each in self.within(places)._where if not isinstance(each, NodeSet)]
        return self._weighted(density, common, space, 1) if common else Functional()

    def of_residual(
        self,
        field: int,
        direction: np.ndarray,
        density: Expr,
        held: Sequence[Place],
        space: WithGeometry,
        dry: np.ndarray | None = None,
    ) -> Functional:
        """The sum of a field's imbalance along a direction. `space` is that of one component.

        A node on several boundaries gives each its share of `density`, and what is left in equal parts.
        """
        nodes = {place: nodes_of(condition_at(space, 0, [place], dry)) for place in _spelled_out(self._mesh, held)}
        untagged = nodes.pop("on_boundary", None)
        none = np.zeros(space.dof_dset.size)
        wanted = [place for place in nodes if place in self._where]
        counts, own = (np.sum([none, *(nodes[place] for place in each)], axis=0) for each in (nodes, wanted))
        weights = share = own / np.maximum(counts, 1)
        if untagged is not None and "on_boundary" in self._where:
            weights = share + (untagged & (counts == 0))
        total = Functional(((field, np.outer(weights, direction).ravel()),))
        if on_any_rank(self._mesh.comm, ((own > 0) & (own < counts)).any()):
            for place in nodes:
                if place in self._surface:
                    total += self._weighted(density, [place], space, (place in wanted) - share)
        return total

    def _weighted(self, density: Expr, tags: list, space: WithGeometry, weights: np.ndarray | float) -> Functional:
        form = self._geometry.load(density, trace(fd.TestFunction(space)), boundary_measure(self._mesh, tags))
        function = fd.Function(space)
        function.dat.data_wo[:] = weights
        return Functional(densities=((self._read(form), function),))
