"""What each unknown weighs in the energy, from the diagonals of the Jacobian.

The words are those of poroelasticity, where M = D u + C p, F = B p - g and G = A u - Dᵀ p - f.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from biotfd.fem.matrices import NegativeTranspose, weighted_squares
from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import reciprocal
from biotfd.solver.modes import OTHER_GUESS, free_modes, low_energy_modes


@dataclass(frozen=True)
class Weights:
    """Diagonals without their signs. The first is over the algebraic unknowns, the others over the transient."""

    #: The diagonal of A.
    stiffness: np.ndarray
    #: Roughly the diagonal of D A⁻¹ Dᵀ: the content that a unit of a field stores by way of the algebraic ones.
    compliance: np.ndarray
    #: The compliance plus the diagonal of C: all the content that a unit stores.
    capacity: np.ndarray
    #: The diagonal of B, which is the Darcy matrix.
    conductance: np.ndarray
    #: The powers of ten that occur as conductance over capacity.
    rates: np.ndarray
    #: Marks the facets between cells without mobility, which have no equation.
    idle: np.ndarray

    @classmethod
    def of(cls, operator: Operator, same_coupling: "Weights | None" = None) -> "Weights":
        """Earlier weights may be given if neither A nor D has changed since."""
        stiffness = same_coupling.stiffness if same_coupling else abs(operator.G.jacobian.diagonal())
        compliance = same_coupling.compliance if same_coupling else _compliance(operator, stiffness)
        constraints = operator.content_constraints
        layout = constraints.layout
        capacity = constraints.summed(abs(operator.M.jacobian.diagonal()) + compliance)
        conductance = constraints.summed(abs(operator.F.jacobian.diagonal()))
        rates = decades(layout.comm, (conductance * reciprocal(capacity))[~constraints.fixed])
        idle = layout.marks(layout.facet_fields) & (conductance == 0) & ~constraints.fixed
        return cls(stiffness, compliance, capacity, conductance, rates, idle)


def decades(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The powers of ten that occur among the positive values of all ranks."""
    return 10 ** np.unique(np.concatenate(comm.allgather(np.unique(np.floor(np.log10(values[values > 0]))))))


def _compliance(operator: Operator, stiffness: np.ndarray) -> np.ndarray:
    """Σ_k D_ik² / A_kk. If the upper block is not -Dᵀ, the geometric mean of that sum for both."""
    unknowns = operator.unknowns
    result = np.zeros(unknowns.content_layout.size)
    for (row, column), lower in operator.M.jacobian.columns_of(unknowns.algebraic_layout).blocks.items():
        if row != unknowns.local_split and (upper := operator.G.jacobian.blocks.get((column, row))):
            flexibility = reciprocal(stiffness[unknowns.at[column]])
            squares = weighted_squares(lower, flexibility)
            if not isinstance(upper, NegativeTranspose):
                squares = np.sqrt(squares * weighted_squares(NegativeTranspose(upper), flexibility))
            result[unknowns.content_layout.at[row]] += squares
    return result


def refuse_undetermined_level(operator: Operator, weights: Weights, scale: np.ndarray, h: float) -> None:
    """Raise if a constant can be added to a transient field without any row noticing.

    `scale` is that of the transient unknowns for the step h.
    """
    unknowns = operator.unknowns
    layout = unknowns.content_layout
    constraints = operator.content_constraints
    everywhere = operator.constraints
    flexibility = everywhere.restrict(np.concatenate([reciprocal(weights.stiffness), np.zeros(layout.size)]))

    def image(mode: np.ndarray) -> np.ndarray:
        """The Schur complement times the mode, with the diagonal of A for A."""
        state = unknowns.padded(constraints.distribute(scale * mode))
        force = np.concatenate([operator.G.jacobian @ state, np.zeros(layout.size)])
        state -= everywhere.distribute(flexibility * everywhere.restrict(force))
        return scale * constraints.restrict(operator.M.jacobian @ state + h * (operator.F.jacobian @ state))

    modes = low_energy_modes(layout) * ~(constraints.fixed | weights.idle)
    if not len(free := free_modes(layout, modes, image, joined=constraints.has_ties)):
        return
    field = layout.fields[int(layout.sums(free[0] ** 2 * ~layout.marks(layout.facet_fields)).argmax())]
    if operator.system.has_energy:
        raise ValueError(
            f"the pressure {field.name!r} is undetermined up to a constant: nothing stores its fluid and no "
            "boundary sets its level. Give it storage, a Pressure (DirichletBC) or a Robin condition"
        )
    split = next(name for name, each in unknowns.splits.items() if field.index in each.position)
    raise ValueError(
        f"the block of the split {split!r} is singular: the field {field.name!r} is undetermined up to a constant. "
        "Set its level with a boundary condition, or with a multiplier in a Real space"
        + (OTHER_GUESS if operator.system.nonlinear else "")
    )
