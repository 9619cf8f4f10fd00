"""The paper's analysis, as tools."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from biotfd.adjoint.annotation import paused
from biotfd.fem.matrices import Block
from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import add, diagonal_rows
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.solver.equilibrium import algebraic_block
from biotfd.solver.spectrum import compliance, largest_eigenvalue
from biotfd.system import clock
from biotfd.system.residual import StepResidual
from biotfd.system.stages import stage_of

__all__ = ["contraction_bound", "convergence_rates", "coupling_strength", "predicted_sweeps"]


@paused()
def coupling_strength(problem: EllipticParabolicProblem) -> float:
    """The coupling strength ω = C_d² / (c_a c_c), with u and p measured in the norms of the forms a and c.

    That is the largest eigenvalue of C⁻¹ D A⁻¹ Dᵀ, found by 30 Lanczos steps. It is at most
    Σ α² / (s (λ + 2μ/d)), and infinite where the storage s vanishes.

    Args:
        problem: The problem, with its materials and its state at the present time. A solid that creeps counts as
            relaxed, and wells are left out.
    """
    if not isinstance(problem, EllipticParabolicProblem):
        raise TypeError(
            f"the coupling strength needs a BiotProblem or an EllipticParabolicProblem, not {problem!r}"
        )
    system = problem.system()
    system = stage_of(system, [split for split in system.splits if split.has_energy and not split.is_local])
    operator = Operator(StepResidual(dataclasses.replace(system, F=system.F.without("b").without("g"))))
    flow = operator.unknowns.content_layout
    constraints = operator.content_constraints
    if len(operator.unknowns.algebraic_layout.fields) > 1:
        raise ValueError("the coupling strength needs an elliptic form a; use formulation='standard' to compute it")
    with clock.borrowed(problem.time):
        operator.update(float(problem.time))
        fields = [problem.solution.subfunctions[index] for index in system.indices]
        operator.linearize(operator.unknowns.gather(fields))
    left_out = flow.marks([field for field in flow.fields if field.is_on_facets or field.is_tied])
    rows = constraints.eliminated(operator.M.jacobian.square_rows())
    storage = Block(flow, flow).fill(add(rows, diagonal_rows(left_out.astype(float), flow)))
    response = compliance(operator, algebraic_block(operator).inverse(), "flow")
    if not storage.mat.getDiagonal().min()[1] > 0:
        return math.inf
    return largest_eigenvalue(response, storage, ~constraints.fixed & ~left_out)


def contraction_bound(stabilization: float, storage: float) -> float:
    """The paper's bound γ = √(L / (L + 2 c_c)) on the contraction, valid for L ≥ α² / (λ + 2μ/d).

    Args:
        stabilization: The fixed-stress coefficient L.
        storage: The storage, which the paper calls c_c.
    """
    return math.sqrt(stabilization / (stabilization + 2 * storage))


def predicted_sweeps(first_increment: ArrayLike, tolerance: ArrayLike, contraction: ArrayLike) -> np.ndarray:
    """The paper's J = ⌈(ln TOL - ln ε¹) / ln γ⌉ + 1. The arguments may be the step log's columns of these names.

    Args:
        first_increment: The size ε¹ of the first sweep's increment.
        tolerance: The bound TOL on the last one.
        contraction: The ratio γ of two successive increments.
    """
    first, tolerance, gamma = np.broadcast_arrays(first_increment, tolerance, contraction)
    with np.errstate(divide="ignore", invalid="ignore"):
        more = np.maximum(np.ceil(np.log(tolerance / first) / np.log(gamma)), 1)
    return np.where(first <= tolerance, 1, np.where(gamma >= 1, np.inf, more + 1))


def convergence_rates(sizes: ArrayLike, errors: ArrayLike) -> np.ndarray:
    """The slope of log(error) over log(size) from each entry's predecessor to it; NaN for the first.

    Args:
        sizes: Step sizes or cell sizes.
        errors: The error at each size.
    """
    return np.append(np.nan, np.diff(np.log(errors)) / np.diff(np.log(sizes)))
