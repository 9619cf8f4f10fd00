"""The term L that a splitting adds to its blocks. The user gives it, or the model, or else it is derived.

Fixed stress adds to each transient block a share of a bound on D A⁻¹ Dᵀ, the content that the algebraic fields will
take up later in the sweep. The undrained split adds a bound on Dᵀ C⁻¹ D to each algebraic block (Kim, Tchelepi and
Juanes 2011). For other systems, read minus the upper block for Dᵀ.
"""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from biotfd.fem.assembly import Assembler, TangentMatrix
from biotfd.fem.block_matrix import Pair
from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, NegativeTranspose, local_rows
from biotfd.fem.operator import Operator, by_splits
from biotfd.fem.sparsity import Rows, add, diagonal_rows, reciprocal, select, with_values
from biotfd.parallel import on_any_rank
from biotfd.solver.cell_compliance import compliance_by_cell
from biotfd.solver.spectrum import compliance, largest_eigenvalue
from biotfd.solver.step_blocks import Summand
from biotfd.solver.step_matrix import StepMatrix
from biotfd.system.expressions import as_field
from biotfd.system.system import stabilization_share
from biotfd.system.terms import Term, Terms, field_terms

_LABEL = "biot_stabilization"
# A cell's bound is a few times the estimate from the diagonals. Far above that, it only shows a free rigid motion.
_SHARP = 200
# L has a third more than it needs, so it holds until the compliance of a nonlinear solid has changed by about this.
_DRIFT = 0.2


class Stabilization:
    """Make it before the operator's first update, which then assembles what is stated."""

    def __init__(self, operator: Operator, transient: bool, weight: Any) -> None:
        """It stabilises the `transient` splits, or else the algebraic ones. `weight` is -biot_stabilization."""
        self._operator = operator
        self._transient = transient
        self._weight = weight
        unknowns = operator.unknowns
        if not transient and unknowns.content_layout.real_fields:
            raise ValueError(
                "the undrained split cannot be combined with a Compartment or a Real pressure; use fixed_stress"
            )
        terms = _stated_terms(operator, transient, weight)
        self._derive = terms is None
        self._stated: dict[Pair, Summand] = {}
        for pair, own in by_splits(terms or [], unknowns).items():
            layouts = [unknowns.splits[name] for name in pair]
            if any(term.inputs & operator.system.iterate.functions for term in own):
                self._stated[pair] = operator.include_tangent(TangentMatrix(None, own, [], *layouts))
            else:
                self._stated[pair] = operator.matrix_of(own, pair)

    def terms(self, matrix: StepMatrix) -> dict[Pair, Summand]:
        """What to add to each block."""
        operator = self._operator
        terms = dict(self._stated)
        lower = operator.M.jacobian.columns_of(operator.unknowns.algebraic_layout).blocks
        upper = operator.condensation.jacobians[operator.G].blocks
        coupled = [(row, column) for row, column in lower if (column, row) in upper]
        for name in dict.fromkeys(row if self._transient else column for row, column in coupled):
            if not self._transient:
                if self._derive:
                    others = [row for row, column in coupled if column == name]
                    terms[name, name] = _Undrained(operator, matrix, name, others, self._weight)
            elif self._derive or operator.unknowns.splits[name].real_fields:
                stated = None if self._derive else terms.get((name, name))
                terms[name, name] = _FixedStress(operator, matrix, name, stated)
        return terms


def _stated_terms(operator: Operator, transient: bool, weight: Any) -> list[Term] | None:
    system = operator.system
    layout = operator.unknowns.content_layout if transient else operator.unknowns.algebraic_layout
    if isinstance(weight, ufl.Form):
        spaces = [[each.collapse() for each in argument.function_space()] for argument in weight.arguments()]
        for candidate in (layout, operator.unknowns):
            if spaces == [candidate.spaces] * 2:
                indices = [field.index for field in candidate.fields]
                terms = field_terms(weight, _LABEL)
                return [replace(term, block=tuple(indices[i] for i in term.block)) for term in terms]
        raise ValueError(f"a form given as biot_stabilization must be bilinear on the {', '.join(layout.at)} space")
    if weight is None and system.stabilization is not None:
        return [term for term in system.stabilization if transient or term.block[0] in layout.position] or None
    if transient and weight is not None:
        # Heat and solutes have other units than the pressures that the weight is meant for.
        pressures = [split for split in system.splits if split.is_transient and split.has_energy]
        pressures = [split for split in pressures if not split.is_local]
        return _weighted_mass(Layout(pressures, layout.comm) if pressures else layout, weight)
    own = system.physics.stabilization(transient, weight)
    return list(Terms(own).renumbered(system.indices)) if own and system.indices else own  # type: ignore[arg-type]


def _weighted_mass(layout: Layout, weight: Any) -> list[Term]:
    """∫ weight·p·q for each field, or for each pair of scalar fields if the weight is a matrix."""
    fields = [field for field in layout.fields if not (field.is_on_facets or field.is_multiplier or field.is_tied)]
    weight = as_field(_LABEL, weight, None)
    if not weight.ufl_shape:
        products = {
            (each, each): weight * fd.inner(fd.TrialFunction(each.space), fd.TestFunction(each.space))
            for each in fields
        }
    else:
        components = [(field, at) for field in fields for at in np.ndindex(field.space.value_shape)]
        weight = as_field(_LABEL, weight, (len(components),) * 2)
        products = {}
        for i, (row, at_row) in enumerate(components):
            for j, (column, at_column) in enumerate(components):
                product = (
                    weight[i, j] * fd.TrialFunction(column.space)[at_column] * fd.TestFunction(row.space)[at_row]
                )
                products[row, column] = products.get((row, column), 0) + product
    return [
        replace(term, block=(row.index, column.index))
        for (row, column), product in products.items()
        for term in field_terms(product * fd.dx, _LABEL)
    ]


def _mass(layout: Layout) -> Rows:
    return Assembler().rows(_weighted_mass(layout, 1), layout, layout)


class _FixedStress:
    """L for one transient split."""

    def __init__(self, operator: Operator, matrix: StepMatrix, name: str, stated: Summand | None) -> None:
        self._operator = operator
        self._matrix = matrix
        self._name = name
        self._stated = stated
        self._layout = operator.unknowns.splits[name]
        self._where = operator.unknowns.content_layout.at[name]
        #: The last derived term, with the version of the materials and the compliance that it was derived for.
        self._kept: tuple[Rows, int, np.ndarray] | None = None

    @property
    def version(self) -> object:
        return self._matrix.coupling_version, self._stated and self._stated.version

    def rows(self) -> Rows:
        term = self._stated.rows() if self._stated else self._kept_or_derived()
        return self._with_exact_numbers(term) if self._layout.real_fields else term

    def _with_exact_numbers(self, term: Rows) -> Rows:
        """No local bound knows how a whole cavity yields. So its rows and columns are those of D A⁻¹ Dᵀ itself."""
        layout = self._layout
        response = compliance(self._operator, self._matrix.algebraic_inverse(), self._name)
        indices = np.array(
            [layout.number_index(field.index) for field in layout.real_fields], dtype=term.indices.dtype
        )
        numbers = layout.marks(layout.real_fields)
        columns = np.array([response(layout.marks([field]).astype(float)) for field in layout.real_fields])
        columns[:, numbers] /= 2  # these entries are in the transpose too
        pointers = len(indices) * np.arange(layout.size + 1, dtype=term.indptr.dtype)
        half = Rows((columns.T.ravel(), np.tile(indices, layout.size), pointers), term.shape)
        rest = select(term, np.repeat(~numbers, np.diff(term.indptr)) & ~np.isin(term.indices, indices))
        return add(rest, half, Block(layout, layout).fill(half).transposed_rows())

    def _kept_or_derived(self) -> Rows:
        materials = self._operator.material_version
        now = self._matrix.weights.compliance[self._where]
        if self._kept:
            term, then_materials, then = self._kept
            drifted = on_any_rank(self._layout.comm, (abs(now - then) > _DRIFT * then).any())
            if then_materials == materials and not drifted:
                return term
        self._kept = self._derived(), materials, now
        return self._kept[0]

    def _derived(self) -> Rows:
        """A share of a bound on D A⁻¹ Dᵀ. Both candidates give it their pattern, since the choice may change."""
        operator = self._operator
        layout = self._layout
        mass = _mass(layout)
        # A row may be written with either sign.
        own = (operator.M.jacobian.diagonal() + self._matrix.h * operator.F.jacobian.diagonal())[self._where]
        sign = -1 if (layout.sums(own) < 0).all() else 1
        bound = compliance_by_cell(operator, self._name)
        if bound is not None:
            diagonal = sign * bound.diagonal(layout.start)
            sharp = (abs(diagonal) <= _SHARP * self._matrix.weights.capacity[self._where]).all()
            if not on_any_rank(layout.comm, not sharp):
                negative = on_any_rank(layout.comm, (diagonal < 0).any())
                return add((self._share_of_negative() if negative else self._share()) * bound, 0 * mass)
            mass = add(mass, with_values(bound, np.zeros(bound.nnz)))
        return sign * self._share() * self._compliance_by_eigenvalue(mass, sign)

    def _share(self) -> float:
        """Splits that load the same solid add up. So each takes more, as far as the others store by way of it."""
        layout = self._operator.unknowns.content_layout
        weights = self._matrix.weights
        through_solid = layout.sums(weights.compliance) * reciprocal(layout.sums(weights.capacity))
        others = [
            max(through_solid[layout.position[index]] for index in self._operator.unknowns.splits[name].position)
            for name in layout.at
            if name != self._name
        ]
        return stabilization_share(bool(self._layout.real_fields)) * (1 + sum(others))

    def _share_of_negative(self) -> float:
        """A saddle point, whose C overrates the capacity, takes all of a negative bound. Others take none."""
        operator = self._operator
        upper = [block for (_, column), block in operator.G.jacobian.blocks.items() if column == self._name]
        symmetric = all(isinstance(block, NegativeTranspose) for block in upper)
        return 1.0 if symmetric or operator.unknowns.algebraic_layout.multipliers else 0.0

    def _compliance_by_eigenvalue(self, mass: Rows, sign: int) -> Rows:
        """The mass matrix, weighted evenly or like the diagonal of D A⁻¹ Dᵀ, whichever bounds that more tightly."""
        layout = self._layout
        constraints = self._operator.split_constraints[self._name]
        response = compliance(self._operator, self._matrix.algebraic_inverse(), self._name)
        local = self._matrix.weights.compliance[self._where] * reciprocal(mass.diagonal(layout.start))
        local[layout.marks(layout.real_fields)] = 0
        candidates = []
        for weights in (layout.spread(layout.means(local)), local):
            weighted = Block(layout, layout).fill(mass).scale(np.sqrt(weights), np.sqrt(weights)).rows()
            metric = add(constraints.eliminated(weighted), diagonal_rows((weights == 0).astype(float), layout))
            support = (weights > 0) & ~constraints.fixed
            factor = max(
                largest_eigenvalue(lambda p: sign * response(p), Block(layout, layout).fill(metric), support), 0
            )
            candidates.append((factor * layout.sums(weights * reciprocal(local)).sum(), factor * weighted))
        return min(candidates, key=lambda candidate: candidate[0])[1]


class _Undrained:
    """Dᵀ W D for one algebraic split. The diagonal W bounds C⁻¹, or is the user's L over the mass."""

    def __init__(self, operator: Operator, matrix: StepMatrix, name: str, others: list[str], weight: Any) -> None:
        self._operator = operator
        self._matrix = matrix
        self._name = name
        self._others = others
        self._weight = weight

    @property
    def version(self) -> object:
        return self._matrix.coupling_version

    def rows(self) -> Rows:
        return add(*map(self._through, self._others))

    def _through(self, other: str) -> Rows:
        operator = self._operator
        constraints = operator.split_constraints[other]
        layout = constraints.layout
        stored = operator.M.jacobian.blocks.get((other, other))
        storage = _mass(layout) if self._weight is not None else stored.rows() if stored else 0 * _mass(layout)
        weight = Block(layout, layout).fill(constraints.eliminated(storage))
        diagonal = weight.diagonal()
        if on_any_rank(layout.comm, not (diagonal > 0).all()):
            raise ValueError("the undrained split needs storage (the form c) everywhere, or -biot_stabilization")
        free = ~constraints.fixed
        factor = largest_eigenvalue(lambda p: diagonal * p, weight, free) if self._weight is None else self._weight
        lower = operator.M.jacobian.blocks[other, self._name]
        weighted = Block(layout, lower.column_layout).fill(lower.rows())
        weighted.scale(-float(factor) * free * reciprocal(diagonal), np.ones(lower.column_layout.size))
        upper = Block(lower.column_layout, layout).fill(operator.G.jacobian.blocks[self._name, other].rows())
        return local_rows(upper.mat.matMult(weighted.mat))
