"""The residual of a step. This is its only statement: the operator, the Jacobian and the adjoint all come from it.

BDF-k replaces dM/dt by Σ ξ_l Mⁿ⁻ˡ / τ over l = 0 … k, for the step τ (Altmann, Mujahid and Unger 2023).
With h = τ/ξ₀::

    R(w) = M(w) + h F(w) + Σ (ξ_l / ξ₀) Mⁿ⁻ˡ = 0,    l = 1 … k.

The sum holds the stored contents Mⁿ⁻ˡ of the history. Minus that sum is called `past`.
"""

from dataclasses import replace

import firedrake as fd
import ufl
from ufl.classes import Expr, Zero

from biotfd.system.expressions import ONE, uniform_value
from biotfd.system.system import System
from biotfd.system.terms import NodalLoad, Terms

_PAST = "past"


def step_residual(M: Terms, F: Terms, h: Expr, past: Terms) -> Terms:
    return M + F * h - past


class StepResidual:
    """R of a system, sorted by powers of h so that a new step size needs no assembly.

    Attributes:
        M: R at h = 0, without the history.
        F: dR/dh.
        past_weight: dR/d(past), a number.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        h = fd.Constant(1.0)
        # The integrator gives the values of `past` with each step. Here it is a symbol.
        past = NodalLoad((-1,), ONE, lambda: fd.Cofunction(system.space.dual()), _PAST)
        residual = step_residual(system.M, system.F, h, Terms([past]))
        self.M = _at(residual.without(_PAST), h, 0)
        # Each term is either free of h or proportional to it.
        self.F = _at(Terms(term for term in residual if h in term.inputs), h, 1)
        self.past_weight = sum(uniform_value(term.factor) for term in residual if term.label == _PAST)


def _at(terms: Terms, h: fd.Constant, value: int) -> Terms:
    fixed = [replace(term, factor=ufl.replace(term.factor, {h: value})) for term in terms]
    return Terms(term for term in fixed if not isinstance(term.factor, Zero))
