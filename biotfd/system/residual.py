"""The residual of a step. With the fluid content m = D u + C p, and h = τ / ξ₀, the paper's BDF-k step is::

    A uⁿ - Dᵀ pⁿ = fⁿ
    mⁿ + h B pⁿ  = h gⁿ - Σ (ξ_l / ξ₀) mⁿ⁻ˡ

B and g may depend on uⁿ and pⁿ. This is the definition. `algebra.residual` evaluates its linear terms from
assembled blocks, which is faster.
"""

from collections.abc import Iterator, Sequence

import firedrake as fd
import ufl
from ufl import action, adjoint

from biotfd.system.definition import Forms, Source
from biotfd.system.expressions import uniform_value


def content(forms: Forms, u: fd.Function, p: fd.Function) -> ufl.Form:
    return action(forms.d, u) + action(forms.c, p)


def conduction(forms: Forms) -> ufl.Form:
    """B p, at the iterate."""
    return action(forms.b, forms.iterate[1]) if len(forms.b.arguments()) == 2 else forms.b


def step_residual(
    forms: Forms, u: fd.Function, p: fd.Function, h: float, past: Sequence[tuple[float, fd.Cofunction]]
) -> tuple[ufl.BaseForm, ufl.BaseForm]:
    """Both equations, left side minus right. `past` pairs each ξ_l / ξ₀ with its stored content.

    On the rows of a Dirichlet condition they give the reaction, and -h times the outflow.
    """
    mechanics = action(forms.a, u) - action(adjoint(forms.d), p) - forms.f
    loss = ufl.replace(conduction(forms) - forms.g, dict(zip(forms.iterate, (u, p), strict=True)))
    flow = content(forms, u, p) + fd.Constant(h) * loss
    mechanics += sum(-load for load in _loads(forms.sources_u, forms.V))
    flow += sum(-h * load for load in _loads(forms.sources_p, forms.Q))
    return mechanics, flow + sum(weight * stored for weight, stored in past)


def _loads(sources: Sequence[Source], space: fd.FunctionSpace) -> Iterator[fd.Cofunction]:
    for source in sources:
        load = fd.Cofunction(space.dual())
        load.subfunctions[source.field].dat.data_wo[:] = uniform_value(source.rate) * source.shape().dat.data_ro
        yield load
