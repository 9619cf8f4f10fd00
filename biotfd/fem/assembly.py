"""Assembling terms once, and again only when one of their inputs changes."""

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, Matrix, local_rows
from biotfd.fem.nodal import nodal_rows
from biotfd.fem.real import real_rows
from biotfd.fem.sparsity import Rows, add, join, with_values
from biotfd.parallel import on_any_rank
from biotfd.spaces import is_real
from biotfd.system.derivatives import identity
from biotfd.system.expressions import inputs, uniform_reader, uniform_value
from biotfd.system.local import is_nodal_form
from biotfd.system.terms import NodalLoad, Term, as_form, field_terms


class Assembler:
    """Assembles bilinear terms, and each distinct form only once. Its matrices hold until a coefficient changes."""

    def __init__(self) -> None:
        self._matrices: dict[tuple, Rows] = {}
        self._tensors: dict[tuple, fd.Matrix] = {}
        self._keys: dict[int, tuple[ufl.Form, tuple]] = {}
        self._kept: dict[tuple, Any] = {}

    def anew(self) -> "Assembler":
        """Forget the matrices, but keep the assemblers, which take milliseconds each to prepare."""
        self._matrices.clear()
        return self

    def rows(self, terms: Sequence[Term], rows: Layout, columns: Layout, *, finite: bool = False) -> Rows:
        """This rank's rows of the sum. With `finite`, a term's entries that are not finite count as zero."""
        factors: dict[tuple, float] = {}
        for term in terms:
            place = term.block, self._have(term.form)
            factors[place] = factors.get(place, 0) + uniform_value(term.factor)
        summands: dict[tuple[int, ...], list[Rows]] = {}
        for (block, key), factor in factors.items():
            matrix = self._matrices[key]
            values = matrix.data * factor
            if finite:
                values[~np.isfinite(values)] = 0
            summands.setdefault(block, []).append(with_values(matrix, values))
        return join({block: add(*matrices) for block, matrices in summands.items()}, rows, columns)

    def matrix(self, form: ufl.Form) -> Rows:
        """This rank's rows of one form, in the numbering of its own spaces."""
        return self._matrices[self._have(form)]

    def _have(self, form: ufl.Form) -> tuple:
        """The key of its matrix, which is assembled if need be."""
        if id(form) not in self._keys:
            self._keys[id(form)] = form, identity(form)
        if (key := self._keys[id(form)][1]) not in self._matrices:
            real = any(is_real(each.function_space()) for each in form.arguments())
            if real:
                self._matrices[key] = real_rows(form)
            else:
                self._matrices[key] = nodal_rows(form) if is_nodal_form(form) else self._assembled(form, key)
        return key

    def _assembled(self, form: ufl.Form, key: tuple) -> Rows:
        pattern = (form.arguments(), frozenset(integral.integral_type() for integral in form.integrals()))
        if key not in self._kept:
            self._kept[key] = _matrix_assembler(form)
        if pattern not in self._tensors:
            self._tensors[pattern] = self._kept[key].allocate()
        return local_rows(_refilled(self._tensors[pattern], self._kept[key]))


def _matrix_assembler(form: ufl.Form) -> Any:
    """In blocks, the matrix of a vector field is allocated, filled and applied much faster."""
    test, trial = (each.function_space() for each in form.arguments())
    return get_assembler(form, mat_type="baij" if test == trial and test.block_size > 1 else "aij")


def _refilled(tensor: fd.Matrix, assembler: Any) -> PETSc.Mat:
    tensor.M.zero()
    assembler.execute_parloops(tensor)
    tensor.M.assemble()
    return tensor.petscmat


def form_inputs(terms: Sequence[Term], layout: Layout) -> frozenset:
    """What the matrix of some terms depends on."""
    return frozenset({layout.spaces[0].mesh().coordinates}).union(*(term.inputs for term in terms))


def not_finite(terms: Sequence[Term], t: float) -> ValueError:
    labels = " or ".join(dict.fromkeys(term.label for term in terms))
    return ValueError(f"the form {labels} is not finite at t = {t:g}")


class FormMatrix(Block):
    """The matrix of some bilinear terms, in the user's units and before any Dirichlet condition."""

    def __init__(self, terms: Sequence[Term], rows: Layout, columns: Layout) -> None:
        super().__init__(rows, columns)
        self.terms = terms
        self.inputs = form_inputs(terms, rows)

    def assemble(self, assembler: Assembler, t: float) -> "FormMatrix":
        matrix = self._rows(assembler)
        if on_any_rank(self.row_layout.comm, not np.isfinite(matrix.data).all()):
            raise not_finite(self.terms, t)
        self.fill(matrix, spare=True)
        return self

    def _rows(self, assembler: Assembler) -> Rows:
        return assembler.rows(self.terms, self.row_layout, self.column_layout)


def mass_matrix(trial: ufl.classes.Expr, rows: Layout, columns: Layout) -> Block:
    """∫ trial·v for the test functions v of a layout with one field."""
    form = fd.inner(trial, fd.TestFunction(rows.spaces[0])) * fd.dx
    return FormMatrix(field_terms(form, "mass"), rows, columns).assemble(Assembler(), 0)


class WholeMatrix(FormMatrix):
    """The matrix of terms on one field, as Firedrake holds it. This spares copies of the largest matrix."""

    def __init__(self, terms: Sequence[Term], layout: Layout) -> None:
        super().__init__(terms, layout, layout)
        self._assembler = _matrix_assembler(as_form(terms))

    def assemble(self, assembler: Assembler, t: float) -> "FormMatrix":
        if not self.version:
            self._tensor = self._assembler.allocate()
        self.mat = _refilled(self._tensor, self._assembler)
        if not math.isfinite(self.mat.norm(PETSc.NormType.FROBENIUS)):
            raise not_finite(self.terms, t)
        self.version += 1
        return self


class TangentMatrix(FormMatrix):
    """A block of the Jacobian that depends on the iterate: the `linear` block, if any, plus more terms.

    Slopes are left out where they do not exist, as for a square root at zero.
    """

    def __init__(
        self, linear: Matrix | None, frozen: Sequence[Term], slopes: Sequence[Term], rows: Layout, columns: Layout
    ) -> None:
        super().__init__([*frozen, *slopes], rows, columns)
        self._linear = linear
        self._frozen = frozen
        self.slopes = slopes

    def _rows(self, assembler: Assembler) -> Rows:
        parts = [self._linear.rows()] if self._linear else []
        for terms, finite in ((self._frozen, False), (self.slopes, True)):
            if terms:
                parts.append(assembler.rows(terms, self.row_layout, self.column_layout, finite=finite))
        return add(*parts)


class FormVector:
    """The vector of some terms with one argument. Each is a uniform factor times an assembled shape."""

    def __init__(self, terms: Sequence[Term | NodalLoad], layout: Layout, mesh: fd.MeshGeometry) -> None:
        self.terms = terms
        self._layout = layout
        self._shapes = [fd.Cofunction(layout.spaces[layout.position[term.block[0]]].dual()) for term in terms]
        self._assemblers = [get_assembler(term.form) if isinstance(term, Term) else None for term in terms]
        self._factors = [uniform_reader(term.factor) for term in terms]
        moved = frozenset({mesh.coordinates})
        self._needs = [moved | inputs(term.form) if isinstance(term, Term) else moved for term in terms]
        self.inputs = frozenset().union(*self._needs, *(term.inputs for term in terms))
        self.vector = np.zeros(layout.size)
        #: The largest that any term has been at each unknown, which is what round-off in their sum goes with.
        self.sizes = np.zeros(layout.size)

    def update(self, changed: frozenset, *, trial: bool = False) -> "FormVector":
        """Assemble what the changed inputs touch. A `trial` step may be wild, and is left out of `sizes`."""
        if changed.isdisjoint(self.inputs):
            return self
        self.vector = np.zeros(self._layout.size)
        for index, term in enumerate(self.terms):
            if not changed.isdisjoint(self._needs[index]):
                self._assemble(index)
            where = self._layout.where(term.block[0])
            with np.errstate(invalid="ignore", over="ignore"):  # the solver reports data that are not finite
                values = self._factors[index]() * self._shapes[index].dat.data_ro.ravel()
                self.vector[where] += values
            if not trial:
                self.sizes[where] = np.fmax(self.sizes[where], abs(values))
        return self

    def _assemble(self, index: int) -> None:
        if isinstance(term := self.terms[index], NodalLoad):
            self._shapes[index] = term.shape()
        else:
            self._shapes[index].dat.zero()
            self._assemblers[index].execute_parloops(self._shapes[index])  # type: ignore[union-attr]


def assembled(terms: Sequence[Term | NodalLoad], layout: Layout, mesh: fd.MeshGeometry) -> np.ndarray:
    """The vector of some terms, once and without any matrix."""
    vector = FormVector(terms, layout, mesh)
    return vector.update(vector.inputs).vector
