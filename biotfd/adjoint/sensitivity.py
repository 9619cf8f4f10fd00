"""The residual of a step, weighted with adjoint fields, and its derivative by any input."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.fem.constraints import DirichletValues
from biotfd.fem.layout import Unknowns
from biotfd.spaces import is_real
from biotfd.system.expressions import ONE, uniform_value
from biotfd.system.residual import StepResidual
from biotfd.system.terms import NodalLoad, Term, with_own_quadrature

#: A vector for each of the operator's parts "M", "F" and "G" that counts.
Multipliers = Mapping[str, np.ndarray]


class Sensitivity:
    """The number Σ λ·part(w), as a functional in UFL, for the multipliers λ of the residual's parts."""

    def __init__(
        self, residual: StepResidual, unknowns: Unknowns, densities: Sequence[tuple[ufl.Form, fd.Function]] = ()
    ) -> None:
        """`densities` are more linear forms to add, each with its weight."""
        self._iterate = residual.system.iterate
        self._unknowns = unknowns
        self._layouts = {"M": unknowns.content_layout, "F": unknowns.content_layout, "G": unknowns.algebraic_layout}
        self._functions = {name: [fd.Function(space) for space in unknowns.spaces] for name in self._layouts}
        #: Each term with the Function that takes the place of its test function.
        self._terms: dict[str, list[tuple[Any, fd.Function]]] = {
            name: [
                (term, self._functions[name][term.block[0]])
                for term in (residual.M if name == "M" else residual.F).in_rows(layout.position)
            ]
            for name, layout in self._layouts.items()
        }
        self._terms["densities"] = [
            (Term((0,), ONE, form), weight) for form, weight in densities if not expand_derivatives(form).empty()
        ]
        self._assembler = cache(self._new_assembler)
        self._weighted = cache(self._new_weighted)
        self._shape = cache(lambda load: load.shape().dat.data_ro.ravel())

    def at(self, state: np.ndarray, multipliers: Multipliers) -> "Sensitivity":
        self._given = multipliers
        self._names = (*multipliers, "densities")
        self._unknowns.scatter(state, self._iterate.fields)
        for name, vector in multipliers.items():
            self._layouts[name].scatter(vector, self._functions[name])
        return self

    def value(self) -> float:
        assembler = self._assembler(None, self._names)
        in_forms = assembler.assemble() if assembler else 0.0
        return in_forms + sum(uniform_value(factor) * work for factor, work in self._works())

    def by(self, control: fd.Function) -> fd.Cofunction:
        """The derivative by a Function in the terms."""
        result = fd.Cofunction(control.function_space().dual())
        if assembler := self._assembler(control, self._names):
            assembler.assemble(tensor=result)
        for factor, work in self._works(control):
            result.dat.data[:] += uniform_value(_slope(factor, control)) * work
        return result

    def by_state(self) -> np.ndarray:
        return self._unknowns.gather([self.by(field) for field in self._iterate.fields])

    def _works(self, control: fd.Function | None = None) -> Iterator[tuple[Expr, float]]:
        """The factor of each nodal load, or of each that holds a control, and its weighted shape."""
        for name, vector in self._given.items():
            for load, _ in self._terms[name]:
                if isinstance(load, NodalLoad) and (control is None or control in load.inputs):
                    own = vector[self._layouts[name].where(load.block[0])]
                    yield load.factor, self._unknowns.comm.allreduce(own @ self._shape(load))

    def _new_weighted(self, term: Term, weight: fd.Function) -> list[ufl.Integral]:
        """A term keeps the quadrature of its matrix. Else the derivative would be that of another scheme."""
        values = {
            term.form.arguments()[0]: weight,
            **dict(zip(self._iterate.lagged, self._iterate.fields, strict=True)),
        }
        form = ufl.replace(expand_derivatives(with_own_quadrature(term.form)), values)
        return [each.reconstruct(integrand=term.factor * each.integrand()) for each in form.integrals()]

    def _new_assembler(self, control: fd.Function | None, names: tuple[str, ...]) -> Any:
        """The assembler of the derivative by a control, or else of the value. None if that is zero."""
        twins = dict(zip(self._iterate.fields, self._iterate.lagged, strict=True))
        wanted = {control, twins.get(control)}
        form = ufl.Form(
            [
                each
                for name in names
                for term, weight in self._terms[name]
                if isinstance(term, Term) and (control is None or not wanted.isdisjoint(term.inputs))
                for each in self._weighted(term, weight)
            ]
        )
        if control is not None and not form.empty():
            form = expand_derivatives(ufl.derivative(form, control, fd.TestFunction(control.function_space())))
        return None if form.empty() else get_assembler(form)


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


def through_conditions(values: DirichletValues, load: np.ndarray, control: fd.Function) -> Iterator[fd.Cofunction]:
    """From the derivative by the held unknowns, that by an input of the boundary values."""
    for value, weight in values.by_condition(load):
        if control in value.inputs:
            yield through_interpolation(value.expression, weight, control)
