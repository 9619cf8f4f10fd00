"""The forms as matrices and vectors, in the user's units."""

import numpy as np

from biotfd.fem.assembly import Assembler, FormMatrix, Load, TangentMatrix, stiffness_matrix
from biotfd.fem.constraints import Constraints
from biotfd.fem.layout import Unknowns
from biotfd.fem.matrices import Block
from biotfd.system.definition import NO_FORM, Forms
from biotfd.system.residual import conduction
from biotfd.system.tangent import Tangent
from biotfd.system.time_dependent import set_by_time


class Operators:
    """A, B, C, D, f, g and the boundary values. It assembles what the changed inputs touch."""

    #: The derivative of B p - g by u, where there is one.
    E: Block | None = None
    #: Whether B holds more than the form b, so that its symmetry says nothing of its sign.
    differentiated = False

    def __init__(self, forms: Forms) -> None:
        self.forms = forms
        self.unknowns = Unknowns(forms.V, forms.Q)
        mechanics = self.unknowns.mechanics
        flow = self.unknowns.flow
        self.on_u = Constraints(forms.bcs_u, forms.ties_u, mechanics)
        self.on_p = Constraints(forms.bcs_p, forms.ties_p, flow)
        self.fixed = np.concatenate([self.on_u.fixed, self.on_p.fixed])
        self.A = stiffness_matrix(forms.a, mechanics)
        self.C = FormMatrix("c", forms.c, flow, flow)
        self.D = FormMatrix("d", forms.d, flow, mechanics)
        self.f = Load(forms.f, mechanics, forms.sources_u)
        self.g = Load(forms.g, flow, forms.sources_p)
        self.matrices = [self.A, self.C, self.D]
        #: The inputs whose values may not be those that were assembled.
        self.stale = forms.materials | forms.loads
        self._t = float(forms.time)
        self.updates = 0
        self.B = self._conduction_matrix()

    def _conduction_matrix(self) -> FormMatrix:
        return self.include(FormMatrix("b", self.forms.b, self.unknowns.flow, self.unknowns.flow))

    def include(self, matrix: FormMatrix) -> FormMatrix:
        """Keep one more matrix up to date."""
        self.matrices.append(matrix)
        self.stale |= matrix.inputs
        return matrix

    @property
    def versions(self) -> tuple[int, ...]:
        return self.A.version, self.B.version, self.C.version, self.D.version

    def invalidate(self, changed: frozenset) -> None:
        self.stale |= changed

    def update(self, t: float) -> None:
        """Set the time, and assemble. What fails is tried again in the next call."""
        self.forms.time.assign(t)
        self.updates += 1
        for each in (series := self.forms.series):
            if each.time is not self.forms.time:
                raise ValueError(
                    "a TimeSeries follows another Constant than the problem's time; pass the same to both"
                )
            each.refresh()
        if t != self._t:
            self.stale = self.stale | {self.forms.time} | set_by_time(series)
            self._t = t
        if self.forms.mesh.coordinates in self.stale:
            self.forms.physics.follow_mesh()
        for follower in (self.f, self.g, self.on_u, self.on_p):
            follower.update(self.stale)
        stale = [matrix for matrix in self.matrices if matrix.inputs & self.stale]
        if stale or self.stale & self.forms.materials:
            self.forms.physics.check()
            assembler = Assembler()
            for matrix in stale:
                matrix.assemble(assembler, t)
        self.stale = frozenset()

    def with_boundary_values(self, state: np.ndarray) -> np.ndarray:
        state = state.copy()
        self.on_u.impose(state[self.unknowns.u])
        self.on_p.impose(state[self.unknowns.p])
        return state

    def content(self, state: np.ndarray) -> np.ndarray:
        """D u + C p"""
        return self.D @ state[self.unknowns.u] + self.C @ state[self.unknowns.p]

    def force(self, state: np.ndarray) -> np.ndarray:
        """A u - Dᵀ p"""
        return self.A @ state[self.unknowns.u] - self.D.transposed_times(state[self.unknowns.p])

    def read_at(self, state: np.ndarray) -> None:
        """Bring g, and whatever else depends on the solution, to this state."""

    def linearize(self, state: np.ndarray) -> None:
        """The same for B and E."""


class NonlinearOperators(Operators):
    """B and E are the derivatives of B p - g by p and by u, and change only when `linearize` is called."""

    def __init__(self, forms: Forms, picard: bool) -> None:
        self._tangent = tangent = Tangent.of(forms, picard)
        super().__init__(forms)
        flow = self.unknowns.flow
        self.differentiated = not tangent.by_p.empty()
        self._tangents = [self.B]
        self._assembler = Assembler()
        if not tangent.by_u.empty():
            self.E = TangentMatrix(NO_FORM, tangent.by_u, flow, self.unknowns.mechanics)
            self._tangents.append(self.E)
        #: B p at the state that was read last.
        self.conduction = Load(conduction(forms), flow, factorize=False)

    def _conduction_matrix(self) -> FormMatrix:
        return TangentMatrix(self._tangent.frozen, self._tangent.by_p, self.unknowns.flow, self.unknowns.flow)

    def read_at(self, state: np.ndarray) -> None:
        self.unknowns.scatter_apart(state, *self.forms.iterate)
        sizes = self.g.sizes.copy()
        self.g.update(frozenset(self.forms.iterate))
        self.g.sizes = sizes  # a trial step may be wild
        self.conduction.update(self.conduction.inputs)

    def linearize(self, state: np.ndarray) -> None:
        self.unknowns.scatter_apart(state, *self.forms.iterate)
        if not self.B.version and (fault := self.forms.physics.fault()):
            raise ValueError(f"{fault} in the initial state, at t = {self._t:g}")
        self.g.update(frozenset(self.forms.iterate))
        assembler = self._assembler.anew()
        for matrix in self._tangents:
            matrix.assemble(assembler, self._t)
