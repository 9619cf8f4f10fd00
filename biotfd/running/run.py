"""The course of a run: its history and its log, and what steps and the user's changes do to them."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np

from biotfd.adjoint.annotation import hidden
from biotfd.adjoint.recorder import TapeRecorder
from biotfd.interrupts import uninterrupted
from biotfd.parallel import on_any_rank
from biotfd.problems.transient import TransientProblem
from biotfd.running.changes import Changes
from biotfd.running.script import Script
from biotfd.stepping import bdf
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.bdf import reaches
from biotfd.stepping.fixed import FixedSteps
from biotfd.stepping.history import History, Level, Stencil, affine_combination, polynomial_weights
from biotfd.stepping.integrator import Integrator
from biotfd.stepping.log import Step
from biotfd.stepping.scheme import Scheme


class Run(Integrator):
    """The integrator of a stepper. It puts the state into the problem, and follows changes there."""

    @hidden()
    def __init__(
        self,
        problem: TransientProblem,
        scheme: Scheme,
        steps: FixedSteps | AdaptiveSteps,
        states: Sequence[tuple[float, fd.Function]],
    ) -> None:
        """`states` are the starting values. If there are none, the problem holds the initial state."""
        super().__init__(scheme, steps, History([]))
        self.problem = problem
        self.changes = Changes(scheme, problem.current)
        self.tape = TapeRecorder(scheme, problem.current)
        #: After a restore: tells whether the loads differ from those that were saved.
        self.loads_differ: Callable[[], bool] | None = None
        #: Called where all output so far has been handed out, and the run may be saved.
        self.before_step: Callable[[], None] = lambda: None
        #: The last time that `sample` has yielded.
        self.sampled = -math.inf
        self.script = Script()
        #: After a restore: the rate of the content in the last step.
        self.restored_rate: Stencil | None = None
        given = states or [(self.changes.t, self.problem.solution)]
        vectors = [self._consistent(scheme.unknowns.gather(state), t) for t, state in given]
        scheme.measure_from(vectors[0])
        for (t, state), vector in zip(given, vectors, strict=True):
            order = len(given) if len(given) > 1 else 0
            self.history.push(scheme.levels.new(t, vector, self._content(vector, t), order))
            self.tape.began(self.history.levels[0], state, t)
            scheme.norm.remember(vector)
        if states:
            self.show()

    @uninterrupted()
    @hidden()
    def show(self, t: float | None = None) -> None:
        """Put the state at t, by default the newest, into the problem."""
        levels = self.history.levels[:1] if t is None else self._stencil(t)
        t = self.t if t is None else t
        weights = self._weights(levels, t) if len(levels) > 1 else np.ones(1)
        self.changes.show(t, affine_combination(weights, [level.state_vector for level in levels]))
        self.tape.shown(levels, weights)
        self.problem.current.updated(self.data_time(t), self.changes.solved_with)

    def data_time(self, t: float) -> float:
        """When the data of the state at t were read. A periodic state was solved one period later."""
        if (latest := self.scheme.latest) and self._near(t, self.t):
            return self.scheme.jumps.data_time(latest.level.t)
        return self.scheme.jumps.data_time(t) if self.log else t

    @uninterrupted()
    @hidden()
    def follow_user(self, *, restart: bool = False) -> None:
        """Let what the user has changed act, from the time that the user sees."""
        change = self.changes.look()
        scheme = self.scheme
        shown = self.changes.t
        scheme.stages.invalidate(change.inputs)
        if self.tape.fields_were_set() or change.fields:
            self._take_fields(shown if change.time is None else change.time)
        elif restart and (change.foreign_fields or change.time not in (None, shown)):
            self._take_fields(float(self.problem.time))
        elif change.materials:
            self.follow_materials()
        elif restart or change.loads and not self._near(shown, self.t):
            self.start_anew()
        if len(first := self.history.levels) == 1 and not (self.log or self.tape.knows(first[0])):
            source = first[0].state.copy(deepcopy=True) if change.foreign_fields else self.problem.solution
            self.tape.began(first[0], source, self.t)  # annotation began after the stepper was made
        if restart:
            self._measure_from(self.changes.state)
        self.changes.followed(change, restart)

    def follow_materials(self) -> None:
        """Start anew from the fields that are shown, with the content that they now hold."""
        t = self.data_time(self.changes.t)
        self.changes.solved_with = {}
        levels, weights = self.polynomial()
        state = self._consistent(self.changes.state, t)
        self.tape.began_again(self._go_back(state, self._content(state, t)), levels, weights, t)
        self.show()

    @hidden()
    def start_anew(self) -> None:
        """Start anew from the state that is shown, with the content that is stored for it."""
        levels, weights = self.polynomial()
        stored = self.scheme.levels
        level = self._go_back(
            affine_combination(weights, stored.states(levels)), affine_combination(weights, stored.contents(levels))
        )
        self.tape.combined(level, levels, weights)
        self.show()

    def _take_fields(self, t: float) -> None:
        self.changes.solved_with = {}
        state = self._consistent(self.scheme.unknowns.gather(self.problem.solution), t)
        self.tape.began(self._go_back(state, self._content(state, t)), self.problem.solution, t)
        if not self._near(t, self.t):
            self.history = History([dataclasses.replace(self.history.levels[0], t=t)])
            self.steps.start_over(t)
        self.show()
        self._measure_from(state)

    def _measure_from(self, state: np.ndarray) -> None:
        self.scheme.measure_from(state)
        self.restored_rate = None
        self.steps.forget_errors()

    def _go_back(self, state: np.ndarray, content: np.ndarray) -> Level:
        """Begin a new history at the time that is shown, and give up the steps beyond it."""
        t = self.changes.t
        if self._near(t, self.t):
            t = self.t
        else:
            self.steps.go_back(t)
            self._cut_log(t)
            self.scheme.latest = None
            self.restored_rate = None
        self.history = History([self.scheme.levels.new(t, state, content)])
        return self.history.levels[0]

    def _cut_log(self, t: float) -> None:
        for index, step in reversed(list(enumerate(self.log))):
            if step.accepted and reaches(t, step.t, step.dt):
                break
            start = step.t - step.dt
            if step.accepted and not reaches(start, t, step.dt):
                self.log[index] = dataclasses.replace(step, t=t, dt=t - start)
                break
            self.log[index] = dataclasses.replace(step, accepted=False)

    def _consistent(self, state: np.ndarray, t: float) -> np.ndarray:
        system = self.scheme.system
        unknowns = self.scheme.unknowns
        if on_any_rank(unknowns.comm, not np.isfinite(state).all()):
            raise ValueError("the fields to start from are not finite everywhere")
        self.changes.warn_of_kept_creep(state)
        fields = unknowns.scatter(state, fd.Function(system.space))
        with self.scheme.assembled_at(t):
            system.physics.make_consistent(fields)
        return unknowns.gather(fields)

    def _content(self, state: np.ndarray, t: float) -> np.ndarray:
        with self.scheme.assembled_at(t):
            return self.scheme.stages.whole_content(state)

    def _starts_anew(self) -> bool:
        return super()._starts_anew() or (self.loads_differ() if self.loads_differ else self.changes.jumped)

    @uninterrupted()
    @hidden()
    def advance(self, until: float) -> Step:
        self.changes.warn_of_repeats()
        try:
            with self.tape.solving():
                step = super().advance(until)
            self.stepped()
        finally:
            self.show()
        return step

    def stepped(self) -> None:
        """The history has taken in all that the user changed."""
        self.loads_differ = None
        self.restored_rate = None
        self.changes.stepped()

    def _near(self, first: float, second: float) -> bool:
        return reaches(min(first, second), max(first, second), self._shortest() if self.history.smooth else 0)

    @contextmanager
    def as_solved(self, t: float) -> Iterator[frozenset]:
        """Has the operator at t, and without what the user has assigned since the last step. It yields that."""
        stages = self.scheme.stages
        with self.problem.current.without_assignments() as assigned:
            try:
                stages.invalidate(assigned)
                with self.scheme.assembled_at(t):
                    yield assigned
            finally:
                stages.invalidate(assigned)

    def covers(self, t: float, until: float) -> bool:
        """Whether the state at t is known as well as it will be."""
        if not self.at(t):
            return False
        if len(self._stencil(t)) == 1 or self.history.stencil_at(t)[1]:
            return True
        return not self.next_history().smooth or self.steps.would_start_anew(self.history, self._limit(until))

    def polynomial(self) -> Stencil:
        """The levels and weights that give the state that is shown."""
        return (levels := self._stencil(self.changes.t)), self._weights(levels, self.changes.t)

    def rate(self, t: float) -> Stencil:
        """The levels and weights that give the derivative of the content at t.

        Before a first step, the content is taken to stand still.
        """
        latest = self.scheme.latest
        if latest and self._near(t, self.t):
            formula = latest.formula
            return [latest.level, *formula.levels], np.append(1, -formula.shares) / formula.h
        if self.restored_rate and self._near(t, self.t):
            return self.restored_rate
        levels = self.history.stencil_at(t)[0]
        dt = self._shortest()
        return levels, bdf.derivative(bdf.lags(t, dt, [level.t for level in levels])) / dt

    def content_rate(self, t: float) -> np.ndarray:
        """That derivative itself."""
        levels, weights = self.rate(t)
        contents = self.scheme.levels.contents(levels)
        return weights @ (contents - contents[0])

    def _stencil(self, t: float) -> list[Level]:
        same = [level for level in self.history.levels if self._near(level.t, t)]
        return same[:1] or self.history.stencil_at(t)[0]

    def _weights(self, levels: Sequence[Level], t: float) -> np.ndarray:
        return polynomial_weights(levels, t, self._shortest())
