"""The paper's abstract problem, as the solver reads it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.forms.boundary import BoundaryValue
from biotfd.forms.driven import Driven, driven_among
from biotfd.forms.expressions import inputs
from biotfd.points import unit_source

NO_FORM = ufl.Form([])
#: Fixed stress converges for L above half of α²/K. A half is best for weak coupling, but stalls without storage.
STABILIZATION_SHARE = 2 / 3


@dataclass(frozen=True)
class PointSource:
    """Adds rate·q(point) to g. The rate is uniform in space."""

    field: int
    rate: Expr
    point: Any

    def shape(self, space: WithGeometry) -> fd.Cofunction:
        """The load of a unit rate on the mesh as it lies now."""
        return unit_source("a Well", space, self.point)


class Physics:
    """What a model may know beyond its forms. Of a user's own forms, nothing is known."""

    def fixed_stress(self) -> ufl.Form | None:
        """The fixed-stress term. Without one it is derived from a and d."""
        return None

    def undrained(self, weight: Any) -> ufl.Form | None:
        """The undrained term. Without one it is derived from c and d."""
        return None

    def check(self) -> None:
        """Raise if a coefficient has left its valid range."""

    def reconcile(self, state: fd.Function) -> None:
        """Set the fields that follow from the others."""


@dataclass(frozen=True)
class Forms:
    """a(u, v) - d(v, p) = f(v) and d/dt [d(u, q) + c(p, q)] + b(p, q) = g(q). The test function of d is q."""

    a: ufl.Form
    b: ufl.Form
    c: ufl.Form
    d: ufl.Form
    f: ufl.Form
    g: ufl.Form
    bcs_u: Sequence[BoundaryValue]
    bcs_p: Sequence[BoundaryValue]
    time: fd.Constant
    point_sources: Sequence[PointSource]
    physics: Physics

    @property
    def V(self) -> WithGeometry:
        return self.a.arguments()[0].function_space()

    @property
    def Q(self) -> WithGeometry:
        return self.c.arguments()[0].function_space()

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.V.mesh().unique()

    @property
    def sources(self) -> Sequence[PointSource]:
        return self.point_sources

    @property
    def boundary_values(self) -> list[BoundaryValue]:
        return [*self.bcs_u, *self.bcs_p]

    @cached_property
    def materials(self) -> frozenset:
        """The Constants and Functions behind the matrices."""
        return inputs(self.a, self.b, self.c, self.d) | {self.mesh.coordinates}

    @cached_property
    def loads(self) -> frozenset:
        """Those behind f and g."""
        return inputs(self.f, self.g, *(source.rate for source in self.sources))

    @property
    def inputs(self) -> frozenset:
        return self.materials.union(self.loads, *(value.inputs for value in self.boundary_values))

    @property
    def series(self) -> list[Driven]:
        return driven_among(self.inputs)
