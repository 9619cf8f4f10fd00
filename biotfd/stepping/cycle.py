"""One period of steps, as a map from a history to the next."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from biotfd.fem.assembly import FormMatrix
from biotfd.fem.sparsity import Rows, add
from biotfd.solver.stages import Stage
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.fixed import FixedSteps
from biotfd.stepping.history import History
from biotfd.stepping.integrator import Integrator
from biotfd.stepping.scheme import Scheme, Solution

# The other roots of a zero-stable formula have faded after so many cycles, even of one step each.
_FADED = 1024
# A part has opened if no more than this share of the sealed capacity is left.
_OPENED = 0.999


class CycleRate:
    """What stands for the F' of one stage over a cycle.

    Attributes:
        most_open: The solve with the least that is sealed, and then the largest F'.
        means: The mean of each block that follows an earlier stage. A flow to and fro carries little far.
    """

    def __init__(self, stage: Stage, period: float) -> None:
        self._stage = stage
        self._period = period
        self._conductance = -1.0
        self._sealed = math.inf
        self._darcy_version: tuple | None = None
        self.means: dict[FormMatrix, Rows] = {}

    def note(self, solution: Solution, dt: float) -> None:
        stage = self._stage
        for block in stage.operator.F.linear.blocks.values():
            if isinstance(block, FormMatrix) and block.inputs & stage.system.upstream:
                share = block.rows() * (dt / self._period)
                self.means[block] = add(self.means[block], share) if block in self.means else share
        darcy = stage.operator.F.jacobian
        if darcy.version == self._darcy_version:
            return
        self._darcy_version = darcy.version
        # A faint outlet does not show in the conductance.
        sealed = stage.matrix.sealed.capacity() if self._sealed else 0.0
        conductance = stage.unknowns.content_layout.sums(abs(darcy.diagonal())).sum()
        if sealed < _OPENED * self._sealed or _OPENED * sealed <= self._sealed and conductance > self._conductance:
            self._sealed = sealed
            self._conductance = conductance
            self.most_open = solution


class Cycle:
    """The steps of one period.

    Attributes:
        end: The history after them, moved back by the period.
        solves: All of their solves, if they were to be kept.
        rates: For each stage, what stands for its F' over the whole cycle.
    """

    def __init__(
        self,
        scheme: Scheme,
        steps: FixedSteps | AdaptiveSteps,
        start: History,
        period: float,
        *,
        keep: bool = False,
    ) -> None:
        self._scheme = scheme
        self._keep = keep
        self.rates = {stage: CycleRate(stage, period) for stage in scheme.stages}
        self.start = start
        self.solves: list[Solution] = []
        #: For each level, the share of each starting level in its content.
        self._shares = WeakKeyDictionary(
            zip((level.lease for level in start.levels), np.eye(len(start.levels)), strict=True)
        )
        integrator = Integrator(scheme, steps, start)
        with scheme.observed_by(self._note):
            while not integrator.at(start.t + period):
                integrator.advance(start.t + period)
        self.steps_taken = sum(step.accepted for step in integrator.log)
        levels = integrator.next_history().levels
        self.end = History([dataclasses.replace(level, t=start.t + (level.t - integrator.t)) for level in levels])

    def _note(self, solution: Solution, history: History) -> None:
        if self._keep:
            self.solves.append(solution)
        formula = solution.formula
        self._shares[solution.level.lease] = formula.shares @ [
            self._shares[level.lease] for level in formula.levels
        ]
        for rate in self.rates.values():
            rate.note(solution, formula.t - formula.levels[0].t)

    @property
    def most_open(self) -> Solution:
        return self.rates[self._scheme.stages.main].most_open

    @property
    def is_regular(self) -> bool:
        """Whether the start-up is over, so that the levels at the end lie as those at the start do."""
        same_count = len(self.end.levels) == len(self.start.levels)
        return same_count and np.allclose(self.end.spacings, self.start.spacings, atol=0)

    def pull_back(self, seeds: np.ndarray, transposed: Callable[[Solution, Any], Any]) -> np.ndarray:
        """From derivatives by the contents at the end, those by the contents at the start.

        `transposed` takes that by the content of one solve to that by its `past`.
        """
        by_level = {level.lease: seed for level, seed in zip(self.end.levels, seeds, strict=True)}
        for solution in reversed(self.solves):
            if (seed := by_level.pop(solution.level.lease, None)) is not None:
                by_past = transposed(solution, seed)
                for share, level in zip(solution.formula.shares, solution.formula.levels, strict=True):
                    by_level[level.lease] = by_level.get(level.lease, 0) + share * by_past
        return np.array([by_level.get(level.lease, 0 * seeds[0]) for level in self.start.levels])

    @cached_property
    def level_weights(self) -> np.ndarray:
        """The mean of a history's contents with these weights is what a regular cycle conserves where F is zero."""
        transition = np.array([self._shares[level.lease] for level in self.end.levels])
        weights = np.linalg.matrix_power(transition, _FADED)[0]
        return weights / weights.sum()

    def gain(self) -> np.ndarray:
        """What the cycle has added to that mean; before it is regular, to the newest level."""
        after, before = (self._scheme.levels.contents(each.levels) for each in (self.end, self.start))
        return self.level_weights @ (after - before) if self.is_regular else after[0] - before[0]

    def quadrature(self) -> list[tuple[float, Solution]]:
        """The weight with which -F of each solve adds to that mean."""
        found = []

        def note(solution: Solution, seed: float) -> float:
            found.append((solution.formula.h * seed, solution))
            return seed

        self.pull_back(self.level_weights, note)
        return found
