"""The one residual: it is what runs, and all else follows from it."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape

from biotfd import (
    BDFStepper,
    BiotProblem,
    ConvergenceError,
    Displacement,
    Network,
    Pressure,
    Robin,
    Solid,
    Traction,
    TransientProblem,
    Well,
    presets,
)
from biotfd.adjoint.sensitivity import Sensitivity
from biotfd.fem.matrices import NegativeTranspose
from biotfd.system import residual
from biotfd.system.expressions import inputs
from biotfd.system.terms import as_form, field_terms
from support import finished, footing, mean, softening, square, tank
from systems import heat_flow_mechanics, nonlinear_solid, richards


def everything(formulation="standard"):
    t, (x, _) = fd.Constant(0.0), fd.SpatialCoordinate(square())
    return BiotProblem(
        square(),
        Solid(1 + t, 1),
        {"a": Network(0.5 + 0.1 * t, 1 + t * x, 1, source=fd.sin(t + x)), "b": Network(0.3, 0, 0.1)},
        exchange={("a", "b"): 2},
        bcs=[Displacement(3, (0, t)), Traction(4, (0, -t)), Pressure(4, t * x, "a"), Robin(2, 1, t, "b")],
        wells=[Well((0.3, 0.5), -2 * t, "b")],
        time=t,
        formulation=formulation,
        initial_pressure=3 + x,
    )


PROBLEMS = {
    "networks": everything,
    "total pressure": lambda: everything("total_pressure"),
    "nonlinear flow": softening,
    "nonlinear content": lambda: richards().problem,
    "nonlinear solid": lambda: nonlinear_solid().problem,
    "three splits": lambda: heat_flow_mechanics().problem,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_operator_gives_what_firedrake_assembles_from_m_and_f(name):
    problem, random, h = PROBLEMS[name](), np.random.default_rng(0).random, 0.3
    scheme = BDFStepper(problem, 2, 0.1).scheme
    operator, unknowns, matrix = scheme.operator, scheme.unknowns, scheme.solver.matrix
    state, past = 0.01 * random(unknowns.size), random(unknowns.content_layout.size)
    operator.update(0.7)
    unknowns.scatter(state, problem.solution)
    expected = unknowns.gather(fd.assemble(problem.M)) + h * unknowns.gather(fd.assemble(problem.F))
    expected -= unknowns.padded(past)
    expected[unknowns.algebraic] /= h
    assert operator.residual(state, h, past) == pytest.approx(expected, abs=1e-13)

    operator.linearize(state)
    scheme.solver.linear.update(h)
    direction, image = unknowns.vec(random(unknowns.size) * ~operator.constraints.fixed), unknowns.vec()
    matrix.mat.mult(direction, image)
    below, above = (
        operator.residual(state + e * matrix.correction(direction.array), h, past) for e in (-1e-6, 1e-6)
    )
    assert matrix.right_side(above - below) / 2e-6 == pytest.approx(image.array, rel=1e-6, abs=1e-7)


def test_the_adjoint_differentiates_the_same():
    problem, random = everything(), np.random.default_rng(0).random
    scheme = BDFStepper(problem, 2, 0.1).scheme
    unknowns, (state, weights, step) = scheme.unknowns, random((3, scheme.unknowns.size))
    force, fluid = weights[unknowns.algebraic], weights[unknowns.transient]
    scheme.operator.update(0.7)
    found = Sensitivity(scheme.operator.symbolic, unknowns).at(state, {"G": force, "M": fluid, "F": 0.3 * fluid})
    before, after = (weights @ scheme.operator.residual(each, 0.3, 0 * fluid) for each in (state, state + step))
    assert found.value() == pytest.approx(before, rel=1e-10)
    assert found.by_state() @ step == pytest.approx(after - before, rel=1e-10)


def linear_error():
    """A tank that fills at the rate 3."""
    return mean(finished(tank(source=3), 1, order=2, dt=0.25)) - 3


def nonlinear_error():
    """p' = -p² from 1."""
    p = fd.Function(fd.FunctionSpace(square(2), "CG", 1)).assign(1)
    q = fd.TestFunction(p.function_space())
    BDFStepper(TransientProblem(p * q * dx, p**2 * q * dx, p), 4, 0.025).run(0.5)
    return fd.assemble(p * dx) - 1 / 1.5


def gradient_error():
    """The derivative of the tank's pressure by its rate is the time."""
    with set_working_tape():
        continue_annotation()
        try:
            rate = fd.Function(fd.FunctionSpace(square(2), "R", 0), val=3.0)
            functional = ReducedFunctional(mean(finished(tank(source=rate), 1, order=2, dt=0.25)), Control(rate))
        finally:
            pause_annotation()
        return functional.derivative().dat.data_ro[0] - 1


@pytest.mark.parametrize("error", [linear_error, nonlinear_error, gradient_error])
@pytest.mark.parametrize(
    "wrong", [lambda M, F, h, past: M - F * h - past, lambda M, F, h, past: M + F * h + past], ids=["F", "past"]
)
def test_a_wrong_sign_in_it_spoils_linear_nonlinear_and_adjoint_results_alike(monkeypatch, error, wrong):
    assert abs(error()) < 1e-5
    monkeypatch.setattr(residual, "step_residual", wrong)
    try:
        assert abs(error()) > 0.1
    except ConvergenceError as failure:
        assert "step to t" in str(failure)


def test_what_is_linear_is_assembled_once_and_an_upper_block_that_mirrors_d_never():
    stepper = BDFStepper(heat_flow_mechanics().problem, 3, 0.1)
    stepper.run(1)
    assert {matrix.version for matrix in stepper.scheme.operator.matrices} == {1}
    blocks = BDFStepper(footing(), 1, 0.1).scheme.operator.G.linear.blocks
    assert isinstance(blocks["mechanics", "flow"], NegativeTranspose)


@pytest.mark.parametrize(
    ("options", "carries"), [({}, True), ({"biot_tol": 1e-3}, False)], ids=["default", "paper"]
)
def test_a_level_stores_its_content_with_what_the_sweeps_left_unless_in_the_papers_mode(options, carries):
    problem = everything()
    stepper = BDFStepper(problem, 2, 0.1, solver_parameters=options)
    stepper.run(0.5)
    scheme, solution = stepper.scheme, stepper.scheme.latest
    formula, layout = solution.formula, scheme.unknowns.content_layout
    M, F = (layout.gather(fd.assemble(form)) for form in (problem.M, problem.F))
    past = formula.shares @ scheme.levels.contents(formula.levels)
    left = -scheme.operator.content_constraints.restrict(M + formula.h * F - past)
    assert abs(left).max() > 1e-10
    assert solution.level.content_vector - M == pytest.approx(left * carries, abs=1e-14)


def test_a_vector_conditional_serves_as_a_displacement():
    t = fd.Constant(0.0)
    pulled = fd.conditional(t < 0.6, fd.as_vector([t, 0]), fd.as_vector([1, 2 * t]))
    problem = tank(time=t, bcs=[Displacement(3, pulled)])
    seen = [problem.displacement.dat.data_ro.mean(axis=0) for _ in BDFStepper(problem, 1, 0.5).steps(1)]
    assert np.array(seen) == pytest.approx(np.array([[0.5, 0], [1, 2]]))


@pytest.mark.filterwarnings("error")
def test_a_sigmoid_may_be_steep_enough_to_overflow():
    t = fd.Constant(0.0)
    problem = tank(source=1 / (1 + fd.exp(-1e4 * (t - 1.1))), time=t)
    assert mean(finished(problem, 2, order=1, dt=0.25, solver_parameters=presets.COUPLED)) == pytest.approx(1)


@pytest.mark.parametrize("vector", [lambda s, n: fd.as_vector([0, -s]), lambda s, n: s * n])
def test_a_traction_that_is_a_function_of_time_times_a_shape_is_assembled_once(vector):
    t, v = fd.Constant(0.4), fd.TestFunction(fd.VectorFunctionSpace(square(), "CG", 2))
    form = fd.inner(vector(fd.sin(t), fd.FacetNormal(square())), v) * fd.ds(4)
    terms = field_terms(form)
    assert not any(inputs(term.form) for term in terms)
    assert fd.assemble(as_form(terms)).dat.data_ro == pytest.approx(fd.assemble(form).dat.data_ro)
