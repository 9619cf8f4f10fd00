"""Assembling forms once, and again only when one of their inputs changes."""

from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from mpi4py import MPI
from scipy import sparse

from biotfd.forms.expressions import field_terms, inputs, uniform_value
from biotfd.forms.layout import Blocks, Layout
from biotfd.forms.matrices import local_rows
from biotfd.parallel import global_sum


class Watch:
    """Tells which Constants and Functions have changed. It compares values, so no way of assigning is missed."""

    def __init__(self, comm: MPI.Comm, watched: Iterable[fd.Constant | fd.Function]) -> None:
        self._comm = comm
        # Every rank must list them in the same order.
        self._watched = sorted(watched, key=lambda item: (isinstance(item, fd.Function), item.count()))
        self._seen = [self._values(item) for item in self._watched]

    @staticmethod
    def _values(item: fd.Constant | fd.Function) -> list[bytes]:
        return [part.dat.data_ro.tobytes() for part in item.subfunctions]

    def forget(self) -> None:
        """Count everything as changed, after an update that did not finish."""
        self._seen = [[] for _ in self._watched]

    def changed(self) -> frozenset:
        now = [self._values(item) for item in self._watched]
        flags = np.array([new != old for new, old in zip(now, self._seen, strict=True)], dtype=float)
        self._seen = now
        return frozenset(
            item for item, flag in zip(self._watched, global_sum(self._comm, flags), strict=True) if flag
        )


class BilinearForm:
    """A bilinear form, ready to be assembled field by field."""

    def __init__(self, form: ufl.Form, *, factorize: bool = True) -> None:
        self.inputs = inputs(form)
        self.terms = field_terms(form, factorize=factorize)


class BlockAssembler:
    """Assembles bilinear forms, and each distinct integral among them only once until it is cleared."""

    def __init__(self) -> None:
        self._matrices: dict[tuple, sparse.csr_array] = {}
        self._tensors: dict[tuple, fd.Matrix] = {}

    def clear(self) -> None:
        self._matrices.clear()
        self._tensors.clear()

    def blocks(self, form: BilinearForm) -> Blocks:
        blocks: dict[tuple[int, ...], sparse.csr_array] = {}
        for term in form.terms:
            matrix = self._matrix(term.form) * uniform_value(term.factor)
            blocks[term.block] = blocks[term.block] + matrix if term.block in blocks else matrix
        return blocks

    def _matrix(self, form: ufl.Form) -> sparse.csr_array:
        key = (form.signature(), inputs(form))
        if key not in self._matrices:
            kinds = frozenset(integral.integral_type() for integral in form.integrals())
            pattern = (form.arguments(), kinds)
            if pattern in self._tensors:
                fd.assemble(form, tensor=self._tensors[pattern])
            else:
                self._tensors[pattern] = fd.assemble(form, mat_type="aij")
            self._matrices[key] = local_rows(self._tensors[pattern].petscmat)
        return self._matrices[key]


PointLoad = tuple[int, ufl.classes.Expr, fd.Cofunction]


class Load:
    """A linear form, plus loads (field, uniform rate, assembled shape), as a vector in a layout."""

    def __init__(self, form: ufl.Form, layout: Layout, point_loads: Sequence[PointLoad] = ()) -> None:
        self._layout = layout
        terms = field_terms(form)
        self._parts = [
            (term.block[0], term.factor, fd.Cofunction(layout.fields[term.block[0]].dual())) for term in terms
        ]
        self._assemblers = [(inputs(term.form), get_assembler(term.form)) for term in terms]
        self._parts += point_loads
        self.inputs = inputs(form, *(rate for _, rate, _ in point_loads))
        self.vector = np.zeros(layout.size)
        self.update(None)

    def update(self, changed: frozenset | None) -> None:
        """Follow the inputs that changed; None stands for all of them."""
        if changed is not None and not changed & self.inputs:
            return
        for (needs, assembler), (_, _, shape) in zip(self._assemblers, self._parts, strict=False):
            if changed is None or changed & needs:
                shape.dat.zero()
                assembler.execute_parloops(shape)
        self.vector[:] = 0
        for field, factor, shape in self._parts:
            self.vector[self._layout.slices[field]] += uniform_value(factor) * shape.dat.data_ro.ravel()
