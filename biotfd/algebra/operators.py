"""The forms as matrices and vectors, in the user's units."""

import numpy as np

from biotfd.algebra.assembly import Assembler, FormMatrix, Load
from biotfd.algebra.constraints import Constraints
from biotfd.algebra.layout import Unknowns
from biotfd.forms.definition import Forms
from biotfd.forms.driven import set_by_time


class Operators:
    """A, B, C, D, f, g and the boundary values. It assembles what the changed inputs touch."""

    def __init__(self, forms: Forms) -> None:
        self.forms, self.unknowns = forms, Unknowns(forms.V, forms.Q)
        mechanics, flow = self.unknowns.mechanics, self.unknowns.flow
        self.on_u = Constraints(forms.bcs_u, forms.ties_u, mechanics)
        self.on_p = Constraints(forms.bcs_p, forms.ties_p, flow)
        self.fixed = np.concatenate([self.on_u.fixed, self.on_p.fixed])
        self.A = FormMatrix("a", forms.a, mechanics, mechanics, factorize=False)
        self.B, self.C = FormMatrix("b", forms.b, flow, flow), FormMatrix("c", forms.c, flow, flow)
        self.D = FormMatrix("d", forms.d, flow, mechanics)
        self.f, self.g = Load(forms.f, mechanics, forms.sources_u), Load(forms.g, flow, forms.sources_p)
        self.matrices = [self.A, self.B, self.C, self.D]
        self._stale, self._t = forms.materials | forms.loads, float(forms.time)

    def include(self, matrix: FormMatrix) -> FormMatrix:
        """Keep one more matrix up to date."""
        self.matrices.append(matrix)
        self._stale |= matrix.inputs
        return matrix

    @property
    def versions(self) -> tuple[int, ...]:
        return self.A.version, self.B.version, self.C.version, self.D.version

    def invalidate(self, changed: frozenset) -> None:
        self._stale |= changed

    def update(self, t: float) -> None:
        """Set the time, and assemble. What fails is tried again in the next call."""
        self.forms.time.assign(t)
        for each in (series := self.forms.series):
            if each.time is not self.forms.time:
                raise ValueError(
                    "a TimeSeries follows another Constant than the problem's time; pass the same to both"
                )
            each.refresh()
        if t != self._t:
            self._stale, self._t = self._stale | {self.forms.time} | set_by_time(series), t
        for follower in (self.f, self.g, self.on_u, self.on_p):
            follower.update(self._stale)
        if stale := [matrix for matrix in self.matrices if matrix.inputs & self._stale]:
            self.forms.physics.check()
            assembler = Assembler()
            for matrix in stale:
                matrix.assemble(assembler, t)
        self._stale = frozenset()

    def with_boundary_values(self, state: np.ndarray) -> np.ndarray:
        state = state.copy()
        self.on_u.impose(state[self.unknowns.u])
        self.on_p.impose(state[self.unknowns.p])
        return state

    def content(self, state: np.ndarray) -> np.ndarray:
        """D u + C p"""
        return self.D @ state[self.unknowns.u] + self.C @ state[self.unknowns.p]

    def products(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A u - Dᵀ p, the content, and B p."""
        u, p = state[self.unknowns.u], state[self.unknowns.p]
        return self.A @ u - self.D.transposed_times(p), self.content(state), self.B @ p
