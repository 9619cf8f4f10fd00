"""Matrices with a Real space on one side. Firedrake keeps them as vectors, and rank 0 owns the Real unknown."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from biotfd.fem.sparsity import Rows
from biotfd.spaces import cellwise, is_real, unknowns_in


def real_rows(form: ufl.Form) -> Rows:
    test, trial = (argument.function_space() for argument in form.arguments())
    if is_real(trial):
        values, reached = _column(form)
        pointers = np.concatenate([[0], np.cumsum(reached)]).astype(PETSc.IntType)
        return Rows((values[reached], np.zeros(pointers[-1], PETSc.IntType), pointers), (len(reached), 1))
    values, reached = _column(ufl.adjoint(form))
    start = sum(test.comm.allgather(len(values))[: test.comm.rank])
    pieces = test.comm.gather((values[reached], np.flatnonzero(reached) + start))
    if test.comm.rank:
        return Rows((0, trial.dim()))
    data, columns = map(np.concatenate, zip(*pieces, strict=True))
    return Rows((data, columns.astype(PETSc.IntType), np.array([0, len(data)], PETSc.IntType)), (1, trial.dim()))


def _column(form: ufl.Form) -> tuple[np.ndarray, np.ndarray]:
    """For a Real trial function: the values at this rank's test functions, and which the integrals reach."""
    space, real = (argument.function_space() for argument in form.arguments())
    if real.value_shape:
        raise ValueError("a Real space must be scalar; use one for each component")
    values = fd.assemble(ufl.action(form, fd.Function(real).assign(1))).dat.data_ro.ravel()
    if is_real(space):
        return values[: space.dof_dset.size], np.ones(space.dof_dset.size, dtype=bool)
    return values, _reached(form, space)


def _reached(form: ufl.Form, space: WithGeometry) -> np.ndarray:
    touched = cellwise(space.mesh())
    cell = fd.TestFunction(touched.function_space())
    integrals = [
        each.reconstruct(integrand=fd.avg(cell) if "interior" in each.integral_type() else cell, metadata={})
        for each in form.integrals()
    ]
    touched.dat.data_wo[:] = fd.assemble(ufl.Form(integrals)).dat.data_ro > 0
    return unknowns_in(touched, space).dat.data_ro.ravel() > 0
