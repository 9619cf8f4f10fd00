"""A history that steps forward, and lands on the jumps of the data."""

import copy
import math

from biotfd.parallel import free_petsc_garbage
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.bdf import reaches
from biotfd.stepping.fixed import FixedSteps
from biotfd.stepping.history import History
from biotfd.stepping.log import Step
from biotfd.stepping.scheme import Scheme


class Integrator:
    """A history, the steps that extend it, and their log. It writes nothing into the problem."""

    def __init__(self, scheme: Scheme, steps: FixedSteps | AdaptiveSteps, history: History) -> None:
        self.scheme = scheme
        self.steps = steps
        self.history = history
        self.log: list[Step] = []

    @property
    def t(self) -> float:
        return self.history.t

    def next_history(self) -> History:
        """A copy of the history as the next step will find it."""
        history = History(self.history.levels)
        if self._starts_anew():
            history.restart()
        return history

    def _starts_anew(self) -> bool:
        return self.t in self.scheme.jumps

    def advance(self, until: float) -> Step:
        """Take a step. If it fails, all stays as it was but the log of rejected steps."""
        free_petsc_garbage(self.scheme.system.mesh.comm)
        history = self.next_history()
        steps = copy.copy(self.steps)
        with self.scheme.undone_on_failure():
            steps.advance(history, self._limit(until), self.log)
        self.history = history
        self.steps = steps
        return self.log[-1]

    def _limit(self, until: float) -> float:
        ahead = self.scheme.jumps.after(self.t)
        while self.at(ahead):
            ahead = self.scheme.jumps.after(ahead)
        return ahead if ahead < math.inf and reaches(until, ahead, self._shortest()) else until

    def _shortest(self) -> float:
        return min([self.steps.dt, *self.history.spacings[:1]])

    def at(self, t: float) -> bool:
        """Whether the run has reached t. At its start nothing but round-off counts as near."""
        return t < math.inf and reaches(self.t, t, self._shortest() if self.history.smooth else 0)
