"""The residual of `forms.residual`, from assembled blocks."""

import numpy as np

from biotfd.fem.operator import NonlinearOperators, Operators
from biotfd.parallel import on_any_rank


class Residual:
    """Only a state's change from `origin` is multiplied anew, so a large background adds no noise to the steps."""

    def __init__(self, operators: Operators, origin: np.ndarray) -> None:
        self._operators = operators
        self._origin = origin
        self._versions: tuple[int, ...] = ()
        self._conduction = (0, np.zeros(0))
        self._last: tuple[np.ndarray, np.ndarray]

    def __call__(self, state: np.ndarray, h: float, past: np.ndarray) -> np.ndarray:
        """Right side minus left, where `past` is -Σ (ξ_l / ξ₀) mⁿ⁻ˡ."""
        operators = self._operators
        change = state - self._origin
        force, content = self._of_origin()
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports data that are not finite
            mechanics = (operators.f.vector - force) - operators.force(change)
            flow = (past - content) - operators.content(change) + h * self.supply(state)
        return np.concatenate([mechanics, flow])

    def content(self, state: np.ndarray) -> np.ndarray:
        """The last one is kept: the convergence test asks for it just before the scheme does."""
        of_origin = self._of_origin()[1]
        if on_any_rank(self._operators.unknowns.comm, not np.array_equal(state, self._last[0])):
            self._last = state, of_origin + self._operators.content(state - self._origin)
        return self._last[1]

    def supply(self, state: np.ndarray) -> np.ndarray:
        """g - B p"""
        operators = self._operators
        p = self._operators.unknowns.p
        if isinstance(operators, NonlinearOperators):
            operators.read_at(state)
            return operators.g.vector - operators.conduction.vector
        if self._conduction[0] != operators.B.version:
            self._conduction = operators.B.version, operators.B @ self._origin[p]
        return (operators.g.vector - self._conduction[1]) - operators.B @ (state[p] - self._origin[p])

    def _of_origin(self) -> tuple[np.ndarray, np.ndarray]:
        operators = self._operators
        if self._versions != (versions := (operators.A.version, operators.C.version, operators.D.version)):
            self._products = operators.force(self._origin), operators.content(self._origin)
            self._versions = versions
            self._last = (self._origin, self._products[1])
        return self._products
