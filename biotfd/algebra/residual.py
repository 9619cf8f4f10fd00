"""The residual of `forms.residual`, from assembled blocks."""

import numpy as np

from biotfd.algebra.operators import Operators
from biotfd.parallel import on_any_rank


class Residual:
    """Only a state's change from `origin` is multiplied anew, so a large background adds no noise to the steps."""

    def __init__(self, operators: Operators, origin: np.ndarray) -> None:
        self._operators, self._origin = operators, origin
        self._versions: tuple[int, ...] = ()
        self._last: tuple[np.ndarray, np.ndarray]

    def __call__(self, state: np.ndarray, h: float, past: np.ndarray) -> np.ndarray:
        """Right side minus left, where `past` is -Σ (ξ_l / ξ₀) mⁿ⁻ˡ."""
        operators = self._operators
        force, content, conduction = self._of_origin()
        more_force, more_content, more_conduction = operators.products(state - self._origin)
        with np.errstate(invalid="ignore"):  # the solver reports data that are not finite
            mechanics = (operators.f.vector - force) - more_force
            flow = (past - content) - more_content + h * ((operators.g.vector - conduction) - more_conduction)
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
        return (
            operators.g.vector - self._of_origin()[2] - operators.B @ (state - self._origin)[operators.unknowns.p]
        )

    def _of_origin(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._versions != self._operators.versions:
            self._products, self._versions = self._operators.products(self._origin), self._operators.versions
            self._last = self._origin, self._products[1]
        return self._products
