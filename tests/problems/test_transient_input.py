"""What a TransientProblem refuses, before any step."""

import firedrake as fd
import pytest
from firedrake import div, dot, dx, grad, inner

from biotfd import BDFStepper, TransientProblem, analysis, fluid_balance
from support import square
from systems import elastic, richards, stokes

V, Q = fd.VectorFunctionSpace(square(), "CG", 2), fd.FunctionSpace(square(), "CG", 1)
W = V * Q
w = fd.Function(W)
(u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
M, F = (div(u) + p) * q * dx, (elastic(u, v) - p * div(v) + dot(grad(p), grad(q))) * dx
VALID = {"M": M, "F": F, "solution": w, "bcs": fd.DirichletBC(W.sub(0), 0, 3)}
other = fd.split(fd.Function(W))[1]

FAULTS = [
    ({"M": other * q * dx}, "M does not hold `solution`"),
    ({"F": other * q * dx}, "F does not hold `solution`"),
    ({"M": fd.TrialFunctions(W)[1] * q * dx}, "M holds a trial function"),
    ({"M": p * dx}, "M holds no test function"),
    ({"M": p * q}, "M must be a UFL form"),
    ({"F": F - fd.Cofunction(W.dual())}, "F must be a UFL form"),
    ({"M": p * fd.TestFunction(Q) * dx}, "M has a test or trial function of another space"),
    ({"F": F + p * fd.TestFunction(Q) * dx}, "F mixes test functions of different spaces"),
    ({"F": F + p * dx}, "F must be linear in the test function"),
    ({"M": w.sub(1) * q * dx}, r"Use split\(solution\)"),
    ({"F": F + w.sub(0).sub(1) * q * dx}, r"Use split\(solution\)"),
    ({"solution": u}, "solution must be a firedrake.Function"),
    ({"solution": fd.Function(fd.RestrictedFunctionSpace(Q, [1]))}, "RestrictedFunctionSpace"),
    ({"solution": fd.Function(Q * fd.FunctionSpace(Q.mesh(), "HDiv Trace", 0))}, "trace space"),
    ({"bcs": [fd.DirichletBC(V, 0, 3)]}, "must be on the space W of `solution`"),
    ({"bcs": [fd.DirichletBC(W.sub(1), u[0], 3)]}, "DirichletBC depends on `solution`"),
    ({"bcs": ["top"]}, "bcs must hold firedrake.DirichletBCs"),
    ({"time": 0.0}, "time must be a scalar"),
    ({"splits": {"flow": [1]}}, "field 0 is in no split"),
    ({"splits": {"flow": [0, 1], "mechanics": [0]}}, "field 0 is in two splits"),
    ({"splits": {"flow": [1, 2], "mechanics": [0]}}, "indices from 0 to 1"),
    ({"splits": {"flow": ["p"], "mechanics": [0]}}, "indices from 0 to 1"),
    ({"splits": {"pore flow": [1], "mechanics": [0]}}, "name of a split"),
    ({"splits": [[0], [1]]}, "splits must map names"),
    ({"stabilization": p * q * dx}, "stabilization must be a bilinear"),
    ({"stabilization": fd.TrialFunction(Q) * fd.TestFunction(Q) * dx}, "of another space"),
    ({"F": dot(grad(p), grad(q)) * dx}, "singular: no term .* the field 0"),
    ({"M": p * q * dx, "F": p * div(v) * dx}, "singular: neither M nor F depends on the field 0"),
    (
        {"M": inner(u, v) * dx, "F": (p * div(v) + div(u) * q) * dx, "splits": {"a": [0], "b": [1]}},
        "split 'b' is singular",
    ),
    ({"bcs": ()}, "split 'mechanics' is singular.*rigid motion"),
    (
        {"M": inner(u, v) * dx, "F": (dot(grad(p), grad(q)) + dot(grad(p), v)) * dx},
        "split 'mechanics' is singular.*'w1' is undetermined",
    ),
]


@pytest.mark.parametrize(("fault", "message"), FAULTS, ids=[f"{i} {each[1]}" for i, each in enumerate(FAULTS)])
def test_a_fault_is_named(fault, message):
    with pytest.raises((TypeError, ValueError), match=message):
        BDFStepper(TransientProblem(**VALID | fault), 2, 0.1)


def test_a_tangent_that_is_singular_at_the_first_guess_says_so():
    w = fd.Function(Q * Q)
    (a, b), (r, s) = fd.split(w), fd.TestFunctions(w.function_space())
    problem = TransientProblem(a * r * dx, (dot(grad(b), grad(s)) + (b**3 - a) * s - r) * dx, w)
    with pytest.raises(ValueError, match="singular.*another initial"):
        BDFStepper(problem, 1, 8)
    w.sub(1).assign(1)
    BDFStepper(problem, 1, 8).advance()
    assert w.sub(1).dat.data_ro == pytest.approx(2, rel=1e-4)


def test_an_enclosed_flow_needs_a_level_for_its_pressure():
    with pytest.raises(ValueError, match="split 'flow' is singular.*'w1' is undetermined"):
        BDFStepper(stokes(held="on_boundary").problem, 2, 0.1)


def test_an_unstable_pair_of_elements_is_singular():
    w = fd.Function(fd.VectorFunctionSpace(square(), "CG", 1) * fd.FunctionSpace(square(), "DG", 1))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(w.function_space())
    problem = TransientProblem(inner(u, v) * dx, (inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx, w)
    with pytest.raises(ValueError, match="split 'flow' is singular.*inf-sup"):
        BDFStepper(problem, 2, 0.1)


def test_what_needs_biots_physics_says_so():
    stepper = richards().run(1, 1).stepper
    for refused in (
        lambda: stepper.outflow(4),
        lambda: fluid_balance(stepper),
        lambda: analysis.coupling_strength(stepper.problem),
    ):
        with pytest.raises(TypeError, match="BiotProblem"):
            refused()


def test_a_state_needs_all_fields():
    with pytest.raises(TypeError, match="a value for each of"):
        TransientProblem(**VALID).set_state(0)
    with pytest.raises(TypeError, match="a tuple of 2 expressions"):
        BDFStepper(TransientProblem(**VALID), 2, 0.1, starting_values=lambda t: 0)
