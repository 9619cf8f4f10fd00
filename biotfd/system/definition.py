"""The paper's abstract problem, as the solver reads it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.spaces import parts
from biotfd.system.boundary import BoundaryValue
from biotfd.system.expressions import inputs
from biotfd.system.functional import Functional
from biotfd.system.time_dependent import TimeDependentConstant, series_among

NO_FORM = ufl.Form([])


def stabilization_share(real_pressures: bool) -> float:
    """The share of its bound α²/K that L takes.

    Above a half, fixed stress converges. A half is best for weak coupling, but stalls without storage. Beside the
    exact rows of a Real pressure, only the whole bound is sure to converge.
    """
    return 1.0 if real_pressures else 2 / 3


@dataclass(frozen=True)
class Source:
    """A load that is no integral: a rate that is uniform in space, times a shape on one field."""

    field: int
    rate: Expr
    #: Gives the load of a unit rate on the mesh as it lies now.
    shape: Callable[[], fd.Cofunction]


@dataclass(frozen=True)
class MultiPointConstraint:
    """The unknowns that a DirichletBC would hold are all one unknown number."""

    members: fd.DirichletBC
    #: The Real field that is this number, if there is one.
    master: int | None = None


class Physics:
    """What a model may know beyond its forms. Of a user's own forms, nothing is known."""

    #: The inputs of the forms that `follow_mesh` sets.
    geometric_inputs: frozenset = frozenset()
    #: The fields of u that `make_consistent` sets.
    following: tuple[int, ...] = ()

    def fixed_stress(self) -> ufl.Form | None:
        """The fixed-stress term. Without one it is derived from a and d."""
        return None

    def undrained(self, weight: Any) -> ufl.Form | None:
        """The undrained term. Without one it is derived from c and d."""
        return None

    def follow_mesh(self) -> None:
        """Renew what was worked out from the coordinates."""

    def check(self) -> None:
        """Raise if a coefficient has left its valid range."""

    def fault(self) -> str | None:
        """In words, a value that depends on the solution and is out of its range at the iterate."""
        return None

    def make_consistent(self, state: fd.Function) -> None:
        """Set the fields that follow from the others."""

    def outflow(self, where: Any, network: str | None) -> Functional:
        """The fluid that leaves through a boundary, from what each unknown's equation leaves unexplained."""
        raise TypeError("outflow needs a stepper for a BiotProblem")


@dataclass(frozen=True)
class Forms:
    """a(u, v) - d(v, p) = f(v) and d/dt [d(u, q) + c(p, q)] + b(p, q) = g(q). The test function of d is q.

    b and g may hold the `iterate`. Then b may also come applied to it, as a linear form.
    """

    a: ufl.Form
    b: ufl.Form
    c: ufl.Form
    d: ufl.Form
    f: ufl.Form
    g: ufl.Form
    bcs_u: Sequence[BoundaryValue]
    bcs_p: Sequence[BoundaryValue]
    time: fd.Constant
    #: The u and p at which values that depend on the solution are read. Whoever reads them sets it first.
    iterate: tuple[fd.Function, fd.Function]
    physics: Physics = field(default_factory=Physics)
    sources_u: Sequence[Source] = ()
    sources_p: Sequence[Source] = ()
    ties_u: Sequence[MultiPointConstraint] = ()
    ties_p: Sequence[MultiPointConstraint] = ()
    #: For a body that may float: the inner product in which u is orthogonal to its free rigid motions.
    floating: ufl.Form | None = None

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
    def fields(self) -> list[Expr]:
        """Those of the iterate."""
        return [field for whole in self.iterate for field in parts(whole)]

    @property
    def sources(self) -> list[Source]:
        return [*self.sources_u, *self.sources_p]

    @property
    def boundary_values(self) -> list[BoundaryValue]:
        return [*self.bcs_u, *self.bcs_p]

    @cached_property
    def nonlinear(self) -> bool:
        return bool(inputs(self.b, self.g) & set(self.iterate))

    @property
    def own_inputs(self) -> frozenset:
        """Those that the user never sets."""
        return self.physics.geometric_inputs.union(self.iterate)

    @cached_property
    def materials(self) -> frozenset:
        """The user's Constants and Functions behind the matrices."""
        return inputs(self.a, self.b, self.c, self.d) - self.own_inputs | {self.mesh.coordinates}

    @cached_property
    def loads(self) -> frozenset:
        """Those behind f and g."""
        return inputs(self.f, self.g, *(source.rate for source in self.sources)) - self.own_inputs

    @property
    def inputs(self) -> frozenset:
        return self.materials.union(self.loads, *(value.inputs for value in self.boundary_values))

    @property
    def series(self) -> list[TimeDependentConstant]:
        return series_among(self._series.union(*(value.inputs for value in self.boundary_values)))

    @cached_property
    def _series(self) -> frozenset:
        return frozenset(series_among(self.materials | self.loads))
