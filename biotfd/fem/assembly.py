"""Assembling forms once, and again only when one of their inputs changes."""

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, local_rows
from biotfd.fem.real import real_rows
from biotfd.fem.sparsity import Rows, add, join, with_values
from biotfd.parallel import on_any_rank
from biotfd.spaces import is_real
from biotfd.system.definition import Source
from biotfd.system.expressions import Term, field_terms, inputs, uniform_value


class Assembler:
    """Assembles bilinear forms, and each distinct integral among them only once. So it is good for one moment."""

    def __init__(self) -> None:
        self._matrices: dict[tuple, Rows] = {}
        self._tensors: dict[tuple, fd.Matrix] = {}
        self._keys: dict[int, tuple[ufl.Form, tuple]] = {}
        self._kept: dict[tuple, Any] = {}

    def anew(self) -> "Assembler":
        """For another moment, without the milliseconds that each form takes to prepare."""
        self._matrices.clear()
        return self

    def rows(self, terms: Sequence[Term], rows: Layout, columns: Layout) -> Rows:
        summands: dict[tuple[int, ...], list[Rows]] = {}
        for term in terms:
            matrix = self._matrix(term.form)
            summands.setdefault(term.block, []).append(
                with_values(matrix, matrix.data * uniform_value(term.factor))
            )
        return join({block: add(*matrices) for block, matrices in summands.items()}, rows, columns)

    def _matrix(self, form: ufl.Form) -> Rows:
        if id(form) not in self._keys:
            self._keys[id(form)] = form, (form.signature(), inputs(form))
        if (key := self._keys[id(form)][1]) not in self._matrices:
            real = any(is_real(each.function_space()) for each in form.arguments())
            self._matrices[key] = real_rows(form) if real else self._assembled(form, key)
        return self._matrices[key]

    def _assembled(self, form: ufl.Form, key: tuple) -> Rows:
        pattern = (form.arguments(), frozenset(integral.integral_type() for integral in form.integrals()))
        if key not in self._kept:
            self._kept[key] = get_assembler(form, mat_type="aij")
        if pattern not in self._tensors:
            self._tensors[pattern] = self._kept[key].allocate()
        return local_rows(_refilled(self._tensors[pattern], self._kept[key]))


def _refilled(tensor: fd.Matrix, assembler: Any) -> PETSc.Mat:
    tensor.M.zero()
    assembler.execute_parloops(tensor)
    tensor.M.assemble()
    return tensor.petscmat


class FormMatrix(Block):
    """The matrix of a bilinear form, in the user's units and before any Dirichlet condition."""

    def __init__(self, name: str, form: ufl.Form, rows: Layout, columns: Layout, *, factorize: bool = True) -> None:
        super().__init__(rows, columns)
        self._name = name
        self._terms = field_terms(form, factorize=factorize)
        self.inputs = inputs(form) | {rows.fields[0].mesh().coordinates}

    def _rows(self, assembler: Assembler) -> Rows:
        return assembler.rows(self._terms, self.row_layout, self.column_layout)

    def assemble(self, assembler: Assembler, t: float) -> "FormMatrix":
        matrix = self._rows(assembler)
        if on_any_rank(self.row_layout.comm, not np.isfinite(matrix.data).all()):
            raise ValueError(f"the form {self._name} is not finite at t = {t:g}")
        self.fill(matrix, spare=True)
        return self


class WholeMatrix(FormMatrix):
    """For a form on one field. Firedrake's own matrix serves, which spares the copies of the largest of all."""

    def __init__(self, name: str, form: ufl.Form, layout: Layout) -> None:
        super().__init__(name, form, layout, layout, factorize=False)
        # In blocks, it is allocated, filled and applied much faster.
        self._assembler = get_assembler(form, mat_type="baij" if layout.block_size > 1 else "aij")

    def assemble(self, assembler: Assembler, t: float) -> "FormMatrix":
        if not self.version:
            self._tensor = self._assembler.allocate()
        self.mat = _refilled(self._tensor, self._assembler)
        if not math.isfinite(self.mat.norm(PETSc.NormType.FROBENIUS)):
            raise ValueError(f"the form {self._name} is not finite at t = {t:g}")
        self.version += 1
        return self


def stiffness_matrix(form: ufl.Form, layout: Layout) -> FormMatrix:
    whole = len(layout.fields) == 1 and not any(layout.real)
    return WholeMatrix("a", form, layout) if whole else FormMatrix("a", form, layout, layout, factorize=False)


class TangentMatrix(FormMatrix):
    """A form plus a derivative. That is left out where it does not exist, as for a square root at zero."""

    def __init__(self, form: ufl.Form, derivative: ufl.Form, rows: Layout, columns: Layout) -> None:
        super().__init__("b", form, rows, columns)
        self._derivative = field_terms(derivative, factorize=False)

    def _rows(self, assembler: Assembler) -> Rows:
        slopes = assembler.rows(self._derivative, self.row_layout, self.column_layout)
        slopes = with_values(slopes, np.where(np.isfinite(slopes.data), slopes.data, 0))
        return add(super()._rows(assembler), slopes) if self._terms else slopes


class Load:
    """A linear form and sources, as a vector. Each term is a uniform factor times an assembled shape."""

    def __init__(
        self, form: ufl.Form, layout: Layout, sources: Sequence[Source] = (), *, factorize: bool = True
    ) -> None:
        self._layout = layout
        self._sources = sources
        self._coordinates = layout.fields[0].mesh().coordinates
        terms = field_terms(form, factorize=factorize)
        self._factors = [(term.block[0], term.factor) for term in terms]
        self._factors += [(source.field, source.rate) for source in sources]
        self._shapes = [fd.Cofunction(layout.fields[field].dual()) for field, _ in self._factors]
        self._assemblers = [(inputs(term.form) | {self._coordinates}, get_assembler(term.form)) for term in terms]
        self.inputs = inputs(form, *(source.rate for source in sources)) | {self._coordinates}
        self.vector = np.zeros(layout.size)
        #: The largest that any term has been at each unknown, which is what round-off in their sum goes with.
        self.sizes = np.zeros(layout.size)

    @classmethod
    def now(cls, form: ufl.Form, layout: Layout, sources: Sequence[Source] = ()) -> "Load":
        load = cls(form, layout, sources)
        return load.update(load.inputs)

    def update(self, changed: frozenset) -> "Load":
        if not changed & self.inputs:
            return self
        for (needs, assembler), shape in zip(self._assemblers, self._shapes, strict=False):
            if changed & needs:
                shape.dat.zero()
                assembler.execute_parloops(shape)
        if self._coordinates in changed:
            for index, source in enumerate(self._sources, len(self._assemblers)):
                self._shapes[index] = source.shape()
        self.vector = np.zeros(self._layout.size)
        with np.errstate(invalid="ignore"):  # the solver reports data that are not finite
            for (field, factor), shape in zip(self._factors, self._shapes, strict=True):
                where = self._layout.slices[field]
                term = uniform_value(factor) * shape.dat.data_ro.ravel()
                self.vector[where] += term
                self.sizes[where] = np.fmax(self.sizes[where], abs(term))
        return self
