"""A periodic state as one block.

Its history x solves x = Φ(x), for the map Φ of one cycle. So for the derivative s by x, the adjoint solves
(I - Φ'ᵀ) λ = s, and the derivative by an input is that of λ·Φ. In a sealed part I - Φ' is singular: the fluid there
is that of the initial state, which gets that part of s.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.inputs import Gradients
from biotfd.adjoint.levels import TapedLevel
from biotfd.adjoint.steps import Replay, SchemeBlock, TransposedStep
from biotfd.errors import ConvergenceError
from biotfd.parallel import length
from biotfd.stepping.cycle import Cycle
from biotfd.stepping.history import History
from biotfd.stepping.scheme import Solution
from biotfd.system.values import Values

_OPTIONS = {"ksp_type": "fgmres", "ksp_rtol": 1e-8, "ksp_max_it": 60, "ksp_gmres_restart": 60}
# The share of s that the adjoint may leave unexplained.
_ACCEPTABLE = 1e-5
# The cycles that the preconditioner leaps over, with and without an energy. F may conserve more than it shows.
_LEAP = {True: 1e10, False: 1e6}


class Cycles(Protocol):
    """What runs the cycles."""

    period: float

    def cycle(self, history: History, *, keep: bool) -> Cycle: ...

    def converge(self, history: History) -> History: ...


class Periodic(SchemeBlock):
    """From the levels of a history to those of the periodic one. Only the contents of these may be read."""

    def __init__(
        self,
        replay: Replay,
        cycles: Cycles,
        start: History,
        periodic: History,
        levels: Sequence[BlockVariable],
        held_fixed: Iterable[Any],
    ) -> None:
        super().__init__(replay, start.t, held_fixed)
        self._cycles = cycles
        self._start, self._periodic = (
            [(level.t, level.order, level.substep) for level in each.levels] for each in (start, periodic)
        )
        self._levels = [self.depend_on(level) for level in levels]

    @contextmanager
    def _stepping(self, marks: Sequence[tuple], variables: Sequence[BlockVariable]) -> Iterator[History]:
        scheme = self._replay.scheme
        latest = scheme.latest
        try:
            with self._replay.under(self.values(), self.t):
                yield History(self._replay.levels(marks, [each.saved_output for each in variables]))
        finally:
            scheme.latest = latest

    def all_forward(self) -> list[TapedLevel]:
        with self._stepping(self._start, self._levels) as history:
            return list(map(self._replay.stored, self._cycles.converge(history).levels))

    def all_backward(self, seeds: list, controls: list) -> Gradients:
        size = self._unknowns.size
        nothing = np.zeros(self._unknowns.content_layout.size)
        by_contents = np.array([nothing if seed is None else seed[size:] for seed in seeds])
        with self._stepping(self._periodic, self.get_outputs()) as history:
            cycle = self._cycles.cycle(history, keep=True)
        transposed = _TransposedCycles(self._replay, self.values(), controls)
        kept = _AdjointCycle(transposed, cycle, self._cycles.period).solve(by_contents)
        if length(self._unknowns.comm, kept.ravel()):
            for cycle in reversed(self._start_up()):
                kept = transposed.pull_back(cycle, kept, add_gradients=True)
            for level, by_content in zip(self._levels, kept, strict=True):
                level.add_adj_output(np.concatenate([np.zeros(size), by_content]))
        return iter(transposed.gradients.items())

    def _start_up(self) -> list[Cycle]:
        """The first cycles, after which the fluid in a sealed part is settled."""
        with self._stepping(self._start, self._levels) as history:
            cycles = [self._cycles.cycle(history, keep=True)]
            while not cycles[-1].is_regular:
                cycles.append(self._cycles.cycle(cycles[-1].end, keep=True))
        return cycles


@dataclasses.dataclass
class _TransposedCycles:
    """Runs cycles backward, and adds up the derivatives by the controls."""

    replay: Replay
    values: Values
    controls: list
    gradients: dict = dataclasses.field(default_factory=dict)

    @contextmanager
    def at(self, solution: Solution) -> Iterator[tuple[np.ndarray, float]]:
        """The state and the time of a solve, with the operator at that time."""
        scheme = self.replay.scheme
        t = scheme.jumps.data_time(solution.level.t)
        with self.replay.exact.under(self.values, t):
            yield solution.level.state_vector, t

    def pull_back(
        self, cycle: Cycle, seeds: np.ndarray, sharpen: float = 1.0, *, add_gradients: bool = False
    ) -> np.ndarray:
        def transposed(solution: Solution, by_content: np.ndarray) -> np.ndarray:
            with self.at(solution) as (state, t):
                seed = np.concatenate([0 * state, by_content])
                step = TransposedStep(self.replay.exact, state, solution.formula.h, t, seed, self.controls, sharpen)
            for control, gradient in step.gradients() if add_gradients else ():
                if (known := self.gradients.setdefault(control, gradient)) is not gradient:
                    known.dat.data[...] += gradient.dat.data_ro
            return step.by_past

        return cycle.pull_back(seeds, transposed)


class _AdjointCycle:
    """The equation for λ, which has a row of content for each level. Slow modes are met as in `SlowModes`."""

    def __init__(self, transposed: _TransposedCycles, cycle: Cycle, period: float) -> None:
        self._transposed = transposed
        self._cycle = cycle
        self._scheme = scheme = transposed.replay.exact.scheme
        self._comm = scheme.unknowns.comm
        self._leap = _LEAP[scheme.system.has_energy]
        self._h = self._leap * period
        with self._leaping():
            self._sealed = scheme.solver.matrix.sealed
            self._is_sealed = self._sealed.capacity() > 0
            scheme.solver.linear.update(cycle.most_open.formula.h)
            self._scale = scheme.solver.matrix.content_scale

    @contextmanager
    def _leaping(self) -> Iterator[float]:
        with self._transposed.at(self._cycle.most_open) as (state, t):
            self._scheme.operator.linearize(state)
            self._transposed.replay.exact.transposed.update(self._h)
            yield t

    def _size(self, rows: np.ndarray) -> float:
        return length(self._comm, (rows / self._scale).ravel())

    def _kept(self, rows: np.ndarray) -> np.ndarray:
        """The part that counts the fluid in sealed parts."""
        return np.outer(self._cycle.level_weights, self._sealed.means(rows.sum(axis=0)))

    def _times(self, rows: np.ndarray, size: float = 1.0, *, add_gradients: bool = False) -> np.ndarray:
        """(I - Φ'ᵀ) λ, made regular. In a slow mode the two terms nearly cancel, down to the given size."""
        sharpen = size / max(self._size(rows), size)
        back = self._transposed.pull_back(self._cycle, rows, sharpen, add_gradients=add_gradients)
        return rows - back + self._kept(rows)

    def _precondition(self, rows: np.ndarray) -> np.ndarray:
        with self._leaping() as t:
            load = self._scheme.operator.M.jacobian.transposed_times((rows - self._kept(rows)).sum(axis=0))
            slow = self._transposed.replay.exact.transposed.solve(load, t)[0][self._scheme.unknowns.transient]
        return rows + self._leap * np.outer(self._cycle.level_weights, slow - self._sealed.means(slow))

    def solve(self, seeds: np.ndarray) -> np.ndarray:
        """Adds the gradients of λ·Φ, and returns the derivative by the contents that sealed parts keep."""
        if not (size := self._size(seeds)):
            return seeds
        rows = self._by_krylov(seeds)
        missing = self._size(seeds - self._times(rows, size, add_gradients=True))
        kept = self._kept(rows)
        if self._is_sealed:  # a part may be open at other times of the cycle
            missing += self._size(kept - self._transposed.pull_back(self._cycle, kept))
        if not missing <= _ACCEPTABLE * size:
            raise ConvergenceError(
                f"the adjoint of the periodic state was left with {missing / size:.1g} of its residual. The system "
                "may conserve something, or forget its start too slowly. Step through the cycles instead"
            )
        return kept

    def _by_krylov(self, seeds: np.ndarray) -> np.ndarray:
        def scaled(function: Callable[[np.ndarray], np.ndarray]) -> _Shell:
            return _Shell(
                lambda vector: (function(vector.reshape(seeds.shape) * self._scale) / self._scale).ravel()
            )

        sizes = ((seeds.size, None), (seeds.size, None))
        matrix = PETSc.Mat().createPython(sizes, scaled(self._times), self._comm)
        matrix.setUp()
        solution, right_side = matrix.createVecs()
        right_side.array[:] = (seeds / self._scale).ravel()
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(scaled(self._precondition))
        OptionsManager(_OPTIONS, self._scheme.solver.settings.prefix + "adjoint_periodic_").set_from_options(ksp)
        try:
            ksp.solve(right_side, solution)
        except PETSc.Error as error:
            raise error.__cause__ or error from None
        finally:
            ksp.destroy()
            matrix.destroy()
        return solution.array_r.reshape(seeds.shape) * self._scale


@dataclasses.dataclass
class _Shell:
    """A linear map of arrays, as the context of a PETSc matrix or preconditioner."""

    function: Callable[[np.ndarray], np.ndarray]

    def mult(self, owner: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.function(vector.array_r)

    apply = mult
