"""Improving the first guess of a linear step, at best until it needs no sweep."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from biotfd.fem.operator import Operator
from biotfd.fem.products import Move
from biotfd.parallel import global_sum
from biotfd.solver.error_bound import EFFECTIVITY, ErrorBound
from biotfd.solver.norms import ChangeNorm
from biotfd.solver.recycling import Recycler
from biotfd.solver.report import Report
from biotfd.solver.step_matrix import StepMatrix
from biotfd.solver.stopping import Goal

# Where sweeps contract more slowly than this, their increments show the modes that are worth knowing next time.
_SLOW = 0.3
# A correction below this share of the tolerance is not worth keeping.
_NEAR = 0.01
# The whole changes of so many steps span what extrapolating the history would give.
_SPANNING = 6
# Quiet steps may take so many sweeps beyond one each, which teach the basis. Steps without one earn them back.
_CREDIT = 4
# The steps before quiet ones are tried again, after they have taken more. It doubles each time.
_PAUSE = 16


class FirstGuess:
    """The recycled corrections, and the bound that tells when they are enough.

    Once there is a bound, a run passes through three phases, for as long as its steps need about one sweep or none:

    1. For `_pause` steps it goes on as usual.
    2. For `_SPANNING` steps it recycles their whole changes, and not only the corrections.
    3. Its steps are *quiet*: they start from the last state, and end there if the bound allows it.
    """

    def __init__(
        self, operator: Operator, matrix: StepMatrix, norm: ChangeNorm, recycler: Recycler, can_transpose: bool
    ) -> None:
        """See `ErrorBound` for `can_transpose`."""
        self._operator = operator
        self._matrix = matrix
        self._norm = norm
        self._recycler = recycler
        self.bound = ErrorBound(operator, matrix, norm, can_transpose)
        #: The steps since the first phase began, and the length of that.
        self._calm = 0
        self._pause = 0
        #: The sweeps beyond one a step that quiet steps may still take.
        self._credit = _CREDIT

    @property
    def is_quiet(self) -> bool:
        """If so, the history must not be extrapolated, which would amplify the errors that no sweep damps."""
        return self._calm >= self._pause + _SPANNING and self.bound.is_in_use

    def forget(self) -> None:
        self._recycler.forget()
        self.bound.forget()
        self._calm = 0
        self._pause = 0

    def state(self) -> dict:
        return {"calm": self._calm, "pause": self._pause, "credit": self._credit, **self.bound.state()}

    def load(self, state: dict) -> None:
        self._calm = state["calm"]
        self._pause = state["pause"]
        self._credit = state.get("credit", _CREDIT)
        self.bound.load(state)

    def improve(self, load: np.ndarray, goal: Goal) -> tuple[np.ndarray, Goal]:
        """The load that a better guess leaves, and the goal with that guess."""
        h = self._matrix.h
        move = self._recycler.improve(load, h)
        if not self.is_quiet:
            return move.left_of(load, h), replace(goal, guess=goal.guess + move.change)
        self._smooth(move, load)
        guess = self._operator.moved(goal.guess, move)
        return move.left_of(load, h), replace(goal, guess=guess, error_bound=self.bound.of)

    def _smooth(self, move: Move, load: np.ndarray) -> None:
        """Add to the move one step of steepest descent in the transient rows, under Jacobi's preconditioner.

        Outside the recycled span, a step without a sweep is explicit. Its fastest modes would grow.
        """
        operator = self._operator
        unknowns = operator.unknowns
        transient = unknowns.transient
        h = self._matrix.h
        left = move.left_of(load, h)[transient]
        constraints = operator.content_constraints
        jacobi = constraints.distribute(constraints.restrict(left) * self._matrix.jacobi)
        direction = unknowns.padded(jacobi)
        stored, rate, force = (
            operator.condensation.jacobians[part].columns_of(unknowns.content_layout) @ direction
            for part in operator.parts
        )
        compliance = self._matrix.weights.compliance
        products = [jacobi @ left, jacobi @ stored + h * (jacobi @ rate), jacobi @ (compliance * jacobi)]
        work, own, through_solid = global_sum(unknowns.comm, np.array(products))
        if own > 0:
            share = work / (own + through_solid)
            move.change[transient] += share * jacobi
            move.image[unknowns.algebraic] += share * force
            move.image[transient] += share * stored
            move.rate[:] += share * rate

    def learn(self, state: np.ndarray, goal: Goal, increments: Sequence[np.ndarray], report: Report) -> None:
        """Hear of a solve, whose goal has the guess from before `improve`."""
        self._credit = min(self._credit + 1 - report.sweeps, _CREDIT) if self.is_quiet else _CREDIT
        if (self._credit < 0 if self.is_quiet else report.sweeps > 1) or not self.bound.is_in_use:
            if self._calm > self._pause:  # wait longer next time, unless the quiet had lasted
                self._pause = _PAUSE if self._calm > 2 * (self._pause + _PAUSE) else max(_PAUSE, 2 * self._pause)
            self._calm = 0
        else:
            self._calm += 1
        if report.sweeps == 1 and EFFECTIVITY * report.first_increment < report.tolerance:
            self.bound.note_waste(self._norm.error_weights(state)[0], goal.repeats)
        metric = self._norm.metric
        if self._calm > self._pause:
            if report.sweeps:
                last = goal.guess if goal.last is None else goal.last
                change = self._matrix.correction(self._matrix.scaled(state - last))
                self._recycler.learn(increments[:1], change, metric)
        elif report.sweeps > 1 or report.first_increment > _NEAR * report.tolerance:
            self._recycler.learn(increments[1:] if report.contraction > _SLOW else [], state - goal.guess, metric)
