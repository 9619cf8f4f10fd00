"""Labelled terms, and their algebra: sums, and multiples by a number that is uniform in space."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul
from typing import Any

import firedrake as fd
import ufl
from firedrake.formmanipulation import split_form
from tsfc.ufl_utils import compute_form_data
from ufl.algorithms import expand_derivatives
from ufl.classes import ComponentTensor, Division, Dot, Expr, Inner, ListTensor, Product, ScalarValue, Sum, Zero

from biotfd.system.expressions import ONE, has_argument, inputs, is_uniform, with_degree


@dataclass(frozen=True, eq=False)
class Term:
    """`factor * form`, for a form in the functions of single fields. Each term is assembled by itself."""

    #: The fields of the form's test function, and of its trial function if it has one.
    block: tuple[int, ...]
    #: A scalar that is uniform in space.
    factor: Expr
    form: ufl.Form
    #: What the user calls the form that it is part of.
    label: str = ""

    @property
    def inputs(self) -> frozenset:
        return inputs(self.factor, self.form)


@dataclass(frozen=True, eq=False)
class NodalLoad:
    """A term that is no integral, such as a well: a uniform factor times a vector on one field."""

    block: tuple[int]
    factor: Expr
    #: Gives the vector, for the mesh as it lies now.
    shape: Callable[[], fd.Cofunction]
    label: str = ""

    @property
    def inputs(self) -> frozenset:
        return inputs(self.factor)


class Terms:
    """A sum of terms."""

    def __init__(self, terms: Iterable[Term | NodalLoad] = ()) -> None:
        self._terms = tuple(terms)

    def __iter__(self) -> Iterator[Term | NodalLoad]:
        return iter(self._terms)

    def __add__(self, other: "Terms") -> "Terms":
        return Terms([*self, *other])

    def __sub__(self, other: "Terms") -> "Terms":
        return self + other * -1

    def __mul__(self, factor: Any) -> "Terms":
        return Terms(replace(term, factor=factor * term.factor) for term in self)

    def in_rows(self, fields: Collection[int]) -> "Terms":
        """The terms that are tested with one of these fields."""
        return Terms(term for term in self if term.block[0] in fields)

    def renumbered(self, indices: Sequence[int]) -> "Terms":
        """The terms among these fields, which get the numbers from 0."""
        own = [term for term in self if set(term.block) <= set(indices)]
        return Terms(replace(term, block=tuple(map(indices.index, term.block))) for term in own)  # type: ignore[arg-type]

    def without(self, label: str) -> "Terms":
        return Terms(term for term in self if term.label != label)


def field_terms(
    form: ufl.Form, label: str = "", *, factorize: bool = True, unknowns: Collection[fd.Function] = ()
) -> list[Term]:
    """Split a form by fields, and pull out the factors that are uniform in space and hold none of the `unknowns`.

    All networks then share one mass and one stiffness matrix, and a load like sin(t)·g(x) is assembled once.
    """
    if form.empty():
        return []
    terms = []
    for block, part in split_form(form):
        if not isinstance(part, ufl.Form):
            continue
        if not factorize:
            terms.append(Term(block, ONE, part, label))
            continue
        for integral in part.integrals():
            for uniform, varying in _summands(integral.integrand(), unknowns):
                rest = ufl.Form([integral.reconstruct(integrand=reduce(mul, varying, ONE))])
                if not expand_derivatives(rest).empty():
                    terms.append(Term(block, expand_derivatives(reduce(mul, uniform, ONE)), rest, label))
    return terms


def _summands(expression: Expr, unknowns: Collection[fd.Function]) -> list[tuple[list[Expr], list[Expr]]]:
    """Write a scalar as a sum of products, each given by its uniform and its other factors."""

    def is_factor(operand: Expr) -> bool:
        return is_uniform(operand) and inputs(operand).isdisjoint(unknowns)

    if is_factor(expression):
        return [([expression], [])]
    if isinstance(expression, Sum) and has_argument(expression):
        return [summand for operand in expression.ufl_operands for summand in _summands(operand, unknowns)]
    if isinstance(expression, Inner | Dot) and len(expression.ufl_operands[0].ufl_shape) == 1:
        data, test = sorted(expression.ufl_operands, key=has_argument)
        if data.ufl_shape == test.ufl_shape and not has_argument(data) and inputs(data).isdisjoint(unknowns):
            return _vector_load(data, test) or [([], [expression])]
    if isinstance(expression, Product | Division):
        left, right = expression.ufl_operands
        if isinstance(expression, Division):
            rights = [([1 / right], [])] if is_factor(right) else [([], [1 / right])]
        else:
            rights = _summands(right, unknowns)
        return [(u1 + u2, v1 + v2) for u1, v1 in _summands(left, unknowns) for u2, v2 in rights]
    return [([], [expression])]


def _vector_load(data: Expr, test: Expr) -> list[tuple[list[Expr], list[Expr]]]:
    """The summands of data·test, if the data are a vector of uniform values or such a multiple of a vector."""
    if isinstance(data, ListTensor) and is_uniform(data) and inputs(data):
        return [([each], [test[i]]) for i, each in enumerate(data.ufl_operands) if not isinstance(each, Zero)]
    if isinstance(data, ComponentTensor) and isinstance(product := data.ufl_operands[0], Product):
        scalar, vector = sorted(product.ufl_operands, key=lambda each: len(each.ufl_free_indices))
        if not scalar.ufl_free_indices and is_uniform(scalar) and inputs(scalar):
            return [([scalar], [fd.inner(ComponentTensor(vector, data.ufl_operands[1]), test)])]
    return []


def monomial(factor: Expr) -> tuple[float, frozenset]:
    """A product as its plain number, and its other operands with their powers."""
    number = 1.0
    others: Counter = Counter()
    pending = [factor]
    while pending:
        operand = pending.pop()
        if isinstance(operand, Product):
            pending += operand.ufl_operands
        elif isinstance(operand, ScalarValue):
            number *= float(operand)
        else:
            others[operand] += 1
    return number, frozenset(others.items())


def as_form(terms: Iterable[Term], *arguments: Sequence[Expr] | dict[int, Expr]) -> ufl.Form:
    """The sum as one form. `arguments` hold, by field, what takes the place of the test and the trial functions."""
    integrals = []
    for term in terms:
        given = zip(term.form.arguments(), arguments, term.block, strict=False)
        form = ufl.replace(term.form, {argument: by_field[field] for argument, by_field, field in given})
        integrals += [each.reconstruct(integrand=term.factor * each.integrand()) for each in form.integrals()]
    return ufl.Form(integrals)


def quadrature_degree(form: ufl.Form) -> int:
    """The highest that Firedrake gives an integral of the form."""
    return max((each.metadata()["quadrature_degree"] for each in with_own_quadrature(form).integrals()), default=0)


def with_own_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with Firedrake's degrees of quadrature written in, so that its parts and derivatives keep them."""
    groups: dict[tuple, list[ufl.Integral]] = {}
    for each in form.integrals():
        groups.setdefault((each.integral_type(), each.subdomain_id(), str(each.metadata())), []).append(each)
    integrals = []
    for group in groups.values():
        if "quadrature_degree" in group[0].metadata():
            integrals += group
            continue
        found = [each for data in compute_form_data(ufl.Form(group)).integral_data for each in data.integrals]
        degree = max((each.metadata()["estimated_polynomial_degree"] for each in found), default=0)
        integrals += [with_degree(each, degree) for each in group]
    return ufl.Form(integrals)
