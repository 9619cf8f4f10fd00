"""The paper's analysis, as tools."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from biotfd.adjoint.annotation import paused
from biotfd.fem.matrices import Block
from biotfd.fem.operator import Operators
from biotfd.fem.sparsity import add, diagonal_rows
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.solver.elliptic import EllipticBlock
from biotfd.solver.spectrum import compliance, largest_eigenvalue
from biotfd.system import clock

__all__ = ["contraction_bound", "convergence_rates", "coupling_strength", "predicted_sweeps"]


@paused()
def coupling_strength(problem: EllipticParabolicProblem) -> float:
    """The coupling strength ω = C_d² / (c_a c_c), with u and p measured in the norms of the forms a and c.

    That is the largest eigenvalue of C⁻¹ D A⁻¹ Dᵀ, found by 30 Lanczos steps. It is at most
    Σ α²M / (λ + 2μ/d), and infinite where the storage vanishes.
    """
    operators = Operators(dataclasses.replace(problem.forms(), b=problem.c))  # b has no part in it
    flow = operators.unknowns.flow
    on_p = operators.on_p
    if len(operators.unknowns.mechanics.fields) > 1:
        raise ValueError("the coupling strength needs an elliptic form a; use formulation='standard' to compute it")
    with clock.borrowed(problem.time):
        operators.update(float(problem.time))
    elliptic = EllipticBlock(operators.on_u, operators.forms.floating).assign(operators.A)
    storage = Block(flow, flow).fill(
        add(on_p.eliminated(operators.C.rows()), diagonal_rows(1.0 * flow.on_facets(), flow))
    )
    if not storage.mat.getDiagonal().min()[1] > 0:
        return math.inf
    return largest_eigenvalue(compliance(operators, elliptic), storage, ~on_p.fixed & ~flow.on_facets())


def contraction_bound(stabilization: float, storage: float) -> float:
    """The paper's bound γ = √(L / (L + 2 c_c)) on the contraction, valid for L ≥ α² / (λ + 2μ/d)."""
    return math.sqrt(stabilization / (stabilization + 2 * storage))


def predicted_sweeps(first_increment: ArrayLike, tolerance: ArrayLike, contraction: ArrayLike) -> np.ndarray:
    """The paper's J = ⌈(ln TOL - ln ε¹) / ln γ⌉ + 1. The arguments may be the step log's columns of these names."""
    first, tolerance, gamma = np.broadcast_arrays(first_increment, tolerance, contraction)
    with np.errstate(divide="ignore", invalid="ignore"):
        more = np.maximum(np.ceil(np.log(tolerance / first) / np.log(gamma)), 1)
    return np.where(first <= tolerance, 1, np.where(gamma >= 1, np.inf, more + 1))


def convergence_rates(sizes: ArrayLike, errors: ArrayLike) -> np.ndarray:
    """The slope of log(error) over log(size) from each entry's predecessor to it; NaN for the first."""
    return np.append(np.nan, np.diff(np.log(errors)) / np.diff(np.log(sizes)))
