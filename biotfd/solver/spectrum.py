"""How strongly mechanics acts back on flow: eigenvalues of D A⁻¹ Dᵀ."""

import numpy as np

from biotfd.fem.matrices import Block
from biotfd.fem.operator import Operator
from biotfd.parallel import global_sum
from biotfd.solver.blocks.options import LinearMap, inverse, iterative_options


def compliance(operator: Operator, inverse_stiffness: LinearMap, split: str) -> LinearMap:
    """p ↦ D A⁻¹ Dᵀ p on a transient split: the fluid that the solid takes up when the pressure rises by p."""
    unknowns = operator.unknowns
    lower = operator.M.jacobian.columns_of(unknowns.algebraic_layout)

    def response(p: np.ndarray) -> np.ndarray:
        state = np.zeros(unknowns.size)
        state[unknowns.at[split]] = p
        state[unknowns.algebraic] = inverse_stiffness(-(operator.G.jacobian @ state))
        return (lower @ state)[unknowns.content_layout.at[split]]

    return response


def largest_eigenvalue(operator: LinearMap, weight: Block, support: np.ndarray, steps: int = 30) -> float:
    """The largest λ in operator(p) = λ·weight·p on the given pressure unknowns, by the Lanczos method.

    `weight` is a mass-like matrix that does not couple `support` to other unknowns.
    """
    comm = weight.row_layout.comm
    solve = inverse(weight, iterative_options(True, "jacobi", 1e-13) | {"ksp_atol": 0})
    new = np.random.default_rng(comm.rank).standard_normal(len(support)) * support / np.sqrt(weight.diagonal())
    basis: list[np.ndarray] = []
    images: list[np.ndarray] = []
    for _ in range(steps):
        before = global_sum(comm, new @ (weight @ new))
        for _ in range(2 if basis else 0):
            new = new - global_sum(comm, np.array(basis) @ (weight @ new)) @ np.array(basis)
        after = global_sum(comm, new @ (weight @ new))
        if not after > 1e-20 * before:
            break
        basis.append(new / np.sqrt(after))
        images.append(operator(basis[-1]) * support)
        new = solve(images[-1]) * support
    if not basis:
        return 0.0
    projected = global_sum(comm, np.array(basis) @ np.array(images).T)
    return float(np.linalg.eigvalsh((projected + projected.T) / 2)[-1])
