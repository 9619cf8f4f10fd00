"""The system d/dt M(w, t) + F(w, t) = 0: its fields, terms, constraints and splits, all symbolic."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.facets import is_on_facets
from biotfd.spaces import is_real
from biotfd.system.boundary import BoundaryValue, MultiPointConstraint
from biotfd.system.derivatives import Iterate, Linearization
from biotfd.system.functional import Functional
from biotfd.system.terms import Term, Terms
from biotfd.system.time_dependent import TimeDependentConstant, series_among


@dataclass(frozen=True)
class Field:
    """One unknown function of a system."""

    #: Its place in the solution.
    index: int
    space: WithGeometry
    name: str = ""
    #: Whether it is the Lagrange multiplier of a constraint, which may be a relaxed one, as for a total pressure.
    is_multiplier: bool = False
    #: Whether its time error counts. That of an upwind value on the facets does not: it jumps when the flow turns.
    is_timed: bool = True
    #: The size of what the terms add to it, whose round-off it has however small it is.
    background: float = 0.0
    #: The index of a field with the same meaning, whose weight it has in a norm.
    like: int | None = None
    #: Whether constraints leave only a few numbers of it, as of the pressures in wells.
    is_tied: bool = False
    #: For a local field, the time τ of `system/local.py`.
    decay_time: Expr | None = field(default=None, compare=False)

    @cached_property
    def is_real(self) -> bool:
        """Whether it is a single number, such as the pressure in a cavity."""
        return is_real(self.space)

    @cached_property
    def is_on_facets(self) -> bool:
        """Whether it holds the values of another field on the facets."""
        return is_on_facets(self.space)


@dataclass(frozen=True)
class Split:
    """Fields that a sweep solves for together."""

    name: str
    fields: tuple[Field, ...]
    #: Whether any of its rows has an M. Otherwise the split is algebraic.
    is_transient: bool
    #: Whether each row, tested with its own field, gives an energy. Then fields in other units compare.
    has_energy: bool = False
    #: Whether `Physics.discount` takes from its errors what the other splits cause. They are then estimated apart.
    is_discounted: bool = False

    @property
    def is_local(self) -> bool:
        """Whether its fields are local. It is then condensed, and no part of a sweep."""
        return self.fields[0].decay_time is not None


class Fault(NamedTuple):
    """What is wrong with an iterate, and what the user can do about it."""

    cause: str
    remedy: str


def stabilization_share(with_numbers: bool) -> float:
    """The share of its bound α²/K that the fixed-stress term L takes.

    Above a half, fixed stress converges (Mikelić and Wheeler 2013). A half is best for weak coupling, but stalls
    without storage. Beside the exact rows of a field that is one number, only the whole bound is sure to converge.
    """
    return 1.0 if with_numbers else 2 / 3


class Physics:
    """What a model may know beyond its terms. Of a user's own forms, nothing is known."""

    #: The inputs of the terms that `follow_mesh` sets.
    geometric_inputs: frozenset = frozenset()
    #: Those that `carry` sets.
    carried_inputs: frozenset = frozenset()
    #: The algebraic fields that `make_consistent` finds from their own rows.
    dependent_fields: tuple[int, ...] = ()

    def stabilization(self, transient: bool, weight: Any) -> list[Term] | None:
        """The bilinear terms that stabilise the transient splits, or else the algebraic ones. None derives them.

        `weight` is the user's ``-biot_stabilization``, if any.
        """
        return None

    def follow_mesh(self) -> None:
        """Renew what was worked out from the coordinates."""

    def carry(self, left_over: fd.Cofunction) -> None:
        """Hear what content the sweeps have left for the next step, before the later stages are solved."""

    def discount(self, error: fd.Cofunction, state: fd.Function) -> None:
        """Take from an error of the content what changes no field. Only physics with `carried_inputs` is asked."""

    def check(self) -> None:
        """Raise if a coefficient has left its valid range."""

    def fault(self, fields: Collection[int]) -> Fault | None:
        """A value that is out of its range at the iterate, while these fields are solved for."""
        return None

    def make_consistent(self, state: fd.Function) -> None:
        """Consistent initialisation: set the fields that follow from the others."""

    def units(self) -> dict[str, list[float]]:
        """The numbers that give some unknowns their meaning, for a restart file."""
        return {}

    def convert(self, state: fd.Function, units: Mapping[str, Sequence[float]]) -> None:
        """Bring a state that was saved under other `units` to the present ones."""

    def outflow(self, where: Any, network: str | None, solute: str | None, heat: bool) -> Functional:
        """What leaves through a boundary, as a functional of the imbalance -(dM/dt + F)."""
        raise TypeError("outflow needs a stepper for a BiotProblem")


@dataclass(frozen=True, eq=False)
class System:
    """A problem as the solver reads it. M is the content, such as the fluid in the pores, and -F its rate."""

    #: The space of the solution.
    space: WithGeometry
    #: In the order of a sweep.
    splits: Sequence[Split]
    iterate: Iterate
    M: Terms
    F: Terms
    time: fd.Constant
    #: F in the forms as they were stated, tested with a Function for each field. It may leave out algebraic rows.
    stated_rate: Callable[[Sequence[fd.Function]], ufl.Form]
    boundary_values: Sequence[BoundaryValue] = ()
    constraints: Sequence[MultiPointConstraint] = ()
    physics: Physics = field(default_factory=Physics)
    #: The stabilisation that the user stated with the problem, as bilinear terms.
    stabilization: Sequence[Term] | None = None
    #: For a body that may float: the inner product in which the first field is orthogonal to its rigid motions.
    floating: ufl.Form | None = None
    #: The bilinear forms by which a restart file recognises the materials. By default, the Jacobians.
    material_forms: Mapping[str, ufl.Form] | None = None
    #: For a stage: the indices that its fields have in the whole system, and what it reads of earlier stages.
    indices: Sequence[int] = ()
    upstream: frozenset = frozenset()
    #: If given, no other inputs count as materials.
    stated_materials: frozenset | None = None
    #: These never do.
    stated_loads: frozenset = frozenset()
    #: For a solid that may lose its stability: the bilinear terms in u that this is measured against.
    unstressed_stiffness: Sequence[Term] = ()

    @cached_property
    def fields(self) -> list[Field]:
        return sorted((each for split in self.splits for each in split.fields), key=lambda each: each.index)

    @cached_property
    def mesh(self) -> fd.MeshGeometry:
        return self.space.mesh().unique()

    @cached_property
    def nonlinear(self) -> bool:
        return any(
            each.nonlinear or any(term.inputs & self.iterate.functions for term in each.loads)
            for each in self._linearizations
        )

    def fault(self) -> Fault | None:
        return self.physics.fault(self.indices or range(len(self.fields)))

    @property
    def has_energy(self) -> bool:
        return all(split.has_energy for split in self.splits)

    @property
    def own_inputs(self) -> frozenset:
        """The Constants and Functions in the terms that the user never sets."""
        return self.physics.geometric_inputs | self.physics.carried_inputs | self.iterate.functions | self.upstream

    @cached_property
    def materials(self) -> frozenset:
        """The user's Constants and Functions in M, and in those terms of F that multiply the solution."""
        rate = self._linearizations[1]
        found = self._users([*self.M, *rate.linear, *rate.nonlinear]) | {self.mesh.coordinates}
        return (found if self.stated_materials is None else found & self.stated_materials) - self.stated_loads

    @cached_property
    def loads(self) -> frozenset:
        """The user's Constants and Functions in the other terms of F, and those that are no materials."""
        return self._users(self._linearizations[1].loads) | (self._users(self.F) - self.materials)

    @property
    def inputs(self) -> frozenset:
        """All of the user's Constants and Functions."""
        return self.materials.union(self.loads, *(value.inputs for value in self.boundary_values))

    @property
    def series(self) -> list[TimeDependentConstant]:
        """The inputs that follow the time by themselves."""
        return self._series_with(*(value.inputs for value in self.boundary_values))

    @cached_property
    def _series_with(self) -> Callable[..., list[TimeDependentConstant]]:
        """From the inputs of the boundary values, which users may replace."""
        others = self.materials | self.loads
        return lru_cache(1)(lambda *inputs: series_among(others.union(*inputs)))

    @cached_property
    def _linearizations(self) -> list[Linearization]:
        return [Linearization.of(terms, self.iterate, picard=True) for terms in (self.M, self.F)]

    def _users(self, terms: Sequence[Any] | Terms) -> frozenset:
        return frozenset().union(*(term.inputs for term in terms)) - self.own_inputs
