"""The residual of `forms.residual`, weighted with adjoint fields, and its derivative by any input."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from tsfc.ufl_utils import compute_form_data
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.fem.constraints import Constraints
from biotfd.fem.layout import Unknowns
from biotfd.spaces import is_real, parts
from biotfd.system.definition import NO_FORM, Forms
from biotfd.system.expressions import field_terms, inputs, uniform_value, with_degree
from biotfd.system.residual import conduction

#: The weights of the "force" f - A u + Dᵀ p, the "content" D u + C p, and the "supply" g - B p. Any may be missing.
Weights = Mapping[str, np.ndarray]


class Sensitivity:
    def __init__(
        self, forms: Forms, unknowns: Unknowns, densities: Sequence[tuple[ufl.Form, fd.Function]] = ()
    ) -> None:
        """`densities` are more linear forms, each with its weight."""
        self._forms = forms
        self._unknowns = unknowns
        u, p = forms.iterate
        self._layouts = {"force": unknowns.mechanics, "content": unknowns.flow, "supply": unknowns.flow}
        self._weights = force, content, supply = fd.Function(forms.V), fd.Function(forms.Q), fd.Function(forms.Q)
        b = (conduction(forms), [supply], False) if forms.nonlinear else (forms.b, [supply, p], True)
        # Each with its sign, the fields for its arguments, and whether `Operators` factorises it.
        self._summands: dict[str, list[tuple]] = {
            "force": [
                (1, forms.f, [force], True),
                (-1, forms.a, [force, u], False),
                (1, forms.d, [p, force], True),
            ],
            "content": [(1, forms.d, [content, u], True), (1, forms.c, [content, p], True)],
            "supply": [(1, forms.g, [supply], True), (-1, *b)],
            "densities": [(1, form, [weight], False) for form, weight in densities],
        }
        self._sources = {"force": forms.sources_u, "supply": forms.sources_p}
        self._assembler = cache(self._new_assembler)
        self._integrals = cache(self._new_integrals)
        self._shape = cache(lambda source: source.shape().dat.data_ro.ravel())

    def at(self, state: np.ndarray, weights: Weights) -> "Sensitivity":
        self._given = weights
        self._names = (*weights, "densities")
        self._unknowns.scatter_apart(state, *self._forms.iterate)
        for (name, layout), function in zip(self._layouts.items(), self._weights, strict=True):
            if name in weights:
                layout.scatter(weights[name], function)
        return self

    def by(self, control: fd.Function) -> fd.Cofunction:
        result = fd.Cofunction(control.function_space().dual())
        if assembler := self._assembler(control, self._names):
            assembler.assemble(tensor=result)
        for rate, work in self._works():
            if control in inputs(rate):
                result.dat.data[:] += uniform_value(_slope(rate, control)) * work
        return result

    def value(self) -> float:
        in_forms = self._assembler(None, self._names).assemble()
        return in_forms + sum(uniform_value(rate) * work for rate, work in self._works())

    def _works(self) -> Iterator[tuple[Expr, float]]:
        """The rate of each source, and its weighted shape."""
        for name in filter(self._given.__contains__, self._sources):
            for source in self._sources[name]:
                weights = self._given[name][self._layouts[name].slices[source.field]]
                yield source.rate, self._unknowns.comm.allreduce(weights @ self._shape(source))

    def by_state(self) -> np.ndarray:
        layouts = (self._unknowns.mechanics, self._unknowns.flow)
        return np.concatenate(
            [at.gather(self.by(each)) for at, each in zip(layouts, self._forms.iterate, strict=True)]
        )

    def _new_integrals(self, name: str) -> list[ufl.Integral]:
        return [each for sign, form, *rest in self._summands[name] for each in _weighted(sign * form, *rest)]

    def _new_assembler(self, control: fd.Function | None, names: tuple[str, ...]) -> Any:
        """Of the derivative by a control, or else of the value."""
        integrals = [each for name in names for each in self._integrals(name)]
        if control is None:
            return get_assembler(ufl.Form(integrals))
        integrals = [each for each in integrals if control in inputs(each.integrand())]
        test = fd.TestFunction(control.function_space())
        slope = expand_derivatives(ufl.derivative(ufl.Form(integrals), control, test)) if integrals else NO_FORM
        return None if slope.empty() else get_assembler(slope)


def _weighted(form: ufl.Form, fields: Sequence[fd.Function], factorize: bool) -> Iterator[ufl.Integral]:
    """Each term keeps the quadrature of its matrix. Else the derivative would be that of another scheme."""
    for term in field_terms(form, factorize=factorize):
        values = {
            argument: parts(field)[index]
            for argument, field, index in zip(term.form.arguments(), fields, term.block, strict=True)
        }
        for _, group in groupby(
            term.form.integrals(), lambda i: (i.integral_type(), i.subdomain_id(), i.metadata())
        ):
            integrals = list(group)
            degree = _estimated_degree(ufl.Form(integrals))
            for each in integrals:
                integrand = term.factor * ufl.replace(expand_derivatives(each.integrand()), values)
                yield with_degree(each.reconstruct(integrand=integrand), degree)


def _estimated_degree(form: ufl.Form) -> int:
    found = [each for data in compute_form_data(form).integral_data for each in data.integrals]
    return max((each.metadata()["estimated_polynomial_degree"] for each in found), default=0)


def _slope(expression: Expr, number: fd.Function) -> Expr:
    return expand_derivatives(ufl.diff(expression, number))


def through_interpolation(expression: Expr, weight: fd.Cofunction, control: fd.Function) -> fd.Cofunction:
    """The derivative of the expression's values in a space, weighted. Its value in a Real space is its mean."""
    space = control.function_space()
    target = weight.function_space().dual()
    result = fd.Cofunction(space.dual())
    if is_real(target):
        dx = fd.dx(target.mesh())
        mean = fd.Constant(weight.dat.data_ro[0] / fd.assemble(1 * dx)) * expression * dx
        return fd.assemble(fd.derivative(mean, control), tensor=result)
    if not is_real(space):
        slope = expand_derivatives(ufl.derivative(expression, control, fd.TestFunction(space)))
        return result if isinstance(slope, ufl.classes.Zero) else fd.assemble(fd.interpolate(slope, weight))
    slopes = fd.Function(target).interpolate(_slope(expression, control))
    used = weight.dat.data_ro != 0
    result.dat.data[:] = space.comm.allreduce(slopes.dat.data_ro[used] @ weight.dat.data_ro[used])
    return result


def through_conditions(constraints: Constraints, load: np.ndarray, control: fd.Function) -> Iterator[fd.Cofunction]:
    """From the derivative by the held unknowns, that by an input of the boundary values."""
    for value, weight in constraints.by_condition(load):
        if control in value.inputs:
            yield through_interpolation(value.expression, weight, control)
