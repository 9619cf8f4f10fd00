"""Blocks that are applied without a matrix."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from biotfd.fem.assembly import form_inputs
from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Matrix
from biotfd.parallel import on_any_rank
from biotfd.system.derivatives import transposed
from biotfd.system.terms import Term, as_form, with_own_quadrature


class FormAction(Matrix):
    """The block of some bilinear terms. Each product assembles a vector, with the coefficients as they are then.

    That takes about as long as a product with the matrix would, and spares its assembly and its memory.
    """

    def __init__(self, terms: Sequence[Term], rows: Layout, columns: Layout, *, finite: bool = False) -> None:
        """With `finite`, entries of a product that are not finite count as zero, as for missing slopes."""
        super().__init__(rows, columns)
        self._finite = finite
        self.terms = terms
        self.inputs = form_inputs(terms, rows)

    def assemble(self, *_: object) -> None:
        """Only note that the coefficients are new."""
        self.version += 1

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self._cleaned(self._forward(vector), vector)

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        return self._cleaned(self._backward(vector), vector)

    def _cleaned(self, product: np.ndarray, vector: np.ndarray) -> np.ndarray:
        is_due = self._finite and not on_any_rank(self.row_layout.comm, not np.isfinite(vector).all())
        return np.where(np.isfinite(product), product, 0) if is_due else product

    @cached_property
    def _forward(self) -> Callable[[np.ndarray], np.ndarray]:
        return _product(self.terms, self.row_layout, self.column_layout)

    @cached_property
    def _backward(self) -> Callable[[np.ndarray], np.ndarray]:
        return _product([transposed(term) for term in self.terms], self.column_layout, self.row_layout)


def _product(terms: Sequence[Term], rows: Layout, columns: Layout) -> Callable[[np.ndarray], np.ndarray]:
    operands = {field.index: fd.Function(field.space) for field in columns.fields}
    targets = []
    for field in rows.fields:
        own = [term for term in terms if term.block[0] == field.index]
        integrals = []
        for term in own:
            form = with_own_quadrature(as_form([term]))
            integrals += ufl.replace(form, {form.arguments()[1]: operands[term.block[1]]}).integrals()
        if integrals:
            targets.append(
                (rows.where(field.index), get_assembler(ufl.Form(integrals)), fd.Cofunction(field.space.dual()))
            )

    def product(vector: np.ndarray) -> np.ndarray:
        result = np.zeros(rows.size)
        if not on_any_rank(columns.comm, vector.any()):
            return result
        columns.scatter(vector, operands)
        for where, assembler, target in targets:
            target.dat.zero()
            assembler.execute_parloops(target)
            result[where] = target.dat.data_ro.ravel()[: len(result[where])]  # rank 0 owns a number
        return result

    return product
