"""Two ways to reach a periodic state in fewer cycles. A row is a state, followed by its content."""

import math

import numpy as np

from biotfd.fem.sparsity import reciprocal
from biotfd.stepping.history import Level
from biotfd.stepping.scheme import Scheme
from biotfd.studies.steady import long_step_goal

# Modes that take up to this many cycles to fade are corrected.
_SLOWEST = 1e10
# The round-off in the gain of a cycle, over the period times the fastest rate of decay.
_NOISE = 1e-14
# How much longer each leap of a nonlinear problem may be than the last.
_GROWTH = 10
_REMEMBERED = 8
# Within this relative distance, a nonlinear map is taken to be linear.
_NEAR = 0.03


class SlowModes:
    """Leaps over N cycles of the period T by one Euler step of their envelope: (M' + N T F') shift = N gain.

    The gain is the change of content in one cycle. A linear problem takes the longest leap at once. A nonlinear one
    may have several cycles, so its leaps begin short, and grow only while they go the way that time does.
    """

    def __init__(self, scheme: Scheme, period: float, rtol: float) -> None:
        self._scheme = scheme
        self._period = period
        self._rtol = rtol
        self._longest = _SLOWEST
        if not scheme.system.has_energy:  # F may conserve more than the sealed parts show, and noise would spoil it
            stiffness = 10 + period * scheme.solver.matrix.weights.rates.max(initial=0)
            self._longest = min(max(rtol / (_NOISE * stiffness), 1), _SLOWEST)
        self._cycles = 1.0 if scheme.system.nonlinear else self._longest
        self._last_drift = np.zeros(scheme.unknowns.size)
        self._conductance = -math.inf
        self._filling = 0.0

    def note(self, level: Level) -> None:
        """Call it after each step. F' is taken where it is largest, since what is sealed now may be open later."""
        scheme = self._scheme
        conductance = scheme.unknowns.content_layout.sums(abs(scheme.operator.F.jacobian.diagonal())).sum()
        if conductance >= self._conductance:
            self._conductance = conductance
            self._most_open = scheme.jumps.data_time(level.t), scheme.unknowns.gather(level.state)

    def leap(self, old: np.ndarray, new: np.ndarray, comparable: bool) -> np.ndarray:
        """What to add to the row `new`, which a cycle made of `old`. After the start-up they are `comparable`."""
        scheme = self._scheme
        size = scheme.unknowns.size
        state = new[:size]
        drift, gain = np.split(new - old, [size])
        t, most_open = self._most_open
        self._conductance = -math.inf
        scheme.operator.update(t)
        scheme.operator.linearize(most_open)
        shift = self._shift(state, gain, comparable)
        while self._cycles < self._longest and self._size(state, drift + shift) <= self._rtol:
            self._cycles = min(self._cycles * _GROWTH**2, self._longest)  # a slower mode may hide behind this
            shift = self._shift(state, gain, comparable)
        if scheme.system.nonlinear and not self._follows_time(state, drift, shift):
            shift = 0 * shift
        return np.concatenate([shift, scheme.operator.M.jacobian @ shift])

    def refuse_filling(self) -> None:
        if self._filling:
            raise ValueError(
                f"there is no periodic state: a part that no fluid can leave gains {self._filling:.4g} in each "
                "cycle. Give it an outlet; or, if its sources cancel, use more steps and equal ones"
            )

    def _size(self, state: np.ndarray, change: np.ndarray) -> float:
        return self._scheme.norm.distances(state, (state + change)[None])[0]

    def _shift(self, state: np.ndarray, gain: np.ndarray, comparable: bool) -> np.ndarray:
        scheme = self._scheme
        h = self._cycles * self._period
        scheme.solver.linear.update(h)
        matrix = scheme.solver.matrix
        net = matrix.sealed.net(gain)
        kept = matrix.sealed.spread(net)
        rise = scheme.norm.of_transient(kept * reciprocal(matrix.weights.capacity))
        fills = comparable and (rise / scheme.norm.error_weights(state)[0]).max() > self._rtol
        self._filling = max(net, key=abs) if fills else 0.0
        if self._cycles == self._longest:  # until then, a valve may still open
            self.refuse_filling()
        stored = self._cycles * (kept if fills else 0 * kept)
        source = scheme.unknowns.padded(self._cycles * (gain - kept) + stored)
        goal = long_step_goal(scheme, state, self._rtol)
        shift = scheme.solver.linear.solve(source, goal, self._most_open[0])[0] - state
        return matrix.sealed.adding(shift, h, stored)

    def _follows_time(self, state: np.ndarray, drift: np.ndarray, shift: np.ndarray) -> bool:
        """Whether to take this leap. It also sets the length of the next."""
        gram = self._scheme.norm.gram(state, np.array([drift, shift, self._last_drift]))
        self._last_drift = drift
        if self._size(state, drift) <= self._rtol:
            return True
        # Over a mode that grows, an Euler step leaps too far, or back toward the unstable cycle.
        sound = gram[0, 1] >= 0 and gram[1, 1] <= (1.5 * self._cycles) ** 2 * gram[0, 0]
        overshot = gram[0, 2] < -0.5 * gram[2, 2]
        cycles = self._cycles * _GROWTH if sound and not overshot else self._cycles / _GROWTH
        self._cycles = min(max(cycles, 1), self._longest)
        return bool(sound)


class Anderson:
    """Anderson's method for a fixed point: the combination of the last outputs whose misses cancel best."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._outputs: list[np.ndarray] = []
        self._misses: list[np.ndarray] = []
        self._distance = math.inf

    def combined(self, rows: np.ndarray, miss: np.ndarray, distance: float) -> np.ndarray:
        """`miss` is the change of the newest state in the cycle that gave the rows, and `distance` its size."""
        # It finds unstable fixed points as well, so a nonlinear map must be seen to contract.
        contracts = distance < (self._distance if distance < _NEAR else self._distance / 2)
        kept = _REMEMBERED if contracts or not self._scheme.system.nonlinear else 0
        self._distance = distance
        self._outputs = [rows, *self._outputs[:kept]]
        self._misses = [miss, *self._misses[:kept]]
        gram = self._scheme.norm.gram(rows[0, : len(miss)], np.vstack([miss, miss - np.array(self._misses)[1:]]))
        unit = np.sqrt(reciprocal(gram.diagonal()[1:]))
        weights = unit * np.linalg.lstsq(gram[1:, 1:] * np.outer(unit, unit), unit * gram[1:, 0], 1e-12)[0]
        return rows - sum(weight * (rows - other) for weight, other in zip(weights, self._outputs[1:], strict=True))
