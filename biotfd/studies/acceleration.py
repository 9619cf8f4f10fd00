"""Two ways to reach a periodic state in fewer cycles. A row is a state, followed by its content."""

import math
from collections.abc import Iterator

import numpy as np

from biotfd.fem.sparsity import reciprocal
from biotfd.solver.deflation import PocketPressures
from biotfd.solver.stages import Stage
from biotfd.solver.stopping import Goal
from biotfd.stepping.cycle import Cycle
from biotfd.stepping.history import Level
from biotfd.stepping.scheme import Scheme

# Modes that take up to this many cycles to fade are corrected.
_SLOWEST = 1e10
# A whole body drains more slowly than its slowest cell or pocket. So the usual leap must outlast that by a margin.
# Otherwise the leaps go far beyond it.
_MARGIN = 30
_BEYOND = 1e6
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
    Each stage has its own leaps, and vectors here are those of the stage.
    """

    def __init__(self, scheme: Scheme, stage: Stage, period: float, rtol: float) -> None:
        self._scheme = scheme
        self.stage = stage
        self._period = period
        self._rtol = rtol
        #: The cycles of the next leap, and the most that it may have.
        self._leap = 1.0 if stage.system.nonlinear else math.inf
        self._longest = 0.0
        #: Whether a cycle changes some content by less than its round-off. The gain is then added up from F.
        self.sums_flows = False
        self._last_drift = np.zeros(stage.unknowns.size)
        self._filling = 0.0

    def _plan(self, state: np.ndarray) -> None:
        """Let the longest leap outlast the slowest mode that is known."""
        stage = self.stage
        matrix = stage.matrix
        stage.solver.linear.update(matrix.h)
        usual = _SLOWEST
        if not stage.system.has_energy:  # F may conserve more than the sealed parts show, and noise would spoil it
            usual = min(max(self._rtol / (_NOISE * (10 + self._period * matrix.fastest_rate)), 1), _SLOWEST)
        slowest = 1 / (self._period * matrix.slowest_rate(state))
        self.sums_flows |= slowest > max(usual / _MARGIN, _GROWTH**2) or len(matrix.tight_pockets.rates(state)) > 0
        self._longest = max(self._longest, usual, _BEYOND * slowest if self.sums_flows else 0)
        self._leap = min(self._leap, self._longest) if stage.system.nonlinear else self._longest

    def leap(self, cycle: Cycle) -> np.ndarray | None:
        """What to add to each row at the end of a cycle. None if that needs a regular one with all its solves."""
        stage = self.stage
        state, before = self._scheme.levels.states([cycle.end.levels[0], cycle.start.levels[0]])[:, stage.of_state]
        drift = state - before
        gain = cycle.gain()[stage.of_content]
        self._open_up(cycle)
        self._plan(state)
        if self.sums_flows:
            if not (cycle.is_regular and cycle.solves):
                return None
            gain = np.sum([weight * stage.operator.net_source(at) for weight, at in self._solves(cycle)], axis=0)
            self._open_up(cycle)
        shift = self._shift(cycle, state, gain)
        while self._leap < self._longest and self._size(state, drift + shift) <= self._rtol:
            self._leap = min(self._leap * _GROWTH**2, self._longest)  # a slower mode may hide behind this
            shift = self._shift(cycle, state, gain)
        if stage.system.nonlinear and not self._follows_time(state, drift, shift):
            shift = 0 * shift
        stage.operator.invalidate(stage.system.upstream)  # in place of the means
        whole = self._scheme.unknowns
        leap = np.zeros(whole.size + whole.content_layout.size)
        leap[: whole.size][stage.of_state] = shift
        leap[whole.size :][stage.of_content] = stage.operator.M.jacobian @ shift
        return leap

    def refuse_filling(self) -> None:
        if self._filling:
            raise ValueError(
                f"there is no periodic state: a part that no fluid can leave gains {self._filling:.4g} in each "
                "cycle. Give it an outlet; or, if its sources cancel, use more steps and equal ones"
            )

    def _size(self, state: np.ndarray, change: np.ndarray) -> float:
        return self.stage.norm.distances(state, (state + change)[None])[0]

    def _solves(self, cycle: Cycle) -> Iterator[tuple[float, np.ndarray]]:
        """The weight and the state of each solve, with the operator at its time."""
        self.stage.operator.invalidate(self.stage.system.upstream)
        for weight, solution in cycle.quadrature():
            yield weight, self._assembled_at(solution.level)

    def _assembled_at(self, level: Level) -> np.ndarray:
        scheme = self._scheme
        scheme.stages.update(scheme.jumps.data_time(level.t))
        state = level.state_vector
        return next(state[stage.of_state] for stage in scheme.stages.at(state) if stage is self.stage)

    def _open_up(self, cycle: Cycle) -> None:
        """Take F' where it is largest, or else its mean."""
        rate = cycle.rates[self.stage]
        self._t = self._scheme.jumps.data_time(rate.most_open.level.t)
        state = self._assembled_at(rate.most_open.level)
        for block, mean in rate.means.items():
            block.fill(mean)
        self.stage.operator.linearize(state)

    def _shift(self, cycle: Cycle, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        stage = self.stage
        h = self._leap * self._period
        stage.solver.linear.update(h)
        matrix = stage.matrix
        net = matrix.sealed.net(gain)
        kept = matrix.sealed.spread(net)
        rise = stage.norm.of_transient(kept * reciprocal(matrix.weights.capacity))
        fills = cycle.is_regular and (rise / stage.norm.error_weights(state)[0]).max() > self._rtol
        self._filling = max(net, key=abs) if fills else 0.0
        if self._leap == self._longest:  # until then, a valve may still open
            self.refuse_filling()
        stored = self._leap * (kept if fills else 0 * kept)
        # Shared out by capacity, the round-off of the rock would swamp a seal.
        spurious = matrix.sealed.spread(net, matrix.weights.conductance) if self.sums_flows else kept
        source = stage.unknowns.padded(self._leap * (gain - spurious) + stored)
        goal = Goal.within(self._rtol, state, stage.operator.content)
        shift = stage.solver.linear.solve(source, goal, self._t)[0] - state
        if self.sums_flows and (coarse := stage.solver.pocket_pressures(state, self._t)):
            shift += self._in_pockets(cycle, coarse, state, shift)
        return matrix.sealed.adding(shift, h, stored)

    def _in_pockets(
        self, cycle: Cycle, coarse: PocketPressures, state: np.ndarray, shift: np.ndarray
    ) -> np.ndarray:
        """What the shift lacks in the tight pockets."""
        flows = [
            [weight * np.array(coarse.pockets.outflow(mark, at)) for mark in coarse.marks]
            for weight, at in self._solves(cycle)
        ]
        losses = self._leap * np.apply_along_axis(math.fsum, 0, np.array(flows)[..., 0])
        self._open_up(cycle)
        more = coarse.shift(-losses - coarse.image(shift))
        coarse.uncertainty(state + shift + more, self._leap * abs(np.array(flows)[..., 1]).sum(axis=0))
        return more

    def _follows_time(self, state: np.ndarray, drift: np.ndarray, shift: np.ndarray) -> bool:
        """Whether to take this leap. It also sets the length of the next."""
        gram = self.stage.norm.gram(state, np.array([drift, shift, self._last_drift]))
        self._last_drift = drift
        if self._size(state, drift) <= self._rtol:
            return True
        # Over a mode that grows, an Euler step leaps too far, or back toward the unstable cycle.
        sound = gram[0, 1] >= 0 and gram[1, 1] <= (1.5 * self._leap) ** 2 * gram[0, 0]
        overshot = gram[0, 2] < -0.5 * gram[2, 2]
        cycles = self._leap * _GROWTH if sound and not overshot else self._leap / _GROWTH
        self._leap = min(max(cycles, 1), self._longest)
        return bool(sound)


class Anderson:
    """Anderson's method for a fixed point: the combination of the last outputs whose misses cancel best."""

    def __init__(self, stage: Stage) -> None:
        """It judges by the misses of this stage."""
        self._stage = stage
        self._outputs: list[np.ndarray] = []
        self._misses: list[np.ndarray] = []
        self._distance = math.inf

    def combined(self, rows: np.ndarray, miss: np.ndarray, distance: float) -> np.ndarray:
        """`miss` is the change of the newest state in the cycle that gave the rows, and `distance` its size."""
        # It finds unstable fixed points as well, so a nonlinear map must be seen to contract.
        contracts = distance < (self._distance if distance < _NEAR else self._distance / 2)
        kept = _REMEMBERED if contracts or not self._stage.system.nonlinear else 0
        self._distance = distance
        self._outputs = [rows, *self._outputs[:kept]]
        self._misses = [miss, *self._misses[:kept]]
        own = self._stage.of_state
        vectors = np.vstack([miss, miss - np.array(self._misses)[1:]])
        gram = self._stage.norm.gram(rows[0, : len(miss)][own], vectors[:, own])
        unit = np.sqrt(reciprocal(gram.diagonal()[1:]))
        weights = unit * np.linalg.lstsq(gram[1:, 1:] * np.outer(unit, unit), unit * gram[1:, 0], 1e-12)[0]
        return rows - sum(weight * (rows - other) for weight, other in zip(weights, self._outputs[1:], strict=True))
