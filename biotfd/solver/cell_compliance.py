"""A bound on D A⁻¹ Dᵀ from the cells, each by itself."""

import firedrake as fd
import ufl

from biotfd.fem.matrices import Block, NegativeTranspose, local_rows
from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import Parts, Rows, add, join
from biotfd.spaces import parts
from biotfd.system.terms import Term, as_form

# The share of its diagonal that is added to a cell's stiffness, to hold its rigid motions.
_REGULARIZATION = 1e-8


def compliance_by_cell(operator: Operator, split: str) -> Rows | None:
    """Σ D_K A_K⁻¹ D_Kᵀ over the cells K, for a transient split; or None if the forms do not allow it.

    A cell cut free yields more than one in the body, so this bounds D A⁻¹ Dᵀ. It follows every weight and
    contrast, and for Biot's forms it is the classical α² / (λ + 2μ/d). In general, Dᵀ is minus the upper block.
    """
    solid = operator.unknowns.algebraic_layout
    layout = operator.unknowns.splits[split]
    # A cell under stress may buckle once it is cut free.
    if solid.real_fields or any(column in solid.at for _, column in operator.G.tangents):
        return None
    space = fd.MixedFunctionSpace(solid.spaces) if len(solid.spaces) > 1 else solid.spaces[0]
    tests, trials = (
        dict(zip(solid.position, parts(kind(space)), strict=True)) for kind in (fd.TestFunction, fd.TrialFunction)
    )
    algebraic = operator.G.terms.jacobian
    stiffness = as_form([term for term in algebraic if term.block[1] in solid.position], tests, trials)
    lower: dict[int, ufl.Form] = {}
    upper: dict[int, ufl.Form] = {}
    for field in layout.fields:
        if not field.is_real:
            own: list[Term] = [term for term in operator.M.terms.jacobian if term.block[0] == field.index]
            test = {field.index: fd.TestFunction(field.space)}
            lower[field.index] = as_form([term for term in own if term.block[1] in solid.position], test, trials)
            upper[field.index] = as_form([term for term in algebraic if term.block[1] == field.index], tests)
    in_cells = ufl.Form(stiffness.integrals_by_type("cell"))
    if in_cells.empty() or any("interior" in each.integral_type() for each in stiffness.integrals()):
        return None
    if any(
        each.integral_type() != "cell" for form in [*lower.values(), *upper.values()] for each in form.integrals()
    ):
        return None
    tensor = fd.Tensor(in_cells)
    tensor += _REGULARIZATION * fd.DiagonalTensor(tensor)
    # Slate's solve gives wrong numbers for several right sides. The inverse is right, but not quite symmetric.
    blocks: Parts = {
        (i, j): -local_rows(fd.assemble(fd.Tensor(left) * tensor.inv * fd.Tensor(right), mat_type="aij").petscmat)
        for i, left in lower.items()
        for j, right in upper.items()
        if not (left.empty() or right.empty())
    }
    bound = Block(layout, layout).fill(join(blocks, layout, layout))
    mirrored = all(
        isinstance(block, NegativeTranspose)
        for pair, block in operator.G.jacobian.blocks.items()
        if pair[1] == split
    )
    if mirrored or len(layout.fields) == 1:
        return add(bound.rows(), bound.transposed_rows()) / 2
    return bound.rows()
