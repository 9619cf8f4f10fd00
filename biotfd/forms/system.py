"""The coupled linear system of an implicit step of length h::

    [ A   -Dᵀ     ] [u]   [ f                  ]
    [ D    C + hB ] [p] = [ h g + past content ]

Vectors are NumPy arrays of this rank's unknowns, u before p. Each field is scaled to give the matrix a unit
diagonal, so that no solver sees the user's units. Dirichlet rows are rows of the identity.
"""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse

from biotfd.forms.assembly import BilinearForm, BlockAssembler, Load, Watch
from biotfd.forms.constraints import Constraints
from biotfd.forms.elliptic import EllipticBlock, balancing_scale, mean_diagonal
from biotfd.forms.layout import Blocks, Layout, join_blocks
from biotfd.forms.matrices import Block
from biotfd.forms.modes import free_field, low_energy_modes
from biotfd.forms.problem import EllipticParabolicProblem
from biotfd.parallel import global_sum, on_any_rank


class CoupledSystem:
    """The matrices and loads of a problem, kept up to date with its coefficients."""

    def __init__(self, problem: EllipticParabolicProblem, h: float) -> None:
        self.problem, self.comm = problem, problem.mesh.comm
        self.mechanics, self.flow = Layout(problem.u.function_space()), Layout(problem.p.function_space())
        self.u, self.p = slice(0, self.mechanics.size), slice(self.mechanics.size, None)
        self.size = self.mechanics.size + self.flow.size
        self.constraints_u = Constraints(problem.bcs_u, self.mechanics)
        self.constraints_p = Constraints(problem.bcs_p, self.flow)
        self._fixed = np.flatnonzero(np.concatenate([self.constraints_u.fixed, self.constraints_p.fixed]))
        self._f = Load(problem.f, self.mechanics)
        self._g = Load(problem.g, self.flow, problem._point_loads)
        self._forms = {name: BilinearForm(getattr(problem, name), factorize=name != "a") for name in "abcd"}
        self._followers: list[Load | Constraints] = [self._f, self._g, self.constraints_u, self.constraints_p]
        self._inputs = frozenset({problem.mesh.coordinates})
        self.watch(*(form.inputs for form in self._forms.values()), *(each.inputs for each in self._followers))

        self.A, self.C = Block(self.mechanics, self.mechanics), Block(self.flow, self.flow)
        self.D, self.minus_Dt = Block(self.flow, self.mechanics), Block(self.mechanics, self.flow)
        self.F = Block(self.flow, self.flow)
        self.elliptic = EllipticBlock(self.constraints_u)
        self.h = h
        self.assembler = BlockAssembler()
        blocks = {name: self.assembler.blocks(form) for name, form in self._forms.items()}
        self._choose_scales(blocks)
        self._fill(blocks)
        self._fill_flow()
        self._refuse_undetermined_pressure()
        self.matrix = nest(self.A, self.minus_Dt, self.D, self.F)
        self._in, self._out = self.vec(), self.vec()

    def watch(self, *more_inputs: frozenset) -> None:
        self._inputs = self._inputs.union(*more_inputs)
        own = [field.dat for field in self.problem.solution.subfunctions]
        if any(part.dat is dat for item in self._inputs for part in item.subfunctions for dat in own):
            raise ValueError("a coefficient depends on the solution; biotfd solves linear problems")
        self._watch = Watch(self.comm, self._inputs)

    def update(self, h: float) -> tuple[frozenset, set[str]]:
        """Follow h and the coefficients. Returns the inputs that changed, and which of a, b, c, d, h did."""
        changed = self._watch.changed()
        moved = self.problem.mesh.coordinates in changed
        if moved:
            changed = self._inputs
        stale = {name for name, form in self._forms.items() if moved or changed & form.inputs}
        self.assembler.clear()
        try:
            for follower in self._followers:
                follower.update(None if moved else changed)
            if stale:
                self.problem._check_coefficients()
                self._fill({name: self.assembler.blocks(self._forms[name]) for name in sorted(stale)})
            if h != self.h:
                stale.add("h")
            if stale & set("bch"):
                self.h = h
                self._fill_flow()
            if stale & set("bcd"):
                self._refuse_undetermined_pressure()
        except BaseException:
            self._watch.forget()
            raise
        if stale:
            touch(self.matrix)
            self.__dict__.pop("largest_diagonal", None)
        return changed, stale

    def _choose_scales(self, blocks: dict[str, Blocks]) -> None:
        stiffness = mean_diagonal(blocks["a"], self.mechanics)
        self.scale_u = balancing_scale(stiffness)
        compliance = np.zeros(len(self.flow.fields))
        for (i, j), block in blocks["d"].items():
            compliance[i] += np.sum(block.data**2) / (stiffness[j] or np.inf)
        capacity = mean_diagonal(blocks["c"], self.flow)
        if len(self.mechanics.fields) == 1:
            capacity = capacity + global_sum(self.comm, compliance) / self.flow.field_sizes
        self.conductance = mean_diagonal(blocks["b"], self.flow)
        self.scale_p = balancing_scale(capacity + self.h * self.conductance)
        self.scale = np.concatenate([self.mechanics.spread(self.scale_u), self.flow.spread(self.scale_p)])
        #: Mean diagonal of A, and of C + D A⁻¹ Dᵀ roughly: what a unit of each field weighs in the energy.
        self.stiffness, self.capacity = stiffness, capacity

    def join_u(self, blocks: Blocks) -> sparse.csr_array:
        return join_blocks(blocks, self.mechanics, self.mechanics, self.scale_u, self.scale_u)

    def join_p(self, blocks: Blocks) -> sparse.csr_array:
        return join_blocks(blocks, self.flow, self.flow, self.scale_p, self.scale_p)

    def _fill(self, blocks: dict[str, Blocks]) -> None:
        for name, parts in blocks.items():
            if on_any_rank(self.comm, not all(np.isfinite(part.data).all() for part in parts.values())):
                raise ValueError(f"the form {name} is not finite at t = {float(self.problem.time):g}")
        if "a" in blocks:
            stiffness = self.join_u(blocks["a"])
            self.A.fill(self.constraints_u.with_unit_rows(stiffness))
            self.elliptic.assign(stiffness)
        if "b" in blocks:
            self._b = self.join_p(blocks["b"])
        if "c" in blocks:
            self._c = self.join_p(blocks["c"])
            self.C.fill(self.constraints_p.without_rows(self._c))
        if "d" in blocks:
            coupling = join_blocks(blocks["d"], self.flow, self.mechanics, self.scale_p, self.scale_u)
            self.minus_Dt.fill(self.constraints_u.without_rows(-self.D.fill(coupling).transposed_rows()))
            self.D.fill(self.constraints_p.without_rows(coupling))

    def flow_rows(self) -> sparse.csr_array:
        """C + hB, before any boundary condition."""
        return self._c + self.h * self._b

    def _fill_flow(self) -> None:
        self.F.fill(self.constraints_p.with_unit_rows(self.flow_rows()))

    def _refuse_undetermined_pressure(self) -> None:
        fixed = self.constraints_p.fixed

        def energy(p: np.ndarray) -> np.ndarray:
            free = np.where(fixed, 0, p)
            return self.F @ free - self.D @ (self.minus_Dt @ free) + (p - free)

        if (field := free_field(self.flow, low_energy_modes(self.flow), energy)) is not None:
            name = self.problem.solution.subfunctions[len(self.mechanics.fields) + field].name()
            raise ValueError(
                f"the pressure {name!r} is undetermined up to a constant: nothing stores its fluid and no boundary "
                "sets its level. Give it storage, a Pressure (DirichletBC) or a Robin condition"
            )

    @cached_property
    def largest_diagonal(self) -> float:
        """The scales are chosen once and for whole fields, so contrasts and longer steps raise this above 1."""
        return max(1.0, *(block.mat.getDiagonal().max()[1] for block in (self.A, self.F)))

    def vec(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, None), comm=self.comm)

    def to_vector(self, state: fd.Function) -> np.ndarray:
        count, parts = len(self.mechanics.fields), state.subfunctions
        return np.concatenate([self.mechanics.gather(parts[:count]), self.flow.gather(parts[count:])]) / self.scale

    def to_function(self, vector: np.ndarray, state: fd.Function) -> fd.Function:
        count, parts, values = len(self.mechanics.fields), state.subfunctions, vector * self.scale
        self.mechanics.scatter(values[self.u], parts[:count])
        self.flow.scatter(values[self.p], parts[count:])
        return state

    def with_boundary_values(self, vector: np.ndarray) -> np.ndarray:
        values = vector * self.scale
        self.constraints_u.impose(values[self.u])
        self.constraints_p.impose(values[self.p])
        return values / self.scale

    def residual(self, vector: np.ndarray, past_content: np.ndarray) -> np.ndarray:
        """The residual of the step at a vector that has the right boundary values."""
        self._in.array[:] = vector
        self.matrix.mult(self._in, self._out)
        residual = np.concatenate([self._f.vector, self.h * self._g.vector]) * self.scale - self._out.array_r
        residual[self.p] += past_content
        residual[self._fixed] = 0
        return residual

    def fluid_supply(self, vector: np.ndarray) -> np.ndarray:
        """g - B p in the user's units, Dirichlet rows included."""
        conduction = Block(self.flow, self.flow).fill(self._b) @ vector[self.p]
        return self._g.vector - conduction / self.scale[self.p]

    def content_of(self, vector: np.ndarray) -> np.ndarray:
        """The fluid content d(u, ·) + c(p, ·) at the present coefficients."""
        return self.D @ vector[self.u] + self.C @ vector[self.p]

    def content(self, weights: np.ndarray, vectors: np.ndarray, times: Sequence[float]) -> np.ndarray:
        """A weighted sum of the fluid contents of states, each taken at its own time."""
        if not any(self.problem.time in self._forms[name].inputs for name in "cd"):
            return self.content_of(weights @ vectors)
        return weights @ np.array([self.assembled_content(*state) for state in zip(vectors, times, strict=True)])

    def assembled_content(self, vector: np.ndarray, t: float) -> np.ndarray:
        """The fluid content of one state, straight from the forms, Dirichlet rows included."""
        u, p, form = self._content_form
        values, now = vector * self.scale, float(self.problem.time)
        self.mechanics.scatter(values[self.u], u.subfunctions)
        self.flow.scatter(values[self.p], p.subfunctions)
        self.problem.time.assign(t)
        try:
            return self.flow.gather(fd.assemble(form).subfunctions) * self.scale[self.p]
        finally:
            self.problem.time.assign(now)

    @cached_property
    def _content_form(self) -> tuple[fd.Function, fd.Function, ufl.Form]:
        u, p = fd.Function(self.problem.u.function_space()), fd.Function(self.problem.p.function_space())
        return u, p, ufl.action(self.problem.d, u) + ufl.action(self.problem.c, p)

    def monolithic(self) -> PETSc.Mat:
        """The whole matrix in one piece, for preconditioners that do not split."""
        on_u, on_p = self.constraints_u, self.constraints_p
        return nest(
            self.elliptic,
            Block(self.mechanics, self.flow).fill(on_p.without_columns(self.minus_Dt.rows())),
            Block(self.flow, self.mechanics).fill(on_u.without_columns(self.D.rows())),
            Block(self.flow, self.flow).fill(on_p.eliminated(self.flow_rows())),
        ).convert("aij")


def nest(uu: Block, up: Block, pu: Block, pp: Block) -> PETSc.Mat:
    matrix = PETSc.Mat().createNest([[uu.mat, up.mat], [pu.mat, pp.mat]], comm=uu.mat.comm)
    matrix.assemble()
    return matrix


def touch(matrix: PETSc.Mat) -> None:
    """Tell solvers that a block of a nest has changed. Assembling the nest would mark all of its blocks."""
    matrix.stateIncrease()
