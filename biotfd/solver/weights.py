"""What each unknown weighs in the energy, from the diagonals of the matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from biotfd.fem.matrices import local_rows
from biotfd.fem.operator import Operators
from biotfd.fem.sparsity import reciprocal, with_values
from biotfd.solver.modes import free_modes, low_energy_modes


@dataclass(frozen=True)
class Weights:
    #: The diagonal of A.
    stiffness: np.ndarray
    #: Roughly that of D A⁻¹ Dᵀ.
    compliance: np.ndarray
    #: With that of C added: the fluid that a unit of pressure stores.
    capacity: np.ndarray
    #: That of B.
    conductance: np.ndarray
    #: The powers of ten that occur as conductance over capacity.
    rates: np.ndarray
    #: Marks the facets between cells without mobility, which have no equation.
    idle: np.ndarray

    @classmethod
    def of(cls, operators: Operators, same_solid: "Weights | None" = None) -> "Weights":
        stiffness, compliance = (
            (same_solid.stiffness, same_solid.compliance) if same_solid else _of_solid(operators)
        )
        capacity = operators.on_p.summed(abs(operators.C.diagonal()) + compliance)
        conductance = operators.on_p.summed(abs(operators.B.diagonal()))
        rates = decades(operators.unknowns.comm, (conductance * reciprocal(capacity))[~operators.on_p.fixed])
        idle = operators.unknowns.flow.on_facets() & (conductance == 0) & ~operators.on_p.fixed
        return cls(stiffness, compliance, capacity, conductance, rates, idle)


def decades(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The powers of ten that occur among the positive values of all ranks."""
    return 10 ** np.unique(np.concatenate(comm.allgather(np.unique(np.floor(np.log10(values[values > 0]))))))


def _of_solid(operators: Operators) -> tuple[np.ndarray, np.ndarray]:
    stiffness = abs(operators.A.diagonal())
    coupling = operators.D.mat.copy()
    coupling.diagonalScale(None, operators.unknowns.mechanics.vec(np.sqrt(reciprocal(stiffness))))
    rows = local_rows(coupling)
    return stiffness, with_values(rows, rows.data**2).sum(axis=1)


def refuse_undetermined_pressure(operators: Operators, weights: Weights, names: Sequence[str]) -> None:
    flow = operators.unknowns.flow
    on_p = operators.on_p
    # A step at which storage and conduction weigh alike, so that the round-off of neither hides the other.
    times = flow.means(weights.capacity) * reciprocal(flow.means(weights.conductance))
    h = min(times[times > 0], default=1.0)
    scale = on_p.scale_for(weights.capacity + h * weights.conductance)
    flexibility = operators.on_u.restrict(reciprocal(weights.stiffness))

    def energy(mode: np.ndarray) -> np.ndarray:
        p = on_p.distribute(scale * mode)
        yielding = operators.on_u.distribute(flexibility * operators.on_u.restrict(operators.D.transposed_times(p)))
        return scale * on_p.restrict(operators.C @ p + h * (operators.B @ p) + operators.D @ yielding)

    modes = low_energy_modes(flow) * ~(on_p.fixed | weights.idle)
    if len(free := free_modes(flow, modes, energy, joined=on_p.has_ties)):
        field = int(flow.sums(free[0] ** 2 * ~flow.on_facets()).argmax())
        raise ValueError(
            f"the pressure {names[field]!r} is undetermined up to a constant: nothing stores its fluid and no "
            "boundary sets its level. Give it storage, a Pressure (DirichletBC) or a Robin condition"
        )
