"""Between the user's forms on a mixed space, and terms in the functions of single fields."""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from biotfd.spaces import parts
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import ONE, inputs
from biotfd.system.terms import NodalLoad, Term, Terms, as_form, field_terms, monomial, with_own_quadrature


def in_place_of(whole: Expr, fields: Sequence[fd.Function]) -> dict[Expr, Expr]:
    """What replaces a Function or an argument that may be mixed by the Functions of its fields."""
    if len(fields) == 1 and whole.ufl_shape == fields[0].ufl_shape:
        return {whole: fields[0]}
    return {whole: fd.as_vector([field[at] for field in fields for at in np.ndindex(field.ufl_shape)])}


def tested(form: ufl.Form, values: dict[Expr, Expr], tests: Sequence[fd.Function]) -> ufl.Form:
    """A form as a number: with these values put in, and with the Functions of some fields for its test function."""
    if form.empty():
        return form
    return ufl.replace(with_own_quadrature(form), values | in_place_of(form.arguments()[0], tests))


def residual_terms(form: ufl.Form, label: str, solution: fd.Function, iterate: Iterate) -> Terms:
    """The terms of a form in the solution. Their sum has the quadrature that Firedrake gives the form."""
    terms: list[Term] = []
    for row in field_terms(form, factorize=False):
        own = ufl.replace(with_own_quadrature(row.form), in_place_of(solution, iterate.fields))
        terms += [replace(term, block=row.block) for term in field_terms(own, label, unknowns=iterate.functions)]
    return _merged(terms, iterate)


def _merged(terms: Sequence[Term], iterate: Iterate) -> Terms:
    """Terms that are assembled at the same moments become one, since each term is compiled by itself."""
    groups: dict[tuple, list[Term]] = {}
    for term in terms:
        if iterate.derivatives(term.form).is_affine:
            key: tuple = (term.block, monomial(term.factor)[1], inputs(term.form))
        else:
            key = (term.block, None, None)
        groups.setdefault(key, []).append(term)
    return Terms(
        group[0] if len(group) == 1 else replace(group[0], factor=ONE, form=as_form(group))
        for group in groups.values()
    )


def stabilizing_terms(form: ufl.Form, solution: fd.Function, iterate: Iterate) -> list[Term]:
    """The terms of a bilinear form, whose coefficients may hold the solution."""
    own = ufl.replace(form, in_place_of(solution, iterate.fields))
    return field_terms(own, "stabilization", unknowns=iterate.functions)


def shifted(terms: Sequence[Term], *first: int) -> list[Term]:
    """Terms of a form on spaces whose fields begin at these indices of the solution."""
    return [replace(term, block=tuple(map(sum, zip(term.block, first, strict=False)))) for term in terms]


def applied(terms: Sequence[Term], iterate: Iterate) -> Terms:
    """Bilinear terms with the solution in place of their trial functions."""
    return Terms(
        replace(
            term,
            block=term.block[:1],
            form=ufl.replace(term.form, {term.form.arguments()[1]: iterate.fields[term.block[1]]}),
        )
        for term in terms
    )


def form_in(solution: fd.Function, terms: Terms, iterate: Iterate) -> ufl.Form:
    """A sum of terms as one form in the solution, for the user to read."""
    integrals = [_as_integral(term) if isinstance(term, NodalLoad) else term for term in terms]
    pinned = [replace(term, form=with_own_quadrature(term.form)) for term in integrals]
    form = as_form(pinned, parts(fd.TestFunction(solution.function_space())))
    return ufl.replace(form, dict(zip([*iterate.fields, *iterate.lagged], parts(solution) * 2, strict=True)))


def _as_integral(load: NodalLoad) -> Term:
    """The integral of the density whose moments are the load."""
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15, "ksp_atol": 0}
    moments = load.shape()
    density = fd.Function(moments.function_space().dual())
    test = fd.TestFunction(density.function_space())
    mass = fd.assemble(fd.inner(fd.TrialFunction(density.function_space()), test) * fd.dx)
    fd.solve(mass, density, moments, solver_parameters=options, options_prefix="biotfd_setup_")
    return Term(load.block, load.factor, fd.inner(density, test) * fd.dx, load.label)
