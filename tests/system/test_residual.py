"""The residual in UFL, the assembled one, and the values that go into them."""

import firedrake as fd
import numpy as np
import pytest

from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, Robin, Solid, Traction, Well, presets
from biotfd.adjoint.sensitivity import Sensitivity
from biotfd.system.residual import step_residual
from support import finished, mean, square, tank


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


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_the_assembled_residual_is_the_one_in_ufl(formulation):
    problem, random = everything(formulation), np.random.default_rng(0).random
    scheme = BDFStepper(problem, 2, 0.1).scheme
    unknowns = scheme.unknowns
    state, contents = random(unknowns.size), random((2, unknowns.flow.size))
    level, older = (scheme.levels.new(0, state, content) for content in contents)
    scheme.operators.update(0.7)
    forms = step_residual(
        scheme.forms, *problem.split(level.state), 0.3, [(-4 / 3, level.content), (1 / 3, older.content)]
    )
    symbolic = [
        each.gather(fd.assemble(form))
        for each, form in zip((unknowns.mechanics, unknowns.flow), forms, strict=True)
    ]
    assembled = scheme.residual(state, 0.3, np.array([4 / 3, -1 / 3]) @ contents)
    assert np.concatenate(symbolic) == pytest.approx(-assembled, abs=1e-13)


def test_the_adjoint_differentiates_the_one_in_ufl():
    problem, random = everything(), np.random.default_rng(0).random
    scheme = BDFStepper(problem, 2, 0.1).scheme
    unknowns, (state, weights) = scheme.unknowns, random((2, scheme.unknowns.size))
    force, fluid = weights[unknowns.u], weights[unknowns.p]

    def weighted(state):
        fields = problem.split(scheme.levels.new(0, state, fluid).state)
        mechanics, flow = map(fd.assemble, step_residual(scheme.forms, *fields, 0.3, []))
        return force @ unknowns.mechanics.gather(mechanics) + fluid @ unknowns.flow.gather(flow)

    problem.time.assign(0.7)
    found = Sensitivity(scheme.forms, unknowns).at(
        state, {"force": force, "content": -fluid, "supply": 0.3 * fluid}
    )
    step = random(unknowns.size)
    assert -found.by_state() @ step == pytest.approx(weighted(state + step) - weighted(state), rel=1e-10)


@pytest.mark.parametrize(
    ("options", "carries"), [({}, True), ({"biot_tol": 1e-3}, False)], ids=["default", "paper"]
)
def test_a_level_stores_its_content_with_what_the_sweeps_left_unless_in_the_papers_mode(options, carries):
    stepper = BDFStepper(everything(), 2, 0.1, solver_parameters=options)
    stepper.run(0.5)
    scheme, solution = stepper.scheme, stepper.scheme.latest
    formula = solution.formula
    past = [(-share, level.content) for share, level in zip(formula.shares, formula.levels, strict=True)]
    residual = step_residual(scheme.forms, stepper.problem.u, stepper.problem.p, formula.h, past)[1]
    left = -scheme.operators.on_p.fold(scheme.unknowns.flow.gather(fd.assemble(residual)))
    (state,), (content,) = scheme.levels.states([solution.level]), scheme.levels.contents([solution.level])
    assert abs(left).max() > 1e-10
    assert content - scheme.operators.content(state) == pytest.approx(left * carries, abs=1e-14)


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
