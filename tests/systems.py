"""Systems that are not Biot's, written as a user would, each with an exact solution.

The solutions lie in the finite element spaces, so all of the error comes from time and from the solver.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake import as_vector, cos, div, dot, exp, grad, inner, sin, sym

from biotfd import BDFStepper, TransientProblem
from support import square

dx = fd.dx(degree=4)


@dataclass
class Exact:
    problem: TransientProblem
    fields: list

    def errors(self):
        pairs = zip(self.problem.solution.subfunctions, self.fields, strict=True)
        return np.array([fd.assemble(inner(found - exact, found - exact) * dx) ** 0.5 for found, exact in pairs])

    def run(self, order, dt, until=1.0, **options):
        self.stepper = BDFStepper(self.problem, order, dt, **options)
        self.stepper.run(until)
        return self


def manufactured(spaces, content, rate, solution, held, mesh=None, **options):
    """`content` and `rate` give the integrands of M and F from the fields and then the test functions."""
    mesh, t = mesh or square(), fd.Constant(0.0)
    spaces = [
        fd.VectorFunctionSpace(mesh, "CG", 2) if each == "vector" else fd.FunctionSpace(mesh, "CG", 1)
        for each in spaces
    ]
    W = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
    w, time = fd.Function(W), ufl.variable(t)
    fields, tests, exact = fd.split(w), fd.TestFunctions(W), solution(*fd.SpatialCoordinate(mesh), time)
    source = ufl.diff(content(*exact, *tests), time) + rate(*exact, *tests)
    bcs = [fd.DirichletBC(W.sub(i) if len(spaces) > 1 else W, exact[i], where) for i, where in held.items()]
    for field, value in zip(w.subfunctions, exact, strict=True):
        field.interpolate(value)
    M, F = content(*fields, *tests) * dx, (rate(*fields, *tests) - source) * dx
    return Exact(TransientProblem(M, F, w, bcs=bcs, time=t, **options), exact)


def elastic(u, v):
    return 2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)


def displacement(x, y, t):
    return 0.1 * as_vector([sin(2 * t + 1) * (x * x + y), exp(-t) * (x * y + y * y)])


def richards(**options):
    """Gardner's soil, in mixed form: the water content is a function of the head."""
    return manufactured(
        ["scalar"],
        lambda p, q: 0.4 * exp(p) * q,
        lambda p, q: 0.05 * exp(p) * dot(grad(p) + as_vector([0, 1]), grad(q)),
        lambda x, y, t: [-1 + 0.5 * sin(2 * t + 1) * (x - y) + 0.3 * cos(3 * t)],
        {0: 4},
        **options,
    )


def heat_flow_mechanics(joules=1.0, **options):
    """The heat equation is multiplied by `joules`, which must change nothing."""
    return manufactured(
        ["vector", "scalar", "scalar"],
        lambda u, p, T, v, q, s: (0.8 * div(u) + 0.5 * p - 0.1 * T) * q + joules * (T + 0.1 * div(u)) * s,
        lambda u, p, T, v, q, s: (
            elastic(u, v)
            - 0.8 * p * div(v)
            - 0.3 * T * div(v)
            + 0.2 * dot(grad(p), grad(q))
            + joules * (0.1 * dot(grad(T), grad(s)) + 0.2 * p.dx(0) * s)
        ),
        lambda x, y, t: [displacement(x, y, t), cos(2 * t) * (1 + x - y), sin(3 * t + 0.5) * (2 * y - x)],
        {0: 3, 1: 4, 2: 1},
        **{"splits": {"heat": [2], "flow": [1], "mechanics": [0]}} | options,
    )


def biot(stress, sign=1, **options):
    return manufactured(
        ["vector", "scalar"],
        lambda u, p, v, q: sign * (0.8 * div(u) + 0.2 * p) * q,
        lambda u, p, v, q: stress(u, p, v) + sign * 0.2 * dot(grad(p), grad(q)),
        lambda x, y, t: [displacement(x, y, t), 0.2 * cos(2 * t) * (1 + x - y)],
        {0: 3, 1: 4},
        **options,
    )


def other_upper_block(**options):
    return biot(lambda u, p, v: elastic(u, v) - p * (0.3 * v[0].dx(0) + 1.2 * v[1].dx(1)), **options)


def nonlinear_solid(**options):
    """A neo-Hookean skeleton."""

    def stress(u, p, v):
        F = fd.Identity(2) + grad(u)
        return inner(F - fd.inv(F).T + (fd.ln(fd.det(F)) - 0.8 * p * fd.det(F)) * fd.inv(F).T, grad(v))

    return biot(stress, **options)


def stokes(convection=0, held=(1, 3, 4), **options):
    return manufactured(
        ["vector", "scalar"],
        lambda u, p, v, q: inner(u, v),
        lambda u, p, v, q: (
            0.1 * inner(grad(u), grad(v)) + convection * inner(grad(u) * u, v) - p * div(v) - div(u) * q
        ),
        lambda x, y, t: [
            as_vector([sin(2 * t + 1) * x * x + exp(-t) * y, -2 * sin(2 * t + 1) * x * y]),
            cos(3 * t) * (x - y),
        ],
        {0: held},
        **options,
    )


SYSTEMS = {
    each.__name__: each for each in (richards, heat_flow_mechanics, other_upper_block, nonlinear_solid, stokes)
}


def reaction(rate=1.0, start=None, mesh=None, **options):
    """Two of a make one b, and back, in a closed box. By default the mean of a + 2b is 1."""
    mesh = mesh or square()
    Q = fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(Q * Q)
    w.sub(0).interpolate(2 * fd.SpatialCoordinate(mesh)[0] if start is None else start)
    (a, b), (r, s) = fd.split(w), fd.TestFunctions(w.function_space())
    F = dot(grad(a), grad(r)) + 0.1 * dot(grad(b), grad(s)) + (rate * a - 3 * b) * (2 * r - s)
    return TransientProblem((a * r + b * s) * dx, F * dx, w, **options)
