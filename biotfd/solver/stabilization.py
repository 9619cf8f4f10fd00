"""The term that a splitting adds to one diagonal block: given, known to the model, or derived from the forms."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock

from biotfd.facets import is_on_facets
from biotfd.fem.assembly import Assembler, FormMatrix
from biotfd.fem.matrices import Block, local_rows
from biotfd.fem.operator import Operators
from biotfd.fem.sparsity import Parts, Rows, add, diagonal_rows, join, reciprocal, select, with_values
from biotfd.parallel import on_any_rank
from biotfd.solver.spectrum import compliance, largest_eigenvalue
from biotfd.solver.step_matrix import StepMatrix
from biotfd.spaces import parts
from biotfd.system.definition import Forms, stabilization_share
from biotfd.system.expressions import as_field, field_terms

# A cell's bound is a few times the estimate from the diagonals. Far above that, it only shows a free rigid motion.
_SHARP = 200


class Stabilization:
    def __init__(self, operators: Operators, split: str, weight: Any) -> None:
        self._operators = operators
        self._split = split
        self._weight = weight
        layout = getattr(operators.unknowns, split)
        self._real = [field for field, real in enumerate(operators.unknowns.flow.real) if real]
        if self._real and split == "mechanics":
            raise ValueError(
                "the undrained split cannot be combined with a Compartment or a Real pressure; use fixed_stress"
            )
        form = _stated_form(operators.forms, split, weight)
        self._stated = form and operators.include(FormMatrix("biot_stabilization", form, layout, layout))

    @property
    def version(self) -> tuple[int, ...]:
        operators = self._operators
        derived = [operators.A, operators.C, operators.D] if self._real or not self._stated else []
        return tuple(source.version for source in [self._stated, *derived] if source)

    def rows(self, matrix: StepMatrix) -> Rows:
        if self._stated:
            term = self._stated.rows()
        else:
            term = self._fixed_stress(matrix) if self._split == "flow" else self._undrained()
        return self._with_exact_real_part(term, matrix) if self._real else term

    def _with_exact_real_part(self, term: Rows, matrix: StepMatrix) -> Rows:
        """No local bound knows how a whole cavity yields. So its rows and columns are those of D A⁻¹ Dᵀ itself."""
        flow = self._operators.unknowns.flow
        response = compliance(self._operators, matrix.A)
        indices = np.array([flow.real_index(field) for field in self._real], dtype=term.indices.dtype)
        real = flow.spread(np.array(flow.real)) > 0
        columns = np.array([response(flow.spread(unit)) for unit in np.eye(len(flow.fields))[self._real]])
        pointers = len(indices) * np.arange(flow.size + 1, dtype=term.indptr.dtype)
        half = Rows(((columns / (1 + real)).T.ravel(), np.tile(indices, flow.size), pointers), term.shape)
        rest = select(term, np.repeat(~real, np.diff(term.indptr)) & ~np.isin(term.indices, indices))
        return add(rest, half, Block(flow, flow).fill(half).transposed_rows())

    def _mass(self) -> Rows:
        flow = self._operators.unknowns.flow
        return Assembler().rows(field_terms(_weighted_mass(self._operators.forms, 1)), flow, flow)

    def _fixed_stress(self, matrix: StepMatrix) -> Rows:
        """A share of a bound on D A⁻¹ Dᵀ. Both candidates give it their pattern, since the choice may change."""
        flow = self._operators.unknowns.flow
        mass = self._mass()
        share = stabilization_share(bool(self._real))
        bound = _compliance_by_cell(self._operators)
        if bound is not None:
            diagonal = bound.diagonal(flow.start)
            if not on_any_rank(flow.comm, not (abs(diagonal) <= _SHARP * matrix.weights.capacity).all()):
                # For a saddle point the bound is negative: it takes back what c holds too much.
                return add((1 if on_any_rank(flow.comm, (diagonal < 0).any()) else share) * bound, 0 * mass)
            mass = add(mass, with_values(bound, np.zeros(bound.nnz)))
        return share * self._compliance_by_eigenvalue(mass, matrix)

    def _compliance_by_eigenvalue(self, mass: Rows, matrix: StepMatrix) -> Rows:
        """The mass matrix, weighted evenly or like the diagonal of D A⁻¹ Dᵀ, whichever bounds that more tightly."""
        operators = self._operators
        flow = self._operators.unknowns.flow
        operator = compliance(operators, matrix.A)
        local = matrix.weights.compliance / mass.diagonal(flow.start)
        local[flow.spread(np.array(flow.real)) > 0] = 0
        candidates = []
        for weights in (flow.spread(flow.means(local)), local):
            weighted = Block(flow, flow).fill(mass).scale(np.sqrt(weights), np.sqrt(weights)).rows()
            metric = add(operators.on_p.eliminated(weighted), diagonal_rows((weights == 0) * 1.0, flow))
            support = (weights > 0) & ~operators.on_p.fixed
            factor = max(largest_eigenvalue(operator, Block(flow, flow).fill(metric), support), 0)
            candidates.append((factor * flow.sums(weights * reciprocal(local)).sum(), factor * weighted))
        return min(candidates, key=lambda candidate: candidate[0])[1]

    def _undrained(self) -> Rows:
        """Dᵀ W D with a diagonal W that bounds C⁻¹, or that is L over the diagonal of the mass matrix."""
        operators = self._operators
        flow = self._operators.unknowns.flow
        free = ~self._operators.on_p.fixed
        storage = operators.C.rows() if self._weight is None else self._mass()
        weight = Block(flow, flow).fill(operators.on_p.eliminated(storage))
        diagonal = weight.diagonal()
        if on_any_rank(flow.comm, not (diagonal > 0).all()):
            raise ValueError("the undrained split needs storage (the form c) everywhere, or -biot_stabilization")
        factor = largest_eigenvalue(lambda p: diagonal * p, weight, free) if self._weight is None else self._weight
        weighted = operators.D.mat.copy()
        weighted.diagonalScale(flow.vec(float(factor) * free * reciprocal(diagonal)), None)
        return local_rows(operators.D.mat.transposeMatMult(weighted))


def _stated_form(forms: Forms, split: str, weight: Any) -> ufl.Form | None:
    if isinstance(weight, ufl.Form):
        if weight.arguments() != (forms.c if split == "flow" else forms.a).arguments():
            raise ValueError(f"a form given as biot_stabilization must be bilinear on the {split} space")
        return weight
    if split == "mechanics":
        return forms.physics.undrained(weight)
    return forms.physics.fixed_stress() if weight is None else _weighted_mass(forms, weight)


def _weighted_mass(forms: Forms, weight: Any) -> ufl.Form:
    q, p = forms.c.arguments()
    weight = as_field("biot_stabilization", weight, None)
    pairs = [pair for *pair, space in zip(parts(p), parts(q), forms.Q, strict=True) if not is_on_facets(space)]
    if weight.ufl_shape == ():
        return weight * sum(fd.inner(trial, test) for trial, test in pairs) * fd.dx
    if len(pairs) < len(forms.Q):
        p, q = map(fd.as_vector, zip(*pairs, strict=True))
    return fd.inner(as_field("biot_stabilization", weight, p.ufl_shape * 2) * p, q) * fd.dx


def _compliance_by_cell(operators: Operators) -> Rows | None:
    """Σ D_K A_K⁻¹ D_Kᵀ over the cells K, if the forms allow it.

    A cell cut free yields more than one in the body, so this bounds D A⁻¹ Dᵀ. It follows every weight and
    contrast, and for Biot's forms it is the classical α² / (λ + 2μ/d).
    """
    forms = operators.forms
    flow = operators.unknowns.flow
    in_cells = ufl.Form(forms.a.integrals_by_type("cell"))
    kinds = {integral.integral_type() for integral in forms.a.integrals()}
    if in_cells.empty() or any("interior" in kind for kind in kinds) or any(operators.unknowns.mechanics.real):
        return None
    every_u = tuple(range(len(forms.V)))
    fields = [field for field, real in enumerate(flow.real) if not real]
    couplings = {field: ExtractSubBlock().split(forms.d, ((field,), every_u)) for field in fields}
    couplings = {field: form for field, form in couplings.items() if isinstance(form, ufl.Form)}
    if any(each.integral_type() != "cell" for form in couplings.values() for each in form.integrals()):
        return None
    stiffness = fd.Tensor(in_cells)
    stiffness += 1e-8 * fd.DiagonalTensor(stiffness)  # for the rigid motions of the cell
    tensors = {field: fd.Tensor(form) for field, form in couplings.items()}
    # Slate's solve gives wrong numbers for several right sides. The inverse is right, but not quite symmetric.
    blocks: Parts = {
        (i, j): local_rows(fd.assemble(left * stiffness.inv * right.T, mat_type="aij").petscmat)
        for i, left in tensors.items()
        for j, right in tensors.items()
    }
    bound = Block(flow, flow).fill(join(blocks, flow, flow))
    return add(bound.rows(), bound.transposed_rows()) / 2
