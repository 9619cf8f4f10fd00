"""Whether a first step is short enough to see its data. A step of one day sees nothing of a daily cycle."""

import math

import numpy as np

from biotfd.solver.stages import Stage
from biotfd.stepping.history import Level
from biotfd.stepping.scheme import Scheme

# Multiples of the golden ratio fall in step with no period.
PROBES = np.arange(1, 13) * (math.sqrt(5) - 1) / 2 % 1


def data_at(scheme: Scheme, state: np.ndarray, h: float, t: float) -> np.ndarray:
    """All loads, boundary values and coefficients in one vector: the residual of a state."""

    def residual(stage: Stage, own: np.ndarray) -> np.ndarray:
        past = np.zeros(stage.unknowns.content_layout.size)
        return stage.matrix.right_side(stage.operator.residual(stage.solver.admissible(own), h, past))

    scheme.stages.update(scheme.jumps.data_time(t))
    return scheme.stages.joined(state, residual)


def sees_the_data(scheme: Scheme, start: Level, dt: float) -> bool:
    """Whether the data stay near the polygon through their values at the start, the middle and the end."""
    state = start.state_vector
    stages = scheme.stages
    stages.set_step(dt)
    margin = max(1e-6 * dt, 64 * math.ulp(start.t)) / dt  # either end may lie on a jump

    def data(fraction: float) -> np.ndarray:
        return data_at(scheme, state, dt, start.t + min(max(fraction, margin), 1 - margin) * dt)

    size = stages.lengths
    with np.errstate(invalid="ignore", over="ignore"):  # the solver reports data that are not finite
        first, middle, last = map(data, (0, 0.5, 1))
        noise = 1e-12 * (size(first) + size(stages.joined(state, lambda stage, own: stage.matrix.scaled(own))))
        allowed = np.maximum(size(middle - first), size(last - first)) / 2 + noise
        return not any(
            (size(data(at) - middle - abs(2 * at - 1) * ((first if at < 0.5 else last) - middle)) > allowed).any()
            for at in PROBES
        )
