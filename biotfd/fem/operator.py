"""The operator, which evaluates the residual of a step and its Jacobian, in the user's units.

It reads R = M + h F - past in three parts: M, the rows of F in the transient splits, and the rows of F in the
algebraic splits, here called G. Those rows have neither an M nor a past, and are divided by h. So their matrices,
and their factors, hold for every step size.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar

import numpy as np

from biotfd.fem.action import FormAction
from biotfd.fem.assembly import Assembler, FormMatrix, FormVector, TangentMatrix, WholeMatrix
from biotfd.fem.block_matrix import BlockMatrix, Pair
from biotfd.fem.condensation import Condensation
from biotfd.fem.constraints import Constraints, DirichletValues
from biotfd.fem.layout import Layout, Unknowns
from biotfd.fem.matrices import Matrix, NegativeTranspose
from biotfd.fem.products import Move, Products
from biotfd.fem.shared import SharedMatrix, shares_forms
from biotfd.fem.tested import TestedRate
from biotfd.parallel import on_any_rank
from biotfd.system.derivatives import Linearization, are_negative_transposes
from biotfd.system.residual import StepResidual
from biotfd.system.terms import Term, Terms
from biotfd.system.time_dependent import set_by_time

Kept = TypeVar("Kept", FormMatrix, SharedMatrix, FormAction)
# Above so many unknowns, the size of the matrices counts for more than the number of calls that apply them.
_LARGE = 20_000


class AssembledTerms:
    """One part of the residual. Its linear terms are a matrix, and only the others are assembled at each iterate.

    Attributes:
        linear: The matrix of the linear terms.
        loads: The terms that do not multiply the solution.
        nonlinear: The others, at the state that was read last.
        jacobian: The derivative. It changes with the state only when the operator is told to linearise.
        tangents: The blocks of the derivative that depend on the state.
    """

    def __init__(
        self, operator: "Operator", terms: Terms, rows: Layout, mirror: Mapping[Pair, Matrix] = {}
    ) -> None:
        """A block that is minus the transpose of one in `mirror` is not assembled again."""
        system = operator.system
        unknowns = operator.unknowns
        self.terms = parts = Linearization.of(terms.in_rows(rows.position), system.iterate, operator.picard)
        self.loads = FormVector(parts.loads, rows, system.mesh)
        self.nonlinear = FormVector(parts.nonlinear, rows, system.mesh)
        frozen = by_splits(parts.frozen, unknowns)
        slopes = by_splits(parts.slopes, unknowns)
        blocks: dict = {}
        for (row, column), own in by_splits(parts.linear, unknowns).items():
            other = mirror.get((column, row))
            layout = unknowns.splits[row]
            if _is_condensed((row, column), unknowns):
                blocks[row, column] = operator.include(FormAction(own, layout, unknowns.splits[column]))
            elif isinstance(other, FormMatrix | SharedMatrix) and are_negative_transposes(own, other.terms):
                blocks[row, column] = NegativeTranspose(other)
            elif (
                row == column
                and row in unknowns.algebraic_layout.at
                and len(layout.fields) == 1
                and not layout.real_fields
            ):
                blocks[row, column] = operator.include(WholeMatrix(own, layout))
            else:
                blocks[row, column] = operator.matrix_of(own, (row, column))
        self.tangents: dict = {}
        for pair in frozen | slopes:
            layouts = [unknowns.splits[name] for name in pair]
            if _is_condensed(pair, unknowns):
                self.tangents[pair] = FormAction(by_splits(parts.jacobian, unknowns)[pair], *layouts, finite=True)
            else:
                self.tangents[pair] = TangentMatrix(
                    blocks.get(pair), frozen.get(pair, []), slopes.get(pair, []), *layouts
                )
        self.linear = BlockMatrix(blocks, rows, unknowns)
        self.jacobian = BlockMatrix(blocks | self.tangents, rows, unknowns)
        self.is_nonlinear = bool(parts.nonlinear) or not self.loads.inputs.isdisjoint(system.iterate.functions)
        self._at_origin: tuple = (None, None, None)

    def value(self, state: np.ndarray) -> np.ndarray:
        """The terms at the state that was read last."""
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports data that are not finite
            return self._with_nonlinear(self.linear @ state + self.loads.vector)

    def from_origin(self, origin: np.ndarray, products: Products, offset: np.ndarray | None = None) -> np.ndarray:
        """The same plus an offset, from the products with the state's change from `origin`.

        Only that change is multiplied anew, so a large background adds no noise to the steps.
        """
        version = self.linear.version
        if self._at_origin[0] is not origin or self._at_origin[1] != version:
            self._at_origin = origin, version, self.linear @ origin
        result = (self._at_origin[2] if offset is None else self._at_origin[2] + offset) + self.loads.vector
        result += products[self.linear]
        return self._with_nonlinear(result)

    def _with_nonlinear(self, vector: np.ndarray) -> np.ndarray:
        return vector + self.nonlinear.vector if self.nonlinear.terms else vector


def _is_condensed(pair: Pair, unknowns: Unknowns) -> bool:
    """Whether a block is that of another row by the local fields, which no solver needs as a matrix."""
    return pair[0] != pair[1] == unknowns.local_split


def by_splits(terms: Sequence[Term], unknowns: Unknowns) -> dict[Pair, list[Term]]:
    """Bilinear terms, grouped by the splits of their test and trial functions."""
    names = {index: name for name, layout in unknowns.splits.items() for index in layout.position}
    groups: dict[Pair, list[Term]] = {}
    for term in terms:
        groups.setdefault((names[term.block[0]], names[term.block[1]]), []).append(term)
    return groups


class Operator:
    """R and its derivatives as vectors and matrices. It assembles what the changed inputs touch.

    Attributes:
        constraints: Those of the whole state. `split_constraints` and `content_constraints` are their parts.
        origin: The background state. See `AssembledTerms.from_origin`.
        is_large: Whether its matrices are stored so as to save memory.
        stale: The inputs whose values may not be those that were assembled.
    """

    def __init__(self, residual: StepResidual, picard: bool = False) -> None:
        self.symbolic = residual
        self.system = system = residual.system
        self.picard = picard
        self.unknowns = unknowns = Unknowns(system)
        self.constraints = Constraints(system, unknowns)
        self.split_constraints = {name: Constraints(system, layout) for name, layout in unknowns.splits.items()}
        self.content_constraints = Constraints(system, unknowns.content_layout)
        self.boundary_values = DirichletValues(system, self.constraints)
        self.matrices: list[FormMatrix | SharedMatrix | FormAction] = []
        self.is_large = unknowns.global_size > _LARGE
        self.stale = system.materials | system.loads
        self.M = AssembledTerms(self, residual.M, unknowns.content_layout)
        self.F = AssembledTerms(self, residual.F, unknowns.content_layout)
        self.G = AssembledTerms(self, residual.F, unknowns.algebraic_layout, self.M.linear.blocks)
        self.parts = (self.M, self.F, self.G)
        self.condensation = Condensation(unknowns, *self.parts)
        self._tangents = [matrix for part in self.parts for matrix in part.tangents.values()]
        self._assembler = Assembler()
        self._laws_checked = False
        self._t = float(system.time)
        self.updates = 0
        #: How often a material value has changed.
        self.material_version = 0
        self.origin = np.zeros(unknowns.size)
        self._products = Products(unknowns.comm, unknowns.size)
        self._last_content: tuple = (None, None, None, None)

    @cached_property
    def tested(self) -> TestedRate:
        return TestedRate(self.system, self.unknowns)

    @cached_property
    def exchanges(self) -> BlockMatrix:
        """The blocks of F' by which content can move. A flow exchanges none with the heat that it carries."""
        splits = {split.name: split for split in self.system.splits}
        blocks = {
            (row, column): block
            for (row, column), block in self.F.jacobian.blocks.items()
            if splits[row].has_energy == splits[column].has_energy or not splits[column].is_transient
            if not isinstance(block, FormAction)
        }
        return BlockMatrix(blocks, self.unknowns.content_layout, self.unknowns)

    def include(self, matrix: Kept) -> Kept:
        """Keep one more matrix up to date."""
        self.matrices.append(matrix)
        self.stale |= matrix.inputs
        return matrix

    def matrix_of(self, terms: Sequence[Term], pair: Pair) -> Matrix:
        """The block of some linear terms, which is kept up to date."""
        layouts = [self.unknowns.splits[name] for name in pair]
        # A cycle fills the blocks of a later stage with their means, which needs them whole.
        is_shared = self.is_large and not self.system.upstream and shares_forms(terms)
        return (
            self.include(SharedMatrix(terms, *layouts)) if is_shared else self.include(FormMatrix(terms, *layouts))
        )

    def include_tangent(self, matrix: TangentMatrix) -> TangentMatrix:
        """The same for one that depends on the state."""
        self._tangents.append(matrix)
        return matrix

    def invalidate(self, changed: frozenset) -> None:
        self.stale |= changed

    def update(self, t: float) -> None:
        """Set the time, and assemble. What fails is tried again in the next call."""
        system = self.system
        system.time.assign(t)
        self.updates += 1
        for each in (series := system.series):
            if each.time is not system.time:
                raise ValueError(
                    "a TimeSeries follows another Constant than the problem's time; pass the same to both"
                )
            each.refresh()
        if t != self._t:
            self.stale |= {system.time} | set_by_time(series)
            self._t = t
        if system.mesh.coordinates in self.stale:
            system.physics.follow_mesh()
        for part in self.parts:
            part.loads.update(self.stale)
        self.boundary_values.update(self.stale)
        stale = [matrix for matrix in self.matrices if matrix.inputs & self.stale]
        if self.stale & (system.materials.union(*(matrix.inputs for matrix in stale)) - system.upstream):
            system.physics.check()
            self.material_version += 1
        assembler = self._assembler.anew() if system.upstream else Assembler()
        for matrix in stale:
            matrix.assemble(assembler, t)
        self.stale = frozenset()

    def read_at(self, state: np.ndarray, parts: Sequence[AssembledTerms] | None = None) -> None:
        """Assemble the terms that are not linear at this state, for all parts or for some."""
        if nonlinear := [part for part in parts or self.parts if part.is_nonlinear]:
            self.unknowns.scatter(state, self.system.iterate.fields)
        for part in nonlinear:
            part.loads.update(self.system.iterate.functions, trial=True)
            part.nonlinear.update(part.nonlinear.inputs, trial=True)

    def linearize(self, state: np.ndarray) -> None:
        """Bring the Jacobians to this state."""
        if not (self.system.nonlinear or self._tangents):
            return
        self.unknowns.scatter(state, self.system.iterate.fields)
        if not self._laws_checked and (fault := self.system.fault()):
            raise ValueError(f"{fault.cause} in the initial state, at t = {self._t:g}")
        self._laws_checked = True
        for part in self.parts:
            part.loads.update(self.system.iterate.functions)
        assembler = self._assembler.anew()
        for matrix in self._tangents:
            matrix.assemble(assembler, self._t)

    def residual(self, state: np.ndarray, h: float, past: np.ndarray) -> np.ndarray:
        """R at a state, with its algebraic rows divided by h."""
        self.read_at(state)
        with self._products_at(state) as products:
            balance = self.G.from_origin(self.origin, products)
            return np.concatenate([balance, self._transient_residual(products, h, past)])

    @contextmanager
    def _products_at(self, state: np.ndarray) -> Iterator[Products]:
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports data that are not finite
            yield self._products.at(state - self.origin)

    def _transient_residual(self, products: Products, h: float, past: np.ndarray) -> np.ndarray:
        stored = self.M.from_origin(self.origin, products, self.symbolic.past_weight * past)
        stored += h * self.F.from_origin(self.origin, products)
        return stored

    def moved(self, state: np.ndarray, move: Move) -> np.ndarray:
        """The state after the move. Its residual and its content then take no products."""
        unknowns = self.unknowns
        after = state + move.change
        if not unknowns.local_split:  # else the move has the images of the condensed matrices
            images = move.image[unknowns.transient], move.rate, move.image[unknowns.algebraic]
            gains = {part.linear: image for part, image in zip(self.parts, images, strict=True)}
            self._products.at(state - self.origin).move(after - self.origin, gains)
        return after

    def with_local_fields(self, state: np.ndarray, h: float, past: np.ndarray) -> np.ndarray:
        """The state with the local fields that meet their rows, which are linear."""
        if not self.unknowns.local_split:
            return state
        with self._products_at(state) as products:
            residual = self._transient_residual(products, h, past)
        return state - self.condensation.response(self.unknowns.padded(residual))

    def content(self, state: np.ndarray) -> np.ndarray:
        """M at a state of the run. Both are kept for the next call, and must not be changed in place."""
        updates, origin, last, content = self._last_content
        known = updates == self.updates and origin is self.origin
        if not known or on_any_rank(self.unknowns.comm, not np.array_equal(state, last)):
            self.read_at(state, [self.M])
            with self._products_at(state) as products:
                content = self.M.from_origin(self.origin, products)
            self._last_content = self.updates, self.origin, state, content
        return content

    def whole_content(self, state: np.ndarray) -> np.ndarray:
        """M at any state, multiplied out whole and not from `origin`."""
        self.read_at(state, [self.M])
        return self.M.value(state)

    def net_source(self, state: np.ndarray) -> np.ndarray:
        """-F in the transient rows, which is dM/dt at the free unknowns."""
        self.read_at(state, [self.F])
        with self._products_at(state) as products:
            return -self.F.from_origin(self.origin, products)

    def is_symmetric(self) -> bool:
        """Whether the Jacobian is symmetric for every h, once the signs of its transient rows are turned."""
        unknowns = self.unknowns
        probe = np.random.default_rng(unknowns.comm.rank).random(unknowns.size)
        u = probe[unknowns.algebraic]
        p = probe[unknowns.transient]
        pairs = [
            (
                np.concatenate([self.G.jacobian @ probe, -(self.M.jacobian @ probe)]),
                self.G.jacobian.transposed_times(u) - self.M.jacobian.transposed_times(p),
            ),
            (unknowns.padded(self.F.jacobian @ probe), self.F.jacobian.transposed_times(p)),
        ]
        return all(
            (unknowns.sums((one - other) ** 2) <= 1e-24 * unknowns.sums(one**2)).all() for one, other in pairs
        )
