"""The blocks that use a stepper's matrices: the content of a first state, and a step."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.inputs import Gradients, InputsBlock
from biotfd.adjoint.levels import TapedLevel
from biotfd.adjoint.sensitivity import Sensitivity, through_conditions
from biotfd.solver.settings import NONLINEAR_FAMILIES
from biotfd.solver.transposed import TransposedSolver
from biotfd.stepping.history import Level
from biotfd.stepping.scheme import Scheme
from biotfd.system.values import Values, differing


class Replay:
    """Borrows a scheme from its stepper, and assembles only what the tape's values have changed."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self._assembled: Values = {}
        self._updates = -1

    def holds(self, values: Values) -> None:
        self._assembled = values
        self._updates = self.scheme.stages.updates

    @contextmanager
    def under(self, values: Values, t: float) -> Iterator[None]:
        stages = self.scheme.stages
        norm = self.scheme.norm
        known = self._assembled if self._updates == stages.updates else {}
        peaks = norm.peaks
        stages.stale = differing(stages.unknowns.comm, values, known)
        norm.peaks = 0 * peaks
        try:
            stages.update(t)
            self.holds(values)
            yield
            self.holds(values)
        finally:
            stages.stale = frozenset(values)
            norm.peaks = peaks

    def stored(self, level: Level) -> TapedLevel:
        return TapedLevel(level.state.copy(deepcopy=True), level.content_vector)

    def levels(self, marks: Sequence[tuple[float, int, bool]], stored: Sequence[TapedLevel]) -> list[Level]:
        """The reverse of `stored`, for levels with these times, orders and marks of a substep."""
        scheme = self.scheme
        levels = []
        for (t, order, substep), each in zip(marks, stored, strict=True):
            scheme.norm.remember(state := scheme.unknowns.gather(each.state))
            levels.append(scheme.levels.new(t, state, each.content, order, substep))
        return levels

    @cached_property
    def exact(self) -> "Replay":
        """A replay with the whole Jacobian, which neither Picard's matrix is nor those of the stages."""
        scheme = self.scheme
        settings = self.scheme.settings
        if len(scheme.stages) == 1 and not (scheme.system.nonlinear and settings.picard):
            return self
        options = {key: value for key, value in settings.petsc.items() if not key.startswith(NONLINEAR_FAMILIES)}
        start = scheme.unknowns.scatter(scheme.norm.origin, fd.Function(scheme.system.space))
        newton = dataclasses.replace(settings, petsc=options)
        return Replay(Scheme(scheme.system, newton, scheme.solver.matrix.h, (), start, staged=False))

    @cached_property
    def transposed(self) -> TransposedSolver:
        return TransposedSolver(self.scheme.solver.linear, self.scheme.operator)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.scheme.operator.symbolic, self.scheme.unknowns)

    def split(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by a level's state, with that of its content taken in; and by its content."""
        by_state, by_content = np.split(seed, [self.scheme.unknowns.size])
        return by_state + self.scheme.operator.M.jacobian.transposed_times(by_content), by_content


class TransposedStep:
    """With R(w) = 0 and Jᵀλ = the derivative by w, the derivative by anything in R is -λ·∂R.

    Make it under the values and at the time of the step. `seed` is the derivative by the new level.

    Attributes:
        by_past: The derivative by the step's `past`.
    """

    def __init__(
        self,
        replay: Replay,
        state: np.ndarray,
        h: float,
        t: float,
        seed: np.ndarray,
        controls: list,
        sharpen: float = 1.0,
    ) -> None:
        scheme = replay.scheme
        unknowns = scheme.unknowns
        self._replay = replay
        self._state = state
        self._seed = seed
        self._controls = controls
        scheme.operator.linearize(state)
        replay.transposed.update(h)
        _refuse_sealed(scheme, controls)
        self._by_state, by_content = replay.split(seed)
        varying, uniform = replay.transposed.solve(self._by_state, t, sharpen)
        multiplier = varying + uniform
        self.by_past = -scheme.operator.symbolic.past_weight * multiplier[unknowns.transient]
        self._multipliers = {
            "M": by_content - multiplier[unknowns.transient],
            "F": -h * varying[unknowns.transient],
            "G": -multiplier[unknowns.algebraic],
        }

    def gradients(self) -> Gradients:
        controls = self._controls
        scheme = self._replay.scheme
        sensitivity = self._replay.sensitivity.at(self._state, self._multipliers)
        yield from ((control, sensitivity.by(control)) for control in controls)
        if held := [
            each for each in controls if any(each in value.inputs for value in scheme.system.boundary_values)
        ]:
            unbalanced = scheme.solver.matrix.balanced(self._by_state) - self._by_state
            by_held = self._seed[: scheme.unknowns.size] + sensitivity.by_state() + unbalanced
            for control in held:
                for gradient in through_conditions(scheme.operator.boundary_values, by_held, control):
                    yield control, gradient


def _refuse_sealed(scheme: Scheme, controls: list) -> None:
    operator = scheme.operator
    if scheme.solver.matrix.sealed.nearly_singular(scheme.solver.matrix.h):
        by_source = not operator.F.loads.inputs.isdisjoint(controls)
        if scheme.system.nonlinear or by_source or not operator.is_symmetric():
            raise NotImplementedError(
                "where no fluid can leave, a steady state or a step as long is differentiated only for linear, "
                "symmetric forms, and not by a source. Give that part an outlet, or take shorter steps"
            )


class SchemeBlock(InputsBlock):
    """A block whose outputs are levels."""

    def __init__(self, replay: Replay, t: float, held_fixed: Iterable[Any] = ()) -> None:
        super().__init__(replay.scheme.system, replay.scheme.system.inputs, t, held_fixed)
        self._replay = replay
        self._unknowns = replay.scheme.unknowns


class Start(SchemeBlock):
    """A first level: a state, and the content that it holds."""

    def __init__(self, replay: Replay, source: BlockVariable, t: float) -> None:
        super().__init__(replay, t)
        self._source = self.depend_on(source)

    def forward(self) -> TapedLevel:
        state = self._source.saved_output
        with self._replay.under(self.values(), self.t):
            return TapedLevel(state, self._replay.scheme.stages.whole_content(self._unknowns.gather(state)))

    def backward(self, seed: np.ndarray, controls: list) -> Gradients:
        state = self._source.saved_output
        replay = self._replay.exact
        with replay.under(self.values(), self.t):
            if replay.scheme.operator.M.is_nonlinear:
                replay.scheme.operator.linearize(self._unknowns.gather(state))
            by_state, by_content = replay.split(seed)
        self._source.add_adj_output(self._unknowns.scatter(by_state, fd.Cofunction(state.function_space().dual())))
        sensitivity = replay.sensitivity.at(self._unknowns.gather(state), {"M": by_content})
        yield from ((control, sensitivity.by(control)) for control in controls)


@dataclasses.dataclass(frozen=True)
class Equation:
    """A root of the residual. `solve` finds it again, from levels with other values."""

    t: float
    h: float
    #: What each of the levels adds to the new content. The others help the first guess.
    shares: np.ndarray
    solve: Callable[[list[TapedLevel]], Level]


class Solve(SchemeBlock):
    """A step."""

    def __init__(
        self, replay: Replay, equation: Equation, levels: Sequence[BlockVariable], held_fixed: Iterable[Any]
    ) -> None:
        super().__init__(replay, equation.t, held_fixed)
        self._equation = equation
        self._levels = [self.depend_on(level) for level in levels]

    def forward(self) -> TapedLevel:
        with self._replay.under(self.values(), self.t):
            return self._replay.stored(self._equation.solve([level.saved_output for level in self._levels]))

    def backward(self, seed: np.ndarray, controls: list) -> Gradients:
        replay = self._replay.exact
        h = self._equation.h
        state = self._unknowns.gather(self.get_outputs()[0].saved_output.state)
        with replay.under(self.values(), self.t):
            step = TransposedStep(replay, state, h, self.t, seed, controls)
        for share, level in zip(self._equation.shares, self._levels, strict=True):
            if share:
                level.add_adj_output(np.concatenate([np.zeros(self._unknowns.size), share * step.by_past]))
        return step.gradients()
