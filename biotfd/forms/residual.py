"""The residual of a step. With the fluid content m = D u + C p, and h = τ / ξ₀, the paper's BDF-k step is::

    A uⁿ - Dᵀ pⁿ = fⁿ
    mⁿ + h B pⁿ  = h gⁿ - Σ (ξ_l / ξ₀) mⁿ⁻ˡ

This is its definition. `algebra.operators` evaluates the same from assembled blocks, which is faster.
"""

from collections.abc import Sequence

import firedrake as fd
import ufl
from ufl import action, adjoint

from biotfd.forms.definition import Forms
from biotfd.forms.expressions import uniform_value


def content(forms: Forms, u: fd.Function, p: fd.Function) -> ufl.Form:
    return action(forms.d, u) + action(forms.c, p)


def step_residual(
    forms: Forms, u: fd.Function, p: fd.Function, h: float, past: Sequence[tuple[float, fd.Cofunction]]
) -> tuple[ufl.BaseForm, ufl.BaseForm]:
    """Both equations, left side minus right. `past` pairs each ξ_l / ξ₀ with its stored content.

    On the rows of a Dirichlet condition they give the reaction, and -h times the outflow.
    """
    mechanics = action(forms.a, u) - action(adjoint(forms.d), p) - forms.f
    flow = content(forms, u, p) + fd.Constant(h) * (action(forms.b, p) - forms.g)
    for weight, load in [*past, *((-h * rate, shape) for rate, shape in _point_loads(forms))]:
        flow += weight * load
    return mechanics, flow


def _point_loads(forms: Forms) -> list[tuple[float, fd.Cofunction]]:
    loads = []
    for source in forms.point_sources:
        shape = fd.Cofunction(forms.Q.dual())
        shape.subfunctions[source.field].dat.data_wo[:] = source.shape(forms.Q[source.field].collapse()).dat.data_ro
        loads.append((uniform_value(source.rate), shape))
    return loads
