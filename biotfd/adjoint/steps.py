"""The blocks that use a stepper's matrices: the content of a first state, and a step."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.inputs import InputsBlock, Values, differing
from biotfd.adjoint.levels import Stored
from biotfd.adjoint.sensitivity import Sensitivity, through_conditions
from biotfd.solver.transposed import TransposedSolver
from biotfd.stepping.history import Level
from biotfd.stepping.scheme import Scheme
from biotfd.system.expressions import inputs


class Replay:
    """Borrows a scheme from its stepper, and assembles only what the tape's values have changed."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self._assembled: Values = {}
        self._updates = -1

    def holds(self, values: Values) -> None:
        self._assembled = values
        self._updates = self.scheme.operators.updates

    @contextmanager
    def under(self, values: Values, t: float) -> Iterator[None]:
        operators = self.scheme.operators
        norm = self.scheme.norm
        known = self._assembled if self._updates == operators.updates else {}
        peaks = norm.peaks
        operators.stale = differing(operators.unknowns.comm, values, known)
        norm.peaks = 0 * peaks
        try:
            operators.update(t)
            self.holds(values)
            yield
            self.holds(values)
        finally:
            operators.stale = frozenset(values)
            norm.peaks = peaks

    def stored(self, level: Level) -> Stored:
        return Stored(level.state.copy(deepcopy=True), self.scheme.unknowns.flow.gather(level.content))

    @cached_property
    def exact(self) -> "Replay":
        """Picard's matrix is not the derivative of the residual."""
        scheme = self.scheme
        settings = self.scheme.solver.settings
        if not (scheme.forms.nonlinear and settings.picard):
            return self
        options = {key: value for key, value in settings.petsc.items() if not key.startswith(("snes_", "npc_"))}
        start = scheme.unknowns.scatter(scheme.norm.origin, scheme.problem.solution.copy(deepcopy=True))
        newton = dataclasses.replace(settings, petsc=options)
        return Replay(Scheme(scheme.problem, newton, scheme.solver.matrix.h, (), start))

    @cached_property
    def transposed(self) -> TransposedSolver:
        return TransposedSolver(self.scheme.solver, self.scheme.operators)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.scheme.forms, self.scheme.unknowns)


class _SchemeBlock(InputsBlock):
    def __init__(self, replay: Replay, t: float, held_fixed: Iterable[Any] = ()) -> None:
        super().__init__(replay.scheme.forms, replay.scheme.forms.inputs, t, held_fixed)
        self._replay = replay
        self._unknowns = replay.scheme.unknowns

    def _split(self, seed: np.ndarray, replay: Replay) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by the state, with that of its content taken in; and by the content."""
        operators = replay.scheme.operators
        by_state, by_content = np.split(seed, [self._unknowns.size])
        through = [matrix.transposed_times(by_content) for matrix in (operators.D, operators.C)]
        return by_state + np.concatenate(through), by_content


class Start(_SchemeBlock):
    def __init__(self, replay: Replay, source: BlockVariable, t: float) -> None:
        super().__init__(replay, t)
        self._source = self.depend_on(source)

    def forward(self) -> Stored:
        state = self._source.saved_output
        with self._replay.under(self.values(), self.t):
            return Stored(state, self._replay.scheme.operators.content(self._unknowns.gather(state)))

    def backward(self, seed: np.ndarray, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        state = self._source.saved_output
        replay = self._replay.exact
        with replay.under(self.values(), self.t):
            by_state, by_content = self._split(seed, replay)
        self._source.add_adj_output(self._unknowns.scatter(by_state, fd.Cofunction(state.function_space().dual())))
        sensitivity = replay.sensitivity.at(self._unknowns.gather(state), {"content": by_content})
        yield from ((control, sensitivity.by(control)) for control in controls)


@dataclasses.dataclass(frozen=True)
class Equation:
    """A root of the residual. `solve` finds it again, from levels with other values."""

    t: float
    h: float
    #: What each of the levels adds to the new content. The others help the first guess.
    shares: np.ndarray
    solve: Callable[[list[Stored]], Level]


class Solve(_SchemeBlock):
    def __init__(
        self, replay: Replay, equation: Equation, levels: Sequence[BlockVariable], held_fixed: Iterable[Any]
    ) -> None:
        super().__init__(replay, equation.t, held_fixed)
        self._equation = equation
        self._levels = [self.depend_on(level) for level in levels]

    def forward(self) -> Stored:
        with self._replay.under(self.values(), self.t):
            return self._replay.stored(self._equation.solve([level.saved_output for level in self._levels]))

    def backward(self, seed: np.ndarray, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        replay = self._replay.exact
        unknowns = self._unknowns
        h = self._equation.h
        scheme = replay.scheme
        state = unknowns.gather(self.get_outputs()[0].saved_output.state)
        with replay.under(self.values(), self.t):
            scheme.operators.linearize(state)
            scheme.solver.update(h)
            self._refuse_sealed(scheme, controls)
            by_state, by_content = self._split(seed, replay)
            varying, uniform = replay.transposed.solve(by_state, self.t)
        force, fluid = np.split(varying + uniform, [unknowns.mechanics.size])
        for share, level in zip(self._equation.shares, self._levels, strict=True):
            if share:
                level.add_adj_output(np.concatenate([np.zeros(unknowns.size), share * fluid]))

        weights = {"force": force, "content": by_content - fluid, "supply": h * varying[unknowns.p]}
        sensitivity = replay.sensitivity.at(state, weights)
        yield from ((control, sensitivity.by(control)) for control in controls)
        if held := [each for each in controls if any(each in value.inputs for value in self.forms.boundary_values)]:
            by_held = seed[: unknowns.size] + sensitivity.by_state()
            by_held[unknowns.u] += (
                scheme.solver.matrix.A.motions.balanced(by_state[unknowns.u]) - by_state[unknowns.u]
            )
            for constraints, where in ((scheme.operators.on_u, unknowns.u), (scheme.operators.on_p, unknowns.p)):
                for control in held:
                    yield from (
                        (control, each) for each in through_conditions(constraints, by_held[where], control)
                    )

    def _refuse_sealed(self, scheme: Scheme, controls: list) -> None:
        forms = self.forms
        operators = scheme.operators
        if scheme.solver.matrix.sealed.nearly_singular(self._equation.h):
            sources = inputs(forms.g, *(source.rate for source in forms.sources_p))
            symmetric = all(matrix.is_symmetric() for matrix in (operators.A, operators.B, operators.C))
            if forms.nonlinear or not symmetric or sources.intersection(controls):
                raise NotImplementedError(
                    "where no fluid can leave, a steady state or a step as long is differentiated only for linear, "
                    "symmetric forms, and not by a source. Give that part an outlet, or take shorter steps"
                )
