"""Putting a run on the tape."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block, get_working_tape
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.annotation import recording
from biotfd.adjoint.block import FirstOrderBlock
from biotfd.adjoint.clock import Clock
from biotfd.adjoint.fields import ConsistentFields
from biotfd.adjoint.functionals import TapedFunctionals
from biotfd.adjoint.inputs import present_variable
from biotfd.adjoint.levels import Combination, Handle, Shown, TapedLevel
from biotfd.adjoint.periodic import Cycles, Periodic
from biotfd.adjoint.steps import Equation, Replay, Solve, Start
from biotfd.adjoint.views import adopt_control
from biotfd.stepping.history import History, Level, Stencil
from biotfd.stepping.scheme import Scheme, Solution
from biotfd.system.current import CurrentState
from biotfd.system.functional import Functional
from biotfd.system.residual import StepResidual

# The splitting is balanced against no larger error. What it leaves is noise to a Taylor test or a line search.
_SMOOTH = 1e-7


class TapeRecorder:
    """Records a block for each level that a run makes or shows, while annotation is on."""

    def __init__(self, scheme: Scheme, current: CurrentState) -> None:
        self._scheme = scheme
        self._current = current
        self._replay = Replay(scheme)
        self._sums = TapedFunctionals(StepResidual(scheme.system), scheme.unknowns, "F")
        #: What the user may take for a control, though it is only read as a number.
        self.held_fixed: list[Any] = []
        self._variables: WeakKeyDictionary = WeakKeyDictionary()
        self._last: Block | None = None
        #: The solution's variable, and the levels that it shows.
        self._shown: tuple = ()

    def _on(self) -> bool:
        """Whether to record. What was recorded on another tape is data to this one."""
        if recording() and not any(block is self._last for block in reversed(get_working_tape().get_blocks())):
            self._variables.clear()
            self._shown = ()
            self._last = Clock(self._scheme.system.time)
        return recording()

    def _variable(self, level: Level) -> BlockVariable:
        if level.lease not in self._variables:
            stored = self._replay.stored(level)
            self._variables[level.lease] = Handle(stored).block_variable, stored
        return self._variables[level.lease][0]

    def _keep(self, block: FirstOrderBlock, *levels: Level) -> None:
        copies = list(map(self._replay.stored, levels))
        for level, stored, variable in zip(levels, copies, block.record(*map(Handle, copies)), strict=True):
            variable.checkpoint = stored
            self._variables[level.lease] = (variable, stored)
        self._last = block

    def fields_were_set(self) -> bool:
        """Whether the tape has seen the user set the fields, even to the values that they had."""
        if not self._on():
            return False
        for view in self._current.views:
            adopt_control(view)
        variable = self._current.solution.block_variable
        return variable is not self._current.left_on_tape and variable.creation_timestep >= 0

    def knows(self, level: Level) -> bool:
        return not self._on() or level.lease in self._variables

    def began(self, level: Level, source: fd.Function, t: float) -> None:
        """A first level, from fields that the user gave, with the materials at t."""
        if not self._on():
            return
        variable = present_variable(source)
        system = self._scheme.system
        if system.physics.dependent_fields or self._scheme.unknowns.content_layout.facet_fields:
            variable = ConsistentFields(system, variable, t).keep(source, level.state)
        self._keep(Start(self._replay, variable, t), level)
        if source is self._current.solution:
            self._current.left_on_tape = variable
            self._shown = (variable, level.lease)

    def began_again(self, level: Level, levels: Sequence[Level], weights: np.ndarray, t: float) -> None:
        """A first level, from the fields of a polynomial through levels."""
        if self._on():
            source = fd.Function(level.state.function_space())
            self._show_in(source, levels, weights).checkpoint.dat.copy(source.dat)
            self.began(level, source, t)

    def combined(self, level: Level, levels: Sequence[Level], weights: np.ndarray) -> None:
        if self._on():
            self._keep(Combination(self._scheme.unknowns, list(map(self._variable, levels)), weights), level)

    def shown(self, levels: Sequence[Level], weights: np.ndarray) -> None:
        if not self._on():
            self._current.solution.clear_block_variable()
            return
        leases = [level.lease for level in levels]
        if self._shown != (self._current.solution.block_variable, *leases) or len(levels) > 1:
            self._current.left_on_tape = self._show_in(self._current.solution, levels, weights)
            self._shown = (self._current.left_on_tape, *leases)
        self._scheme.system.time.clear_block_variable()
        self._last = Clock(self._scheme.system.time)

    def _show_in(self, function: fd.Function, levels: Sequence[Level], weights: np.ndarray) -> BlockVariable:
        block = Shown(self._scheme.unknowns, list(map(self._variable, levels)), weights)
        (variable,) = block.record(function)
        variable.checkpoint = block.value()
        return variable

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Records each solve that the scheme accepts."""
        if not self._on():
            yield
            return
        with self._scheme.capped(_SMOOTH), self._scheme.observed_by(self._accepted):
            yield

    def _accepted(self, solution: Solution, history: History) -> None:
        scheme = self._scheme
        formula = solution.formula
        marks = [(level.t, level.order, level.substep) for level in history.levels]
        used = [history.levels.index(level) for level in formula.levels]
        shares = np.zeros(len(marks))
        shares[used] = formula.shares
        bare = dataclasses.replace(formula, levels=())
        order, dt = solution.of_run

        def solve(stored: list[TapedLevel]) -> Level:
            levels = self._replay.levels(marks, stored)
            again = dataclasses.replace(bare, levels=[levels[index] for index in used])
            return scheme.solve(again, History(levels), order, dt, lambda error: _SMOOTH).level

        equation = Equation(scheme.jumps.data_time(formula.t), formula.h, shares, solve)
        self.solved(solution.level, history.levels, equation)

    def solved(self, level: Level, levels: Sequence[Level], equation: Equation) -> None:
        if self._on():
            block = Solve(self._replay, equation, list(map(self._variable, levels)), self.held_fixed)
            self._keep(block, level)
            self._replay.holds(block.values())

    def evaluated(self, value: float, functional: Functional, t: float, shown: Stencil, rate: Stencil) -> AdjFloat:
        """A functional of the net source in the state `shown`, less the `rate` of the content."""
        self._on()
        state = self._show_in(fd.Function(self._current.solution.function_space()), *shown)
        return self._sums.taped(
            value, functional, t, state, zip(rate[1], map(self._variable, rate[0]), strict=True)
        )

    def repeated(self, periodic: History, start: History, cycles: Cycles) -> None:
        """The history that repeats itself, which the `cycles` found from `start`."""
        if self._on():
            variables = list(map(self._variable, start.levels))
            self._keep(
                Periodic(self._replay, cycles, start, periodic, variables, self.held_fixed), *periodic.levels
            )
