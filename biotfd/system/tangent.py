"""The derivative of B p - g at the iterate."""

from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from biotfd.system.definition import NO_FORM, Forms


@dataclass(frozen=True)
class Tangent:
    """The derivative by p is `frozen` plus `by_p`."""

    #: b, with its coefficients held at the iterate.
    frozen: ufl.Form
    by_p: ufl.Form = NO_FORM
    by_u: ufl.Form = NO_FORM

    @classmethod
    def of(cls, forms: Forms, picard: bool) -> "Tangent":
        """Picard's method leaves out how the coefficients change."""
        if not forms.nonlinear:
            return cls(forms.b)
        u, p = forms.iterate
        if len(forms.b.arguments()) == 1:  # its coefficients cannot be told from the p that they act on
            loss = forms.b if picard else forms.b - forms.g
            return cls(NO_FORM, _derivative(loss, p), NO_FORM if picard else _derivative(loss, u))
        if picard:
            return cls(forms.b)
        held = fd.Function(forms.Q)
        loss = ufl.action(forms.b, held) - forms.g
        return cls(forms.b, *(ufl.replace(_derivative(loss, field), {held: p}) for field in (p, u)))


def _derivative(form: ufl.Form, field: fd.Function) -> ufl.Form:
    holding = [each for each in form.integrals() if field in ufl.algorithms.extract_coefficients(each.integrand())]
    if not holding:
        return NO_FORM
    return expand_derivatives(ufl.derivative(ufl.Form(holding), field, fd.TrialFunction(field.function_space())))
