"""One period of steps, as a map from a history to the next."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.fixed import FixedSteps
from biotfd.stepping.history import History
from biotfd.stepping.integrator import Integrator
from biotfd.stepping.scheme import Scheme, Solution

# The other roots of a zero-stable formula have faded after so many cycles, even of one step each.
_FADED = 1024
# A part has opened if no more than this share of the sealed capacity is left.
_OPENED = 0.999


class Cycle:
    """The steps of one period.

    Attributes:
        end: The history after them, moved back by the period.
        solves: All of their solves, if they were to be kept.
        most_open: The solve with the least that is sealed, and then the largest F'.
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
        self._conductance = -1.0
        self._sealed = math.inf
        self._version: tuple | None = None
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
        darcy = self._scheme.operator.F.jacobian
        if darcy.version == self._version:
            return
        self._version = darcy.version
        # A faint outlet does not show in the conductance.
        sealed = self._scheme.solver.matrix.sealed.capacity() if self._sealed else 0.0
        conductance = self._scheme.unknowns.content_layout.sums(abs(darcy.diagonal())).sum()
        if sealed < _OPENED * self._sealed or _OPENED * sealed <= self._sealed and conductance > self._conductance:
            self._sealed = sealed
            self._conductance = conductance
            self.most_open = solution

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
