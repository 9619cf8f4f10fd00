"""Local fields: fading memories of the first field u, each with the rows d/dt (y - u) + y/τ = 0 node by node.

No row joins two nodes, so a step solves them without a matrix. `fem/condensation.py` does that.
"""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.spaces import scalar_element
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import ONE, is_uniform
from biotfd.system.system import Field
from biotfd.system.terms import Term, Terms


class NodalRule(QuadratureRule):
    """Equal weights at the nodes of a Lagrange space. Its mass matrix is diagonal and positive at any degree."""

    def __init__(self, space: WithGeometry) -> None:
        scalar = fd.FunctionSpace(space.mesh(), scalar_element(space))
        points = np.array(scalar.finat_element.dual_basis[1].points)
        super().__init__(PointSet(points), np.full(len(points), 1 / len(points)))
        self.ufl_signature = repr(self)


def is_nodal_form(form: ufl.Form) -> bool:
    return all(isinstance(each.metadata().get("quadrature_rule"), NodalRule) for each in form.integrals())


def local_terms(fields: Sequence[Field], iterate: Iterate) -> tuple[Terms, Terms]:
    """The terms of M and of F for these local fields."""
    u = iterate.fields[0]
    dx = fd.dx(scheme=NodalRule(u.function_space()))
    contents = []
    rates = []
    for field in fields:
        y = iterate.fields[field.index]
        test = fd.TestFunction(field.space)
        row = (field.index,)
        contents += [
            Term(row, sign * ONE, fd.inner(each, test) * dx, field.name) for sign, each in ((1, y), (-1, u))
        ]
        rates.append(_times(1 / field.decay_time, Term(row, ONE, fd.inner(y, test) * dx, field.name)))  # type: ignore[operator]
    return Terms(contents), Terms(rates)


def condensed(term: Term, field: Field, source: Field, h: Expr) -> Term:
    """A bilinear term in a local field, as one in u. In a step, a change of u changes y by τ/(τ + h) of that."""
    form = ufl.replace(term.form, {term.form.arguments()[1]: fd.TrialFunction(source.space)})
    tau = field.decay_time
    return _times(tau / (tau + h), replace(term, block=(term.block[0], source.index), form=form))


def _times(value: Expr, term: Term) -> Term:
    """The term times a value that is constant in each cell."""
    if is_uniform(value):
        return replace(term, factor=value * term.factor)
    if any(each.integral_type() != "cell" for each in term.form.integrals()):
        raise ValueError(
            "a law on a boundary that reads the stress cannot be combined with relaxation times by place"
        )
    integrals = [each.reconstruct(integrand=value * each.integrand()) for each in term.form.integrals()]
    return replace(term, form=ufl.Form(integrals))
