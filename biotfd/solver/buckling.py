"""Noticing that a solid has lost its stability. Newton's method alone would keep a column straight under any load.

The *margin* is the least ν in A x = ν N x, for the tangent A and the shear stiffness N that the deformed solid
would have unstressed. It starts near 1, and the solid is stable while it is positive. First A is that at fixed
pressures, which is cheap to solve with. If that fails, the fluid may still hold the solid, as in a cavity that is
filled beyond its highest pressure. So the Schur complement of the whole step decides.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from biotfd.errors import at
from biotfd.fem.action import FormAction
from biotfd.fem.layout import Layout
from biotfd.fem.operator import Operator
from biotfd.parallel import global_sum, least_of, on_any_rank
from biotfd.solver.linear import LinearSolver
from biotfd.solver.report import SplittingError
from biotfd.solver.stopping import Goal
from biotfd.spaces import at_nodes
from biotfd.system.system import Fault

# A margin below the first is none. Below the second, it is blamed for a solve that fails.
_LOST = 1e-3
_LOW = 0.3
# A search needs a new Jacobian. It is made when the state has moved by this share, or else after so many solves.
_FAR = 0.9
_PATIENCE = 25
# A state that has moved by less than this share stands still.
_STILL = 1e-4
# A search takes so many vectors, and ends early if the margin has settled to this share.
_FEWEST = 4
_MOST = 14
_SETTLED = 0.02
# Where the fluid counts, each vector costs the solve of a whole step.
_WHOLE_STEPS = 8
# An eigenvalue 1/ν that is negative by less than this may be the error of the solves.
_UNCLEAR = 0.02


@dataclass(frozen=True)
class _Search:
    """A state, its margin at fixed pressures, and how that has changed with the strain since the last search."""

    state: np.ndarray
    margin: float
    slope: float
    materials: int


class Buckling:
    """Follows the margin from solve to solve. Vectors are whole states."""

    def __init__(self, linear: LinearSolver, operator: Operator, linearize: Callable[[np.ndarray], None]) -> None:
        """`linearize` brings the Jacobian and the solvers to a state."""
        self._linear = linear
        self._operator = operator
        self._linearize = linearize
        self._unknowns = unknowns = operator.unknowns
        layout = Layout.of(unknowns.spaces[0])
        self._unstressed = FormAction(operator.system.unstressed_stiffness, layout, layout)
        self._u = unknowns.where(0)
        self.forget()

    def forget(self) -> None:
        self._mode = self._root = np.zeros(self._unknowns.size)
        self._last = _Search(self._root, 1.0, 0.0, self._operator.material_version)
        self._solves = 0
        #: A step that was unstable is tried again by increments of its load, and each of those is searched.
        self._lost_at = np.nan

    def fault(self, state: np.ndarray, t: float) -> Fault | None:
        """For the root of a step, at which the operator was read last."""
        self._solves += 1
        if t == self._lost_at or self._is_due(state):
            search = self._search(state)
            if search.margin < _LOST and not (np.isfinite(search.margin) and self._is_held_by_fluid(state, t)):
                self._lost_at = t
                return self._lost()
            self._last = search
            self._solves = 0
        self._root = state
        return None

    def suspicion(self) -> Fault | None:
        """For a solve that has failed: whether the root before it was close to losing its stability."""
        if self._solves:
            self._last = self._search(self._root)
            self._solves = 0
        return self._lost() if self.is_close else None

    @property
    def is_close(self) -> bool:
        return self._last.margin < _LOW

    def _lost(self) -> Fault:
        return Fault(
            f"the solid has lost its stability near {self.largest(self._mode)}",
            "It buckles, or can bear no more. Lower the load, prescribe a displacement or a volume in its place, "
            "or disturb the symmetry so that it bends one way",
        )

    def largest(self, change: np.ndarray) -> str:
        """The place where a change of the state moves the solid most."""
        space = self._unknowns.spaces[0]
        points = at_nodes(space, self._operator.system.mesh.coordinates)
        sizes = np.nan_to_num(abs(change[self._u]).reshape(points.shape).max(axis=1, initial=0))
        return at(least_of(self._unknowns.comm, -sizes, points))

    def _weighted(self, vector: np.ndarray) -> np.ndarray:
        """N times its displacement."""
        result = np.zeros(len(vector))
        result[self._u] = self._unstressed @ vector[self._u]
        return result

    def _dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return global_sum(self._unknowns.comm, first @ second.T)

    def _strain(self, vector: np.ndarray) -> float:
        """Its norm in N. Strain counts, and not displacement, as a thin body hardly shortens."""
        return float(np.sqrt(abs(self._dot(vector, self._weighted(vector)))))

    def _way(self, state: np.ndarray) -> tuple[float, float]:
        """The share by which a state is off the last search's, and that share of its strain."""
        whole = self._strain(state)
        share = self._linear.norm.distances(state, self._last.state[None])[0]
        share = max(share, self._strain(state - self._last.state) / whole if whole > 0 else 0)
        return share, max(share, _STILL) * whole

    def _is_due(self, state: np.ndarray) -> bool:
        """Whether the margin may have halved, if it goes on changing as fast as it did."""
        last = self._last
        if last.margin < _LOST or self._solves > _PATIENCE or last.materials != self._operator.material_version:
            return True
        if self._linear.norm.distances(state, last.state[None], _STILL)[0] < _STILL:
            return False
        share, way = self._way(state)
        return share > _FAR or 2 * way * last.slope >= last.margin

    def _search(self, state: np.ndarray) -> _Search:
        self._linearize(state)
        margin = self._margin_at_fixed_pressures()
        way = self._way(state)[1]
        slope = abs(margin - self._last.margin) / way if way > 0 else 0.0
        return _Search(state, margin, slope, self._operator.material_version)

    def _margin_at_fixed_pressures(self) -> float:
        """By Davidson's method, over the solver of the solid's block. It keeps the softest mode."""
        unknowns = self._unknowns
        name = next(iter(unknowns.at))
        is_u = unknowns.marks(unknowns.fields[:1])
        # Testing with -ξ for a total pressure ξ gives a sum of energies, in which no errors cancel.
        signs = np.where(is_u, 1, -1)
        loads = [is_u * np.random.default_rng(unknowns.comm.rank).standard_normal(unknowns.size)]
        loads += [self._weighted(self._mode)] if on_any_rank(unknowns.comm, self._mode.any()) else []
        basis, images, forces = np.zeros((3, 0, unknowns.size))
        margin = 1.0
        while len(basis) < _MOST:
            new = self._linear.solve_block(name, loads.pop())
            if on_any_rank(unknowns.comm, not np.isfinite(new).all()):  # the tangent is singular
                return -np.inf
            new[unknowns.transient] = 0
            if (unit := self._orthonormal(new, basis, images)) is None:
                break
            force = np.zeros(unknowns.size)
            force[unknowns.algebraic] = self._operator.G.jacobian @ unit[0]
            basis, images, forces = (
                np.vstack(pair) for pair in zip((basis, images, forces), (*unit[:2], force), strict=True)
            )
            projected = self._dot(signs * basis, forces)
            values, vectors = np.linalg.eigh((projected + projected.T) / 2)
            before = margin
            margin = values[0]
            self._mode = vectors[:, 0] @ basis
            if len(basis) >= _FEWEST and abs(before - margin) < _SETTLED * abs(margin):
                break
            loads = loads or [is_u * (vectors[:, 0] @ (forces - margin * images))]
        return float(margin)

    def _orthonormal(self, new: np.ndarray, basis: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """What is new in a vector, of unit size; N times that; and the vector's coordinates. None if nothing is."""
        image = self._weighted(new)
        size = self._dot(new, image)
        coordinates = np.zeros(len(basis))
        for _ in range(2 if len(basis) else 0):
            shares = self._dot(images, new)
            new = new - shares @ basis
            image = image - shares @ images
            coordinates += shares
        if not (left := self._dot(new, image)) > 1e-12 * size:
            return None
        return new / np.sqrt(left), image / np.sqrt(left), np.append(coordinates, np.sqrt(left))

    def _is_held_by_fluid(self, state: np.ndarray, t: float) -> bool:
        """By Arnoldi's method for 1/ν. A load that follows its wall may make ν complex, which is no buckling."""
        linear = self._linear
        basis = self._mode[None]
        images = self._weighted(self._mode)[None]
        # The sweeps measure their error against the fields.
        scale = 1e-2 / linear.norm.distances(state, (state + self._mode)[None])[0]
        goal = Goal.within(1e-4, state, self._operator.content)
        hessenberg = np.zeros((_WHOLE_STEPS, _WHOLE_STEPS))
        for count in range(1, _WHOLE_STEPS + 1):
            try:
                new = (linear.solve(scale * images[-1], goal, t)[0] - state) / scale
            except SplittingError:
                return False
            hessenberg[:count, count - 1] = self._dot(images, new)
            if (unit := self._orthonormal(new, basis, images)) is None or count == _WHOLE_STEPS:
                break
            hessenberg[: count + 1, count - 1] = unit[2]
            basis, images = np.vstack([basis, unit[0]]), np.vstack([images, unit[1]])
        values = np.linalg.eigvals(hessenberg[:count, :count])
        real = values.real[abs(values.imag) < 0.1 * abs(values)]
        return not ((real < -_UNCLEAR) | (real > 1 / _LOST)).any()
