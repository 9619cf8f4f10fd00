"""Noticing that fixed steps of order 3 to 5 make errors grow.

These orders are stable only within 86°, 73° and 52° of the negative real axis (Hairer and Wanner 1996, V.2).
Advection and waves leave that sector. An unstable mode soon rules the high differences of the history, so its rate
is a Ritz value of the Jacobian in their span.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from biotfd.solver.stages import Stage
from biotfd.stepping import bdf

#: The highest order that is stable for every mode that does not grow.
A_STABLE = 2
# The growth that counts, if the formula predicts it and the history shows it.
_TOLERATED = 1.25
# Directions with less than this share of the largest, and differences below this share of a field, are round-off.
_ROUND_OFF = 1e-10


@dataclass(frozen=True)
class Growth:
    """How much the formula has lately amplified the differences of one stage."""

    #: The logarithm of the predicted factor, and the smallest difference of each field since it was 1.
    predicted: float = 0.0
    least: Sequence[float] = ()
    is_unstable: bool = False

    def after(self, stage: Stage, states: np.ndarray, order: int, dt: float) -> "Growth":
        """`states` are the stage's parts of the history, newest first."""
        differences = np.diff(states, order, axis=0)
        if stage.system.has_energy or len(differences) < 2:
            return Growth()
        gains = [_log_gain(order, -dt * rate) for rate in _ritz_values(stage, states[0], differences)]
        if (predicted := self.predicted + max(gains, default=-math.inf)) <= 0:
            return Growth()
        sizes = stage.norm.by_field(differences[0]) * stage.norm.timed
        least = np.minimum(sizes, self.least or sizes)
        noise = _ROUND_OFF * stage.norm.error_weights(states[0])[1]
        shown = (sizes > np.maximum(_TOLERATED * least, noise)).any()
        return Growth(predicted, least.tolist(), bool(shown) and predicted > math.log(_TOLERATED))


def _ritz_values(stage: Stage, state: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The λ that fit F'v = λ M'v best, for v in the span of the vectors."""
    operator = stage.operator
    per_capacity = stage.matrix.per_capacity
    images = [
        stage.unknowns.padded(per_capacity * operator.content_constraints.restrict(part.jacobian @ vector))
        for part in (operator.M, operator.F)
        for vector in vectors
    ]
    gram = stage.norm.gram(state, np.array(images))[: len(vectors)]
    if not np.isfinite(gram).all():
        return np.zeros(0)
    stored, lost = np.hsplit(gram, 2)
    sizes, directions = np.linalg.eigh(stored)
    clear = sizes > _ROUND_OFF * sizes.max()
    basis = directions[:, clear] / np.sqrt(sizes[clear])
    return np.linalg.eigvals(basis.T @ lost @ basis)


def _log_gain(order: int, z: complex) -> float:
    """Of one step on y' = (z/τ) y, by its largest characteristic root. Growth that is real is left out."""
    leading, others = bdf.coefficients(tuple(map(float, range(1, order + 1))))
    return math.log(abs(np.roots([leading - complex(min(z.real, 0), z.imag), *others])).max())
