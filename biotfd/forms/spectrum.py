"""How strongly mechanics acts back on flow: eigenvalues of D A⁻¹ Dᵀ."""

from collections.abc import Callable

import numpy as np

from biotfd.forms.elliptic import inverse
from biotfd.forms.matrices import Block, iterative_options
from biotfd.forms.system import CoupledSystem
from biotfd.parallel import global_sum

Operator = Callable[[np.ndarray], np.ndarray]


def compliance(system: CoupledSystem) -> Operator:
    """p ↦ D A⁻¹ Dᵀ p, the fluid that the solid takes up when the pressure rises by p."""
    solve = system.elliptic.inverse()
    return lambda p: -(system.D @ solve(system.minus_Dt @ p))


def largest_eigenvalue(
    system: CoupledSystem, operator: Operator, weight: Block, support: np.ndarray, steps: int = 30
) -> float:
    """The largest λ in operator(p) = λ·weight·p on the given pressure unknowns, by the Lanczos method.

    `weight` is a mass-like matrix that does not couple `support` to other unknowns.
    """
    solve = inverse(weight, system.flow, iterative_options(True, "jacobi", 1e-13))
    new = np.random.default_rng(system.comm.rank).standard_normal(system.flow.size) * support
    basis: list[np.ndarray] = []
    images: list[np.ndarray] = []
    for _ in range(steps):
        before = global_sum(system.comm, new @ (weight @ new))
        for _ in range(2 if basis else 0):
            new = new - global_sum(system.comm, np.array(basis) @ (weight @ new)) @ np.array(basis)
        after = global_sum(system.comm, new @ (weight @ new))
        if not after > 1e-20 * before:
            break
        basis.append(new / np.sqrt(after))
        images.append(operator(basis[-1]) * support)
        new = solve(images[-1]) * support
    if not basis:
        return 0.0
    projected = global_sum(system.comm, np.array(basis) @ np.array(images).T)
    return float(np.linalg.eigvalsh((projected + projected.T) / 2)[-1])
