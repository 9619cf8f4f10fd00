"""The one place that notices what the user has changed between steps. docs/model.md says what each change means."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from biotfd.adjoint.block import in_order
from biotfd.errors import finite_number
from biotfd.parallel import on_any_rank
from biotfd.stepping.scheme import Scheme
from biotfd.system import clock
from biotfd.system.current import CurrentState
from biotfd.system.expressions import HOW_TO_BE_NONLINEAR
from biotfd.system.time_dependent import series_among, set_by_time
from biotfd.system.values import Values, differing, values_of

#: The value of each Constant and Function, and the expression of each boundary value.
Snapshot = dict[Any, Any]


@dataclass(frozen=True)
class Change:
    """What differs from the last look."""

    snapshot: Snapshot
    inputs: frozenset
    materials: bool
    loads: bool
    #: Whether the user set the fields, and whether they differ from this stepper's for whatever reason.
    fields: bool
    foreign_fields: bool
    #: The time that the user set, if any.
    time: float | None


class Changes:
    """Shows a stepper's state in the problem, and tells what has happened to the problem since."""

    def __init__(self, scheme: Scheme, current: CurrentState) -> None:
        self._current = current
        self._time = scheme.system.time
        self._unknowns = scheme.unknowns
        system = scheme.system
        self._boundary_values = system.boundary_values
        self._materials = system.materials
        self._coordinates = system.mesh.coordinates
        self._loads = system.loads
        matrices = [matrix for stage in scheme.stages for matrix in stage.operator.matrices]
        self._inputs = self._loads.union(self._materials, *(matrix.inputs for matrix in matrices))
        self._inputs -= system.own_inputs
        self._known: frozenset = frozenset()
        self._warned = False
        self.t = float(system.time)
        self.state = self._unknowns.gather(self._current.solution)
        self._times_set = self._current.times_set
        self.forget_steps()

    def forget_steps(self) -> None:
        """Take the present values as those of the last step."""
        self._seen = self._in_last_step = self._snapshot()
        #: The values that go with the state. None do after the user has set the fields or a material.
        self.solved_with = self._values()
        #: What was assigned before the last step. Before a first step, nothing stood still.
        self._assigned_before: frozenset | None = None
        #: What has been assigned since.
        self.pending: frozenset = frozenset()

    def show(self, t: float, state: np.ndarray) -> None:
        self._unknowns.scatter(state, self._current.solution)
        clock.set_by_stepper(self._time, t)
        for series in series_among(self._known):
            series.refresh()
        self.t = t
        self.state = state
        self._times_set = self._current.times_set
        self._current.left_by_stepper = state

    def look(self) -> Change:
        snapshot = self._snapshot()
        changed = self._difference(self._seen, snapshot)
        state = self._unknowns.gather(self._current.solution)
        left = self._current.left_by_stepper
        foreign = self._current.times_set != self._times_set or self._differ(state, self.state)
        loads = self._loads.union(self._boundary_values, *(value.inputs for value in self._boundary_values))
        return Change(
            snapshot,
            changed,
            materials=bool(changed & self._materials),
            loads=bool(changed & loads),
            fields=foreign and (left is None or self._differ(state, left)),
            foreign_fields=foreign,
            time=finite_number("time", self._time) if clock.was_set_by_user(self._time) else None,
        )

    def followed(self, change: Change, restart: bool) -> None:
        self._seen = change.snapshot
        if change.materials or change.loads:
            self.pending = self._difference(self._in_last_step, self._seen)
        if restart:
            self._assigned_before = None

    @property
    def jumped(self) -> bool:
        """Whether a value that stood still in the last step has been assigned."""
        return self._assigned_before is not None and bool(self.pending - self._assigned_before)

    @property
    def assigning(self) -> bool:
        """Whether a value was assigned before the last step."""
        return bool(self._assigned_before)

    def warn_of_repeats(self) -> None:
        if not self._warned and self.pending & (self._assigned_before or frozenset()):
            self._warned = True
            warnings.warn(
                "a value is assigned before every step. A load is then read as data at the end of the step, and "
                "a material value starts the stepper anew. For the full order, make it an expression of the time "
                "or a TimeSeries; for a jump at each assignment, call stepper.restart()",
                stacklevel=7,
            )

    def warn_of_kept_creep(self, state: np.ndarray) -> None:
        """Call it with fields to start from. The user does not see the local ones, and may have forgotten them."""
        unknowns = self._unknowns
        if (left := self._current.left_by_stepper) is None or not unknowns.local_split:
            return
        solid = unknowns.where(0)
        local = unknowns.at[unknowns.local_split]
        is_kept = on_any_rank(unknowns.comm, state[local].any()) and not self._differ(state[local], left[local])
        if is_kept and self._differ(state[solid], left[solid]):
            warnings.warn(
                "the displacement was assigned, and the solid keeps the stress that has not yet relaxed. "
                "problem.set_state starts a relaxed solid",
                stacklevel=7,
            )

    def stepped(self) -> None:
        self._in_last_step = self._seen
        self.solved_with = self._values()
        self._assigned_before = self.pending
        self.pending = frozenset()

    def _values(self) -> Values:
        """Those that were seen last. A mesh is never moved back."""
        known = self._seen.keys() - {self._coordinates}
        return {item: self._seen[item] for item in self.watched if item in known}

    def _snapshot(self) -> Snapshot:
        watched = self._inputs.union(*(value.inputs for value in self._boundary_values))
        if watched != self._known:
            own = self._current.solution.subfunctions
            if any(part.dat is field.dat for item in watched for part in item.subfunctions for field in own):
                raise ValueError(
                    f"a coefficient depends on the solution, through its fields. {HOW_TO_BE_NONLINEAR}"
                )
            self.watched = in_order(watched - {self._time} - set_by_time(watched))
            self._known = watched
        snapshot: Snapshot = values_of(self.watched)
        return snapshot | {value: [value.expression] for value in self._boundary_values}

    def _difference(self, old: Snapshot, new: Snapshot) -> frozenset:
        return differing(self._unknowns.comm, new, new | old)

    def _differ(self, first: np.ndarray, second: np.ndarray) -> bool:
        return on_any_rank(self._unknowns.comm, not np.array_equal(first, second))
