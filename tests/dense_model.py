"""The scheme and its rule for changes, with dense matrices and nothing else."""

import firedrake as fd
import numpy as np
from firedrake import div, dx, grad, inner, sym

from biotfd.stepping.startup import start_up
from support import square

MATERIALS = {"lmbda": 1.0, "alpha": 0.8, "storage": 0.3, "mobility": 0.2}
LOADS = {"load": 1.0, "source": 0.5, "top": 0.2}


def _matrix(form):
    return fd.assemble(form, mat_type="aij").petscmat.convert("dense").getDenseArray().copy()


class DenseModel:
    """`support.column`, with its source times cos t."""

    def __init__(self, order, dt, formulation):
        V, Q = fd.VectorFunctionSpace(square(2), "CG", 2), fd.FunctionSpace(square(2), "CG", 1)
        u, v, p, q = fd.TrialFunction(V), fd.TestFunction(V), fd.TrialFunction(Q), fd.TestFunction(Q)
        integrands = (
            2 * inner(sym(grad(u)), sym(grad(v))),
            div(u) * div(v),
            div(u) * q,
            p * q,
            inner(grad(p), grad(q)),
        )
        self.shear, self.bulk, self.div, self.mass, self.laplace = (_matrix(each * dx) for each in integrands)
        if formulation == "total_pressure":
            self.bulk = self.div.T @ np.linalg.solve(self.mass, self.div)
        self.traction = fd.assemble(-v[1] * fd.ds(4)).dat.data_ro.ravel()
        base, sides = (2 * fd.DirichletBC(V, 0, where).nodes for where in (3, (1, 2)))
        self.held, self.drained = np.concatenate([base, base + 1, sides]), V.dim() + fd.DirichletBC(Q, 0, 4).nodes
        self.u, self.p = slice(0, V.dim()), slice(V.dim(), None)
        self.order, self.dt, self.values = order, dt, MATERIALS | LOADS
        self.assigned, self.assigned_before = set(), None
        self.start(0.0, np.zeros(V.dim() + Q.dim()))

    def content(self, state):
        return self.values["alpha"] * self.div @ state[self.u] + self.values["storage"] * self.mass @ state[self.p]

    def start(self, t, state):
        self.t, self.state, self.contents, self.ends = t, state, {t: self.content(state)}, [t]

    def assign(self, name, value):
        self.values[name] = value
        self.assigned.add(name)
        if name in MATERIALS:
            self.start(self.t, self.state)

    def advance(self):
        if self.assigned_before is not None and self.assigned - self.assigned_before:
            self.start(self.t, self.state)
        self.assigned, self.assigned_before, start = set(), self.assigned, self.t
        if len(self.ends) >= self.order:
            self.solve(start + self.dt, self.ends[-self.order :])
        elif self.order == 2:
            self.solve(start + self.dt, [start])
        else:
            for end, length, order in start_up(self.order)[len(self.ends) - 1]:
                wanted = self.t - length * self.dt * np.arange(order)
                self.solve(start + end * self.dt, [min(self.contents, key=lambda t: abs(t - s)) for s in wanted])
        self.ends.append(self.t)

    def solve(self, t, times):
        value, lags = self.values, np.array([t, *times]) - t
        scaled = np.vander(lags / abs(lags).max(), increasing=True).T
        leading, *weights = np.linalg.solve(scaled, np.eye(len(lags))[1]) / abs(lags).max()
        coupling = value["alpha"] * self.div
        flow = leading * value["storage"] * self.mass + value["mobility"] * self.laplace
        matrix = np.block([[self.shear + value["lmbda"] * self.bulk, -coupling.T], [leading * coupling, flow]])
        past = sum(weight * self.contents[s] for weight, s in zip(weights, times, strict=True))
        source = value["source"] * np.cos(t) * self.mass.sum(axis=1)
        right = np.concatenate([value["load"] * self.traction, source - past])
        for rows, level in ((self.held, 0), (self.drained, value["top"])):
            matrix[rows], right[rows] = np.eye(len(right))[rows], level
        self.t, self.state = t, np.linalg.solve(matrix, right)
        self.contents[t] = self.content(self.state)
