"""Every way but the Darcy flux by which fluid leaves or enters a network: sources, exchange, boundaries, wells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import firedrake as fd
import ufl
from ufl.classes import Expr

from biotfd.physics.equations import Equations
from biotfd.physics.places import Place, facet_measure
from biotfd.physics.transport.elements import VertexElement
from biotfd.physics.wells.well import Well
from biotfd.system.expressions import with_degree
from biotfd.system.terms import quadrature_degree


@dataclass(frozen=True, eq=False)
class Stream:
    """Fluid that passes from a network or a compartment to another, or to the outside.

    Its rates are vectors over the nodes of a cell, and are integrated over the cells or over a boundary.
    """

    #: Indices into the model's `pressure_names`. The target None is the outside.
    source: int
    target: int | None
    #: What passes from the source to the target, and what passes back.
    leaving: Expr
    entering: Expr
    #: Turns an integrand into a form. On a boundary, it may be given a part of `where`.
    integral: Callable[..., ufl.Form]
    #: Its column in a balance: "source", "exchange" or "outflow".
    kind: str
    #: The places on the boundary, if it is there.
    where: Sequence[Place] = field(default=())
    well: Well | None = None


def split_by_sign(rate: Expr, shapes: Expr) -> tuple[Expr, Expr]:
    return fd.max_value(rate, 0) * shapes, fd.max_value(-rate, 0) * shapes


def streams_of(equations: Equations, element: VertexElement, fields: Sequence[Expr]) -> Iterator[Stream]:
    """Those that are integrals in the flow's rows, each with the quadrature that it has there."""
    model = equations.model
    geometry = model.geometry
    own = fields[len(equations.V) :]
    p = equations.p
    q = equations.q
    one = fd.as_vector([1])

    def like(forms: Sequence[ufl.Form], integral: Callable[..., ufl.Form]) -> Callable[..., ufl.Form]:
        degree = max(quadrature_degree(equations.laws.form_at(form, fields)) for form in forms)
        return lambda *given: ufl.Form([with_degree(each, degree) for each in integral(*given).integrals()])

    def rates(rate: Expr, shapes: Expr, on_wall: bool = False) -> tuple[Expr, Expr]:
        return split_by_sign(equations.laws.at(rate, fields, on_wall=on_wall), shapes)

    inside = element.shapes(on_wall=False)
    for j, source in model.sources.items():
        yield Stream(
            j, None, *rates(-source, inside), like([geometry.load(source, q[j])], geometry.integral), "source"
        )
    for (i, j), beta in model.exchange.items():
        integral, shapes = (geometry.integral, inside) if j < len(model.names) else (equations.once, one)
        passing = rates(beta * (own[i] - own[j]), shapes)
        yield Stream(i, j, *passing, like([integral(beta * p[i] * q[i])], integral), "exchange")
    on_wall = equations.flow.on_wall(own)
    for outflow in equations.outlets.outflows:
        j = outflow.network
        integral = partial(_on_boundary, equations, outflow.where)
        rate = outflow.flux
        forms = [geometry.load(rate, equations.flow.on_wall(q)[j], facet_measure(model.mesh, outflow.where))]
        if outflow.conductance is not None:
            rate = rate + outflow.conductance * (
                on_wall[j] - (0 if outflow.into is None else on_wall[outflow.into])
            )
            forms += [integral(outflow.conductance * equations.flow.on_wall(p)[j] * equations.flow.on_wall(q)[j])]
        passing = rates(rate, element.shapes(on_wall=True), on_wall=True)
        kind = "outflow" if outflow.into is None else "exchange"
        yield Stream(j, outflow.into, *passing, like(forms, integral), kind, outflow.where)
    for j, cavity in enumerate(equations.cavities.values(), len(model.names)):
        yield Stream(j, None, *rates(-cavity.inflow, one), equations.once, "source")
        passing = rates(cavity.leak * (own[j] - cavity.outlet_pressure), one, on_wall=True)
        yield Stream(j, None, *passing, like([cavity.mean(cavity.leak * p[j] * q[j])], cavity.mean), "outflow")


def _on_boundary(
    equations: Equations, whole: Sequence[Place], integrand: Expr, part: Sequence[Place] = ()
) -> ufl.Form:
    return equations.model.geometry.integral(integrand, facet_measure(equations.model.mesh, part or whole))
