"""The paper's brain problem on the paper's stack (DOLFINx, LU, a hand-written loop).

An oracle and a timing baseline that shares no code with biotfd. Serial.
Usage: dolfinx_brain.py MESH.msh split|coupled [STEPS]     Prints one JSON line.
Needs Python 3.12 with dolfinx-solver-real and meshio, and the venv's lib/ on LD_LIBRARY_PATH.
"""

import json
import sys
import time

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

path, scheme = sys.argv[1:3]
steps = int(sys.argv[3]) if len(sys.argv) > 3 else 64
tau = 1 / steps
lam = 9.08e3
mu = 548.0
alpha = (0.4, 0.2, 0.4)
store = (2.9e-4, 1.5e-5, 2.9e-4)
cond = (3.74e-8, 3.74e-8, 1.43e-7)
beta = {(0, 1): 1e-3, (0, 2): 1e-4}

raw = meshio.read(path)
cell = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
mesh = dmesh.create_mesh(MPI.COMM_WORLD, raw.cells_dict["tetra"].astype(np.int64), cell, raw.points * 1e-3)
mesh.topology.create_connectivity(2, 3)
outer = dmesh.exterior_facet_indices(mesh.topology)
inner_nodes = raw.cells_dict["triangle"][raw.cell_data_dict["gmsh:physical"]["triangle"] == 2]
nodes = mesh.geometry.input_global_indices[dmesh.entities_to_geometry(mesh, 2, outer)]
marks = np.where(np.isin(nodes, inner_nodes).all(axis=1), 2, 1).astype(np.int32)
ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 2, outer, marks))
dx = ufl.dx(mesh)

start = time.perf_counter()
V = fem.functionspace(mesh, ("P", 1, (3,)))
Q = fem.functionspace(mesh, ("P", 1, (3,)))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
p = ufl.TrialFunction(Q)
q = ufl.TestFunction(Q)


def matrix(form: ufl.Form) -> PETSc.Mat:
    m = petsc.assemble_matrix(fem.form(form))
    m.assemble()
    return m


def vector(form: ufl.Form) -> PETSc.Vec:
    return petsc.assemble_vector(fem.form(form))


def factor(m: PETSc.Mat, fixed: np.ndarray) -> PETSc.KSP:
    """The LU factorisation of a matrix whose `fixed` rows are replaced by those of the identity."""
    m = m.copy()
    m.zeroRows(fixed)
    ksp = PETSc.KSP().create()
    ksp.setOperators(m)
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    ksp.setUp()
    return ksp


def solve(ksp: PETSc.KSP, b: PETSc.Vec, fixed: np.ndarray, values: np.ndarray | float) -> PETSc.Vec:
    """Solve with `values` prescribed in the `fixed` rows. This overwrites those rows of b."""
    b.array[fixed] = values
    x = b.duplicate()
    ksp.solve(b, x)
    return x


def eps(w: ufl.Argument) -> ufl.classes.Expr:
    return ufl.sym(ufl.grad(w))


J = range(3)
a = ufl.as_vector(alpha)
A = matrix((2 * mu * ufl.inner(eps(u), eps(v)) + lam * ufl.div(u) * ufl.div(v)) * dx)
D = matrix(ufl.div(u) * ufl.dot(a, q) * dx)
Dt = D.copy().transpose()
C = matrix(sum(store[i] * p[i] * q[i] for i in J) * dx)
B = matrix(
    (
        sum(cond[i] * ufl.dot(ufl.grad(p[i]), ufl.grad(q[i])) for i in J)
        + sum(b * (p[i] - p[j]) * (q[i] - q[j]) for (i, j), b in beta.items())
    )
    * dx
)
S = matrix(ufl.dot(a, p) * ufl.dot(a, q) / (lam + 2 * mu / 3) * dx)
f = vector(10 * ufl.dot(ufl.FacetNormal(mesh), v) * ds(2))
g = vector(q[0] * dx)
skull = fem.locate_dofs_topological(V, 2, outer[marks == 1])
rim = fem.locate_dofs_topological(Q, 2, outer)
fix_u = (3 * skull[:, None] + np.arange(3)).ravel().astype(PETSc.IntType)
fix_p = np.r_[3 * rim + 1, 3 * rim + 2].astype(PETSc.IntType)
val_p = np.r_[np.zeros(len(rim)), np.full(len(rim), 10.0)]
size_u = f.size

past = [(f * 0, g * 0)]  # the paper starts every field at zero
sweeps = []
mechanics = factor(A, fix_u) if scheme == "split" else None
for n in range(1, steps + 1):
    xi = (1, -1) if n == 1 else (1.5, -2, 0.5)
    h = tau / xi[0]
    rhs = g * (h * 0.5 * (1 - np.cos(2 * np.pi * n * tau)))
    for c, (uo, po) in zip(xi[1:], past, strict=False):
        rhs -= (D * uo + C * po) * (c / xi[0])
    if scheme == "coupled":
        if n <= 2:
            fixed = np.r_[fix_u, size_u + fix_p].astype(PETSc.IntType)
            whole = factor(PETSc.Mat().createNest([[A, -Dt], [D, C + B * h]]).convert("aij"), fixed)
        b = PETSc.Vec().createWithArray(np.r_[f.array, rhs.array])
        x = solve(whole, b, fixed, np.r_[np.zeros(len(fix_u)), val_p])
        un = f.copy()
        pn = g.copy()
        un.array[:] = x.array[:size_u]
        pn.array[:] = x.array[size_u:]
    else:
        if n <= 2:
            flow = factor(C + S + B * h, fix_p)
            weight = C + S * 0.5 + B * h
        un, pn = past[0]
        gap = np.inf
        sweeps.append(0)
        while gap > tau**3.5:
            pi = solve(flow, rhs - D * un + S * pn, fix_p, val_p)
            ui = solve(mechanics, f + Dt * pi, fix_u, 0)
            du = ui - un
            dp = pi - pn
            un = ui
            pn = pi
            gap = (du.dot(A * du) / 2 + dp.dot(weight * dp)) ** 0.5
            sweeps[-1] += 1
    past = [(un, pn), past[0]]
seconds = time.perf_counter() - start

U = fem.Function(V)
P = fem.Function(Q)
U.x.array[:] = un.array
P.x.array[:] = pn.array


def integral(form: ufl.Form) -> float:
    return float(fem.assemble_scalar(fem.form(form)))


print(
    json.dumps(
        {
            "scheme": scheme,
            "steps": steps,
            "seconds": round(seconds, 2),
            "sweeps_per_step": float(np.mean(sweeps)) if sweeps else None,
            "u_L2": integral(ufl.dot(U, U) * dx) ** 0.5,
            "volume_change": integral(ufl.div(U) * dx),
            "p_L2": [integral(P[i] ** 2 * dx) ** 0.5 for i in J],
        }
    )
)
