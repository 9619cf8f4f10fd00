"""Differentiating terms by the solution, which also tells the linear ones from the others."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Condition
from ufl.corealg.traversal import unique_pre_traversal

from biotfd.system.expressions import inputs
from biotfd.system.terms import NodalLoad, Term, Terms, monomial


class Iterate:
    """The Functions that stand for the solution w in the terms, one for each field. Whoever reads them sets them.

    Attributes:
        fields: The unknowns.
        lagged: Twins that share their values. Picard's method freezes the coefficients that are written in these.
    """

    def __init__(self, fields: Sequence[fd.Function]) -> None:
        self.fields = [fd.Function(each.function_space().collapse(), val=each.dat) for each in fields]
        self.lagged = [fd.Function(each.function_space(), val=each.dat) for each in self.fields]
        self.functions = frozenset([*self.fields, *self.lagged])
        self._known: dict[int, Derivatives] = {}

    def of(self, indices: Sequence[int]) -> "Iterate":
        """That of some fields alone. To it the others are data."""
        part = copy.copy(self)
        part.fields = [self.fields[index] for index in indices]
        part.lagged = [self.lagged[index] for index in indices]
        part.functions = frozenset([*part.fields, *part.lagged])
        part._known = {}
        return part

    def derivatives(self, form: ufl.Form) -> "Derivatives":
        """Those of a term's form. They are kept, since all steppers of a problem need the same."""
        if id(form) not in self._known:
            self._known[id(form)] = Derivatives(form, self)
        return self._known[id(form)]


class Derivatives:
    """The Gateaux derivatives of a linear form by each field that it holds."""

    def __init__(self, form: ufl.Form, iterate: Iterate) -> None:
        self._form = form
        self._iterate = iterate
        self._inputs = inputs(form)
        self.holds_unknowns = not self._inputs.isdisjoint(iterate.fields)
        self.holds_lagged = not self._inputs.isdisjoint(iterate.lagged)

    @cached_property
    def by_field(self) -> dict[int, ufl.Form]:
        return self._by(self._iterate.fields)

    @cached_property
    def by_lagged(self) -> dict[int, ufl.Form]:
        return self._by(self._iterate.lagged)

    @cached_property
    def is_affine(self) -> bool:
        """Whether the form is its value at zero plus its derivative times the fields, for given lagged ones."""
        fields = self._iterate.fields
        # A step function has no slope, and yet is not constant.
        conditions = [
            node
            for integral in self._expanded.integrals()
            for node in unique_pre_traversal(integral.integrand())
            if isinstance(node, Condition)
        ]
        return inputs(*self.by_field.values(), *conditions).isdisjoint(fields)

    @cached_property
    def at_zero(self) -> ufl.Form:
        zeros = {each: ufl.zero(each.ufl_shape) for each in self._iterate.fields if each in self._inputs}
        return ufl.replace(self._expanded, zeros)

    @cached_property
    def _expanded(self) -> ufl.Form:
        return remove_complex_nodes(expand_derivatives(self._form))

    def _by(self, functions: Sequence[fd.Function]) -> dict[int, ufl.Form]:
        slopes = {
            index: expand_derivatives(ufl.derivative(self._expanded, each, fd.TrialFunction(each.function_space())))
            for index, each in enumerate(functions)
            if each in self._inputs
        }
        return {index: slope for index, slope in slopes.items() if not slope.empty()}


@dataclass
class Linearization:
    """A sum of terms as `linear`·w + `loads` + `nonlinear`, with the Jacobian `linear` + `frozen` + `slopes`."""

    #: Bilinear terms that do not depend on the solution.
    linear: list[Term] = field(default_factory=list)
    #: Terms that depend on the solution at most through lagged coefficients.
    loads: list[Term | NodalLoad] = field(default_factory=list)
    nonlinear: list[Term] = field(default_factory=list)
    #: Bilinear terms with lagged coefficients, such as the Darcy term of a mobility that depends on the pressure.
    frozen: list[Term] = field(default_factory=list)
    #: The rest of the Jacobian. Its symmetry says nothing of its sign.
    slopes: list[Term] = field(default_factory=list)

    @classmethod
    def of(cls, terms: Terms, iterate: Iterate, picard: bool = False) -> "Linearization":
        """Picard's method leaves out how the lagged coefficients change."""
        result = cls()
        for term in terms:
            if isinstance(term, NodalLoad):
                result.loads.append(term)
                continue
            derivatives = iterate.derivatives(term.form)
            blocks = _as_blocks(term, derivatives.by_field)
            if not derivatives.holds_unknowns:
                result.loads.append(term)
            elif derivatives.is_affine and not derivatives.holds_lagged:
                result.linear += blocks
                if not derivatives.at_zero.empty():
                    result.loads.append(replace(term, form=derivatives.at_zero))
            else:
                result.nonlinear.append(term)
                (result.frozen if derivatives.is_affine else result.slopes).extend(blocks)
            if not picard:
                result.slopes += _as_blocks(term, derivatives.by_lagged)
        return result

    @property
    def jacobian(self) -> list[Term]:
        return [*self.linear, *self.frozen, *self.slopes]


def _as_blocks(term: Term, by_field: dict[int, ufl.Form]) -> list[Term]:
    return [replace(term, block=(term.block[0], column), form=form) for column, form in by_field.items()]


def transposed(term: Term) -> Term:
    """A bilinear term with its test and trial function swapped."""
    test, trial = term.form.arguments()
    swap = {test: fd.TrialFunction(test.function_space()), trial: fd.TestFunction(trial.function_space())}
    return replace(term, block=term.block[::-1], form=ufl.replace(term.form, swap))


def are_negative_transposes(first: Sequence[Term], second: Sequence[Term]) -> bool:
    """Whether the forms alone show that one sum of bilinear terms is minus the transpose of the other."""

    def coefficients(terms: Sequence[Term], sign: int) -> dict[tuple, float]:
        sums: dict[tuple, float] = {}
        for term in terms:
            number, others = monomial(term.factor)
            key = (term.block, others, *identity(term.form))
            sums[key] = sums.get(key, 0) + sign * number
        return sums

    return coefficients(first, 1) == coefficients([transposed(term) for term in second], -1)


def identity(form: ufl.Form) -> tuple:
    """A key that two forms share only if they have the same values. A signature alone omits the inputs."""
    return form.signature(), inputs(form)
