"""The algebraic rows by themselves: solving them for given transient fields, outside the time steps."""

import dataclasses

import firedrake as fd
import numpy as np

from biotfd.fem.assembly import assembled
from biotfd.fem.constraints import Constraints
from biotfd.fem.layout import Layout, Unknowns
from biotfd.fem.matrices import Block
from biotfd.fem.operator import Operator
from biotfd.solver.algebraic import AlgebraicBlock
from biotfd.system.residual import StepResidual
from biotfd.system.system import System
from biotfd.system.terms import Terms


def algebraic_block(operator: Operator, *, transposed: bool = False) -> AlgebraicBlock:
    """The Jacobian of all algebraic rows by all algebraic fields, ready to be inverted."""
    layout = operator.unknowns.algebraic_layout
    name, *others = layout.at
    jacobian = operator.G.jacobian
    stiffness = Block(layout, layout).fill(jacobian.square_rows()) if others else jacobian.blocks[name, name]
    if transposed:
        stiffness = Block(layout, layout).fill(stiffness.transposed_rows())
    return AlgebraicBlock(Constraints(operator.system, layout), operator.system.floating).assign(stiffness)  # type: ignore[arg-type]


def equilibrium_operator(system: System) -> Operator:
    """An operator that assembles the algebraic rows alone, at the present time."""
    rows = Unknowns(system).algebraic_layout.position
    operator = Operator(StepResidual(dataclasses.replace(system, M=Terms(), F=system.F.in_rows(rows))))
    operator.update(float(system.time))
    return operator


def solve_equilibrium(operator: Operator, state: fd.Function, *, homogeneous: bool = False) -> None:
    """Set the algebraic fields of a state, whose rows must be linear. `homogeneous` takes zero boundary values."""
    system = operator.system
    unknowns = operator.unknowns
    block = algebraic_block(operator)
    lifted = unknowns.padded(unknowns.gather(state)[unknowns.transient])
    force = operator.G.linear @ lifted
    loads = operator.G.loads
    block.motions.refuse_unbalanced(-loads.vector - force, loads.sizes + abs(force), float(system.time))
    if not homogeneous:
        lifted[unknowns.algebraic] = operator.boundary_values.imposed_on(lifted)[unknowns.algebraic]
    free = block.inverse()(-operator.G.value(lifted))
    unknowns.algebraic_layout.scatter(block.motions.removed_from(lifted[unknowns.algebraic]) + free, state)


def imbalance(system: System, terms: Terms, layout: Layout, state: fd.Function) -> fd.Cofunction:
    """Minus some terms of F at a state, in the rows of a layout. It assembles no matrix, and sets the iterate."""
    for field, part in zip(system.iterate.fields, state.dat, strict=True):
        part.copy(field.dat)
    vector: np.ndarray = assembled(list(terms.in_rows(layout.position)), layout, system.mesh)
    return layout.scatter(-vector, fd.Cofunction(system.space.dual()))
