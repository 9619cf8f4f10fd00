"""Solving a step stage by stage. Vectors here are those of the whole system."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from biotfd.adjoint.block import in_order
from biotfd.fem.constraints import Constraints
from biotfd.fem.layout import Unknowns
from biotfd.fem.operator import Operator
from biotfd.parallel import global_sum
from biotfd.solver.norms import ChangeNorm, JointNorm
from biotfd.solver.report import RETRIES, Report, SplittingError
from biotfd.solver.settings import Settings, settings_of_stages
from biotfd.solver.step_solver import StepSolver
from biotfd.solver.stopping import Goal
from biotfd.system.residual import StepResidual
from biotfd.system.stages import stages_of
from biotfd.system.system import System
from biotfd.system.values import Values, differing, values_of

#: Gives a stage's goal, and the states that a nonlinear solve tries in turn.
Aim = Callable[["Stage"], tuple[Goal, Sequence[np.ndarray]]]


class Stage:
    """One stage with its operator and its solver.

    Attributes:
        of_state: Picks its unknowns from a state of the whole system.
        of_content: The same for a content.
        groups: Masks of the unknowns whose errors are estimated together.
    """

    def __init__(self, system: System, whole: Unknowns, settings: Settings, h: float, start: np.ndarray) -> None:
        self.system = system
        self.operator = Operator(StepResidual(system), settings.picard)
        self.unknowns = self.operator.unknowns
        self.of_state: slice | np.ndarray = slice(None)
        self.of_content: slice | np.ndarray = slice(None)
        if system.indices:
            self.of_state = np.concatenate([np.arange(whole.size)[whole.at[name]] for name in self.unknowns.at])
            self.of_content = self.of_state[self.unknowns.transient] - whole.algebraic_layout.size
        apart = self.unknowns.marks(
            [field for split in system.splits if split.is_discounted for field in split.fields]
        )
        self.groups = (
            [apart, ~apart] if len({split.is_discounted for split in system.splits}) > 1 else [apart | ~apart]
        )
        self._upstream = in_order(system.upstream)
        self._assembled_with: Values = values_of(self._upstream)
        self.solver = StepSolver(self.operator, settings, h, start[self.of_state])
        self.matrix = self.solver.matrix
        self.norm = self.solver.norm

    def follow_upstream(self, t: float) -> None:
        """Assemble what the earlier stages have changed. The iterate must hold their fields."""
        values = values_of(self._upstream)
        self.operator.invalidate(differing(self.unknowns.comm, values, self._assembled_with))
        self._assembled_with = values
        self.operator.update(t)


class Stages:
    """The stages of a system, which answer together as one operator and one solver would.

    Attributes:
        main: The stage with the most splits. The options of the outer solver, and the sweeps in the log, are its.
        stale: The inputs whose values may not be those that were assembled.
    """

    def __init__(self, system: System, settings: Settings, h: float, start: fd.Function, staged: bool) -> None:
        """Unless `staged`, the whole system is one stage."""
        self._system = system
        self.unknowns = unknowns = Unknowns(system)
        systems = stages_of(system) if staged else [system]
        if (own_settings := settings_of_stages(settings, systems)) is None:
            systems = [system]
            own_settings = [settings]
        state = unknowns.gather(start)
        unknowns.scatter(state, system.iterate.fields)
        self._stages = [
            Stage(each, unknowns, own, h, state) for each, own in zip(systems, own_settings, strict=True)
        ]
        self.main = max(self._stages, key=lambda stage: len(stage.system.splits))
        self.norm: ChangeNorm | JointNorm = self.main.norm
        if len(self._stages) > 1:
            self.norm = JointNorm([(stage.norm, stage.of_state, stage.system.indices) for stage in self])
        self.stale: frozenset = frozenset()
        self.updates = 0
        self._t = float(system.time)

    def __iter__(self) -> Iterator[Stage]:
        return iter(self._stages)

    def __len__(self) -> int:
        return len(self._stages)

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self._system, self.unknowns)

    @property
    def block_solvers(self) -> dict[str, str]:
        if len(self) == 1:
            return self.main.solver.linear.block_solvers
        return {name: kind for stage in self for name, kind in stage.solver.linear.kinds.items()}

    def invalidate(self, changed: frozenset) -> None:
        self.stale |= changed

    def update(self, t: float) -> None:
        """Set the time. A stage that reads others is assembled when `at` reaches it."""
        self._t = t
        self.updates += 1
        for stage in self:
            stage.operator.invalidate(self.stale)
        self.stale = frozenset()
        for stage in self:
            if not stage.system.upstream:
                stage.operator.update(t)

    def at(self, state: np.ndarray) -> Iterator[Stage]:
        """Each stage, assembled for the fields that the state holds when its turn comes."""
        for stage in self:
            if stage.system.upstream:
                self.unknowns.scatter(state, self._system.iterate.fields)
                stage.follow_upstream(self._t)
            yield stage

    def joined(self, state: np.ndarray, vector: Callable[[Stage, np.ndarray], np.ndarray]) -> np.ndarray:
        """A vector over all unknowns, from a function of each stage and its part of the state."""
        result = np.empty(self.unknowns.size)
        for stage in self.at(state):
            result[stage.of_state] = vector(stage, state[stage.of_state])
        return result

    def _in_transient_rows(
        self, state: np.ndarray, part: Callable[[Operator, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        padded = self.joined(state, lambda stage, own: stage.unknowns.padded(part(stage.operator, own)))
        return padded[self.unknowns.transient]

    def content(self, state: np.ndarray) -> np.ndarray:
        return self._in_transient_rows(state, Operator.content)

    def whole_content(self, state: np.ndarray) -> np.ndarray:
        return self._in_transient_rows(state, Operator.whole_content)

    def net_source(self, state: np.ndarray) -> np.ndarray:
        return self._in_transient_rows(state, Operator.net_source)

    def read_at(self, state: np.ndarray) -> None:
        for stage in self.at(state):
            stage.operator.read_at(state[stage.of_state])
        self.unknowns.scatter(state, self._system.iterate.fields)

    def lengths(self, vector: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each stage's part. Their units differ."""
        squares = [vector[stage.of_state] @ vector[stage.of_state] for stage in self]
        return np.sqrt(global_sum(self.unknowns.comm, np.array(squares)))

    def measure_from(self, origin: np.ndarray) -> None:
        for stage in self:
            stage.solver.measure_from(origin[stage.of_state])

    def set_step(self, h: float) -> None:
        for stage in self:
            stage.solver.linear.update(h)

    def solve(
        self, aim: Aim, last: np.ndarray, h: float, past: np.ndarray, t: float
    ) -> tuple[np.ndarray, np.ndarray, Report]:
        """The root of the step from the state `last`, its content, and the cost. Call `update` first."""
        state = last.copy()
        content = np.empty(len(past))
        left_overs, missed = np.zeros((2, len(past)))
        reports = {}
        try:
            for stage in self:
                if stage.system.upstream:
                    self._follow(stage, state, left_overs, missed, t)
                stage.solver.linear.update(h)
                stage.matrix.refuse_unbalanced_loads(t)
                rows = stage.of_content
                own, left_overs[rows], reports[stage] = stage.solver.solve(*aim(stage), h, past[rows], t)
                state[stage.of_state] = own
                # With what the sweeps left undone, this is past - h F. The next step then mends it.
                content[rows] = stage.operator.content(own) + left_overs[rows]
                if stage is self.main and self._misses_fluid:
                    missed[rows] = stage.solver.left_undone(own, h, past[rows]) - left_overs[rows]
            if self._misses_fluid:  # what the flow does not store, its solutes must not either
                self._carry(left_overs)
                for stage in self.at(state):
                    if stage.system.upstream:
                        rows = stage.of_content
                        content[rows] = stage.operator.content(state[stage.of_state]) + left_overs[rows]
        finally:
            self._carry(0 * left_overs)
        if len(self) == 1:
            return state, content, reports[self.main]
        iterations = sum(report.nonlinear_iterations for report in reports.values())
        return state, content, dataclasses.replace(reports[self.main], nonlinear_iterations=iterations)

    @cached_property
    def _misses_fluid(self) -> bool:
        """Whether later stages read a flow whose solver only estimates what it leaves undone, or drops it."""
        linear = self.main.solver.linear
        is_exact = linear.uses_own_test and linear.test.carries and not self.main.system.nonlinear
        return bool(self._system.physics.carried_inputs) and len(self) > 1 and not is_exact

    def _follow(
        self, stage: Stage, state: np.ndarray, left_overs: np.ndarray, missed: np.ndarray, t: float
    ) -> None:
        """Assemble a later stage for the fluid that balances the flow's rows exactly, so uniform stays uniform."""
        self.unknowns.scatter(state, self._system.iterate.fields)
        self._carry(left_overs)
        if fault := stage.system.fault():
            raise SplittingError(f"{fault.cause} in the step to t = {t:.8g}", None, RETRIES, fault.remedy)
        if self._misses_fluid:
            self._carry(left_overs + missed)
        stage.follow_upstream(self._t)

    def discounted(self, error: np.ndarray, state: np.ndarray) -> np.ndarray:
        """An error of the content, without the part that changes no field at this state."""
        if not self._system.physics.carried_inputs:
            return error
        layout = self.unknowns.content_layout
        fields = self.unknowns.scatter(state, self._fields)
        self._system.physics.discount(layout.scatter(error, self._left_overs), fields)
        return layout.gather(self._left_overs)

    def _carry(self, left_overs: np.ndarray) -> None:
        if self._system.physics.carried_inputs:
            self._system.physics.carry(self.unknowns.content_layout.scatter(left_overs, self._left_overs))

    @cached_property
    def _fields(self) -> fd.Function:
        return fd.Function(self._system.space)

    @cached_property
    def _left_overs(self) -> fd.Cofunction:
        return fd.Cofunction(self._system.space.dual())

    @property
    def _decaying(self) -> list[Stage]:
        return [stage for stage in self if len(stage.matrix.weights.rates)] or [self.main]

    @property
    def fastest_rate(self) -> float:
        return max(stage.matrix.fastest_rate for stage in self._decaying)

    def slowest_rate(self, state: np.ndarray) -> float:
        return min(stage.matrix.slowest_rate(state[stage.of_state]) for stage in self._decaying)

    def inflows(self) -> np.ndarray:
        """The net source in each sealed part of each stage."""
        return np.concatenate([stage.matrix.sealed.inflows() for stage in self])
