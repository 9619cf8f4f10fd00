"""Matrices of forms with a nodal quadrature, which have one entry in each row."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from biotfd.fem.sparsity import Rows


def nodal_rows(form: ufl.Form) -> Rows:
    """Two products find them: that with ones gives the entries, and that with the indices then their columns.

    Assembling the matrix would store a zero for each pair of nodes in a cell.
    """
    space = form.arguments()[1].function_space()
    probe = fd.Function(space)
    action = ufl.action(form, probe)
    own = probe.dat.data_wo.reshape(-1)
    own[:] = 1
    entries = fd.assemble(action).dat.data_ro.ravel().copy()
    probe.dat.data_wo.reshape(-1)[:] = np.arange(len(own)) + sum(space.comm.allgather(len(own))[: space.comm.rank])
    weighted = fd.assemble(action).dat.data_ro.ravel()
    columns = np.rint(np.divide(weighted, entries, out=0 * entries, where=entries != 0)).astype(PETSc.IntType)
    return Rows((entries, columns, np.arange(len(entries) + 1, dtype=PETSc.IntType)), (len(entries), space.dim()))
