"""All that a stepper offers, for systems in the user's own M and F."""

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from firedrake import dot, dx, exp, grad
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from tsfc.ufl_utils import extract_firedrake_constants

from biotfd import (
    BDFStepper,
    CheckpointError,
    ConvergenceError,
    ParaViewWriter,
    Recorder,
    TimeSeries,
    TransientProblem,
    periodic_state,
    steady_state,
)
from support import distance, read_series, square, sweep, values
from systems import SYSTEMS, elastic, heat_flow_mechanics, reaction, richards, stokes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def vessel(rate, storage=1.0, time=None):
    """A sealed square that holds storage·exp(p)."""
    p = fd.Function(fd.FunctionSpace(square(2), "CG", 1), name="head")
    q = fd.TestFunction(p.function_space())
    return TransientProblem(storage * exp(p) * q * dx, (dot(grad(p), grad(q)) - rate * q) * dx, p, time=time)


def held(problem):
    return fd.assemble(exp(problem.solution) * dx)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-5}], ids=str)
def test_a_time_series_is_followed_through_its_jumps(options):
    t = fd.Constant(0.0)
    problem = vessel(TimeSeries(t, [0, 0.33, 1], [1, 4, 4], kind="step"), time=t)
    BDFStepper(problem, 3, 0.1, **options).run(1)
    assert held(problem) == pytest.approx(1 + 0.33 + 4 * 0.67, rel=1e-9)


def test_changes_between_steps_act_from_the_present_time():
    rate, storage = fd.Constant(1.0), fd.Constant(1.0)
    problem = vessel(rate, storage)
    stepper = BDFStepper(problem, 3, 0.1)
    stepper.run(1)
    rate.assign(3)
    stepper.run(2)
    assert held(problem) == pytest.approx(5)
    storage.assign(2)  # the fields stay, with the content that they now hold
    stepper.run(3)
    assert held(problem) == pytest.approx(6.5)
    problem.solution.assign(0)
    stepper.run(4)
    assert held(problem) == pytest.approx(2.5)
    problem.set_state(np.log(2))
    stepper.run(5)
    assert held(problem) == pytest.approx(3.5)


@pytest.mark.parametrize("make", [richards, heat_flow_mechanics])
def test_starting_values_are_expressions_by_field(make):
    exact = make()
    exact.run(3, 0.05, starting_values=lambda t: exact.fields[0] if make is richards else exact.fields)
    assert exact.stepper.log.substeps.max() == 1
    assert exact.errors() == pytest.approx(make().run(3, 0.05).errors(), rel=0.2)


@pytest.mark.parametrize(
    ("name", "rtol"),
    sweep(
        [(name, rtol) for name in SYSTEMS for rtol in (None, 1e-4)],
        ("richards", 1e-4),
        ("heat_flow_mechanics", None),
        ("stokes", None),
    ),
)
def test_a_restarted_run_equals_an_unbroken_one(tmp_path, name, rtol):
    unbroken, restarted = (BDFStepper(SYSTEMS[name]().problem, 3, 0.05, rtol=rtol) for _ in range(2))
    unbroken.run(0.3)
    unbroken.save(tmp_path / "run.h5")
    restarted.restore(tmp_path / "run.h5")
    for stepper in (unbroken, restarted):
        stepper.run(0.6)
    assert distance(values(restarted.problem), values(unbroken.problem)) < 1e-10
    pd.testing.assert_frame_equal(*(each.log[["t", "order", "substeps"]] for each in (restarted, unbroken)))


def test_a_restart_file_knows_its_coefficients_and_its_splits(tmp_path):
    BDFStepper(vessel(1), 2, 0.1).save(tmp_path / "vessel.h5")
    BDFStepper(vessel(2), 2, 0.1).restore(tmp_path / "vessel.h5")
    with pytest.raises(CheckpointError, match="in the form M"):
        BDFStepper(vessel(1, storage=1.001), 2, 0.1).restore(tmp_path / "vessel.h5")
    heat_flow_mechanics().run(2, 0.1, 0.2).stepper.save(tmp_path / "run.h5")
    with pytest.raises(CheckpointError, match="transient splits"):
        BDFStepper(heat_flow_mechanics(splits={"all": [0, 1, 2]}).problem, 2, 0.1).restore(tmp_path / "run.h5")
    other = heat_flow_mechanics(splits=None)
    stepper = BDFStepper(other.problem, 2, 0.1)
    stepper.restore(tmp_path / "run.h5")
    stepper.run(1)
    assert other.errors() == pytest.approx(heat_flow_mechanics().run(2, 0.1).errors(), rel=0.01)


@pytest.mark.parametrize("make", sweep(list(SYSTEMS.values()), richards, heat_flow_mechanics, stokes))
def test_the_steady_state_is_firedrakes_root_of_f(make):
    problem = make().problem
    # The manufactured source holds the rate of the content at t = 0, so the steady state is another.
    steady_state(problem)
    found = values(problem)
    fd.solve(
        problem.F == 0, problem.solution, bcs=problem.bcs, solver_parameters={"snes_atol": 1e-13, "snes_rtol": 0}
    )
    assert distance(found, values(problem)) < 1e-8


@pytest.mark.parametrize("splits", [None, {"a": [0], "b": [1]}], ids=str)
def test_a_steady_state_keeps_what_a_reaction_conserves(splits):
    problem = reaction(splits=splits)
    steady_state(problem, solver_parameters={"ksp_type": "fgmres"})
    # a + 2b = 1 at the start, and a = 3b in the end.
    assert np.concatenate(values(problem)) == pytest.approx(np.repeat([0.6, 0.2], 25), rel=1e-6)


@pytest.mark.parametrize("decay", [1e-4, 1e-10])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_steady_state_is_found_behind_a_slow_decay(decay):
    p = fd.Function(fd.FunctionSpace(square(), "CG", 1)).interpolate(fd.SpatialCoordinate(square())[0])
    q, decay = fd.TestFunction(p.function_space()), fd.Constant(decay)
    steady_state(TransientProblem(p * q * dx, (dot(grad(p), grad(q)) + decay * (p - 2) * q) * dx, p))
    assert p.dat.data_ro == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize(("diffusion", "seed"), [(1e4, 0.05), (100, 1e-3), (1, -1e-4)])
def test_an_unstable_state_is_not_taken_for_the_steady_one(diffusion, seed):
    """Allen and Cahn's equation. Diffusion soon leaves a small uniform value, which then grows to ±1."""
    mesh = fd.UnitIntervalMesh(8)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    u.interpolate(fd.Constant(seed) + 0.1 * fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0]))
    q = fd.TestFunction(u.function_space())
    F = ((u**3 - u) * q + fd.Constant(diffusion) * u.dx(0) * q.dx(0)) * dx
    steady_state(TransientProblem(u * q * dx, F, u))
    assert u.dat.data_ro == pytest.approx(np.sign(seed), abs=1e-7)


def tanks(rates, start):
    """The ordinary differential equations dy/dt = rates(t, *y)."""
    t, Q = fd.Constant(0.0), fd.FunctionSpace(square(2), "DG", 0)
    w = fd.Function(fd.MixedFunctionSpace([Q] * len(start)) if len(start) > 1 else Q)
    for field, value in zip(w.subfunctions, start, strict=True):
        field.assign(value)
    y, q = fd.as_vector(fd.split(w)), fd.as_vector(fd.TestFunctions(w.function_space()))
    F = -dot(fd.as_vector(rates(t, *y)), q) * dx
    return TransientProblem(dot(y, q) * dx, F, w, time=t if t in extract_firedrake_constants(F) else None)


@pytest.mark.slow
def test_robertsons_kinetics_end_in_their_last_species():
    def rates(t, a, b, c):
        return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    with pytest.warns(UserWarning, match="uncertain"):  # it is a double root
        steady_state(problem := tanks(rates, [1, 0, 0]))
    assert [each[0] for each in values(problem)] == pytest.approx([0, 0, 1], abs=1e-6)


RATES = {
    "logistic": lambda t, u: [u * (1 + 0.5 * fd.sin(2 * fd.pi * t) - u)],
    "bistable": lambda t, u: [u - u**3 + 0.1 * fd.cos(2 * fd.pi * t)],
    "closed": lambda t, a, b: [sign * (a * (1 + 0.5 * fd.sin(2 * fd.pi * t)) - b) for sign in (-1, 1)],
}


@pytest.mark.parametrize(
    ("name", "start"),
    [
        *sweep([("logistic", [0.01]), ("logistic", [0.1]), ("bistable", [0.1])]),
        ("bistable", [0.2]),
        ("closed", [1, 0]),
    ],
    ids=str,
)
def test_the_periodic_state_is_the_one_that_waiting_reaches(name, start):
    found, waited = (BDFStepper(tanks(RATES[name], start), 4, 1 / 16) for _ in range(2))
    assert periodic_state(found, 1) < 25
    waited.run(22)
    assert distance(values(found.problem), values(waited.problem)) < 3e-6


def test_a_forgotten_time_is_warned_of():
    t = fd.Constant(0.0)
    first = vessel(t, time=t)
    for problem in (TransientProblem(first.M, first.F, first.solution), vessel(1, 2 + fd.sin(fd.Constant(0.0)))):
        with pytest.warns(UserWarning, match="looks like a time"):
            BDFStepper(problem, 1, 1)


@pytest.mark.slow
def test_no_steady_state_is_made_up():
    with pytest.raises(ValueError, match="no steady state"):
        steady_state(vessel(1))
    p = fd.Function(fd.FunctionSpace(square(2), "CG", 1)).assign(1)
    q = fd.TestFunction(p.function_space())
    with pytest.raises(ConvergenceError, match="no steady state"):
        steady_state(TransientProblem(p * q * dx, -(p**2) * q * dx, p))


def test_a_periodic_state_is_found_behind_a_slow_mode():
    """a' + a/1000 = cos t, and b' + b = a."""
    t, Q = fd.Constant(0.0), fd.FunctionSpace(square(2), "CG", 1)
    w = fd.Function(Q * Q).assign(5)
    (a, b), (r, s) = fd.split(w), fd.TestFunctions(w.function_space())
    F = ((a / 1000 - fd.cos(t)) * r + (b - a) * s) * dx
    stepper = BDFStepper(
        TransientProblem((a * r + b * s) * dx, F, w, time=t, splits={"a": [0], "b": [1]}), 5, np.pi / 48
    )
    assert periodic_state(stepper, 2 * np.pi) < 15
    amplitude = 1 / (1e-3 + 1j)
    assert [fd.assemble(each * dx) for each in (a, b)] == pytest.approx(
        [amplitude.real, (amplitude / (1 + 1j)).real], abs=2e-5
    )


def test_fields_are_recorded_and_written_under_their_names(tmp_path):
    exact = heat_flow_mechanics()
    problem = exact.problem
    assert list(problem.fields) == ["w0", "w1", "w2"] and list(vessel(1).fields) == ["head"]
    problem.solution.sub(2).rename("T")
    recorder, writer = Recorder(problem, probes={"top": (0.5, 1)}), ParaViewWriter(problem, tmp_path / "run.pvd")
    for _ in BDFStepper(problem, 4, 0.05).sample([0.33, 0.5]):
        recorder.record()
        writer.write()
    assert list(recorder.table["T@top"]) == pytest.approx(1.5 * np.sin(3 * np.array([0.33, 0.5]) + 0.5), abs=1e-3)
    written = read_series(tmp_path / "run.pvd")[0.5]
    x, y, _ = written["points"].T
    assert written["T"] == pytest.approx(np.sin(2) * (2 * y - x), abs=1e-3)


def nonlinear_thermal(controls):
    """A nonlinear content, a nonlinear solid, and heat that the flow carries."""
    mobility, stiffening, start, boundary = controls
    mesh, t = mobility.function_space().mesh(), fd.Constant(0.0)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * Q * Q
    w = fd.Function(W)
    w.sub(2).interpolate(start)
    (u, p, T), (v, q, s), dx = fd.split(w), fd.TestFunctions(W), fd.dx(degree=3)
    M = (fd.div(u) + stiffening * exp(p)) * q * dx + T * s * dx
    F = (
        (1 + stiffening * fd.div(u) ** 2) * elastic(u, v)
        - (p + 0.3 * T) * fd.div(v)
        + mobility * dot(grad(p), grad(q))
    ) * dx
    F += (0.1 * dot(grad(T), grad(s)) - mobility * dot(grad(p), grad(T)) * s) * dx + v[1] * fd.ds(4)
    bcs = [
        fd.DirichletBC(W.sub(0), 0, 3),
        fd.DirichletBC(W.sub(1), 0, 4),
        fd.DirichletBC(W.sub(2), boundary * (1 + t), 1),
    ]
    return TransientProblem(M, F, w, bcs=bcs, time=t, splits={"heat": [2], "flow": [1], "mechanics": [0]})


def channel(controls):
    viscosity, density, start, boundary = controls
    mesh, t = viscosity.function_space().mesh(), fd.Constant(0.0)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(W)
    w.sub(0).interpolate(fd.as_vector([start, 0]))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = (0.1 * viscosity * fd.inner(grad(u), grad(v)) - p * fd.div(v) - fd.div(u) * q) * dx
    bcs = [fd.DirichletBC(W.sub(0), fd.as_vector([boundary * (1 + t), 0]), 1), fd.DirichletBC(W.sub(0), 0, (3, 4))]
    return TransientProblem(density * dot(u, v) * dx, F, w, bcs=bcs, time=t)


def closed_reaction(controls):
    return reaction(rate=controls[0] * controls[1], start=controls[2] * controls[3], mesh=square(4))


@pytest.mark.parametrize(
    ("make", "steady"),
    sweep(
        [(make, steady) for make in (nonlinear_thermal, channel, closed_reaction) for steady in (False, True)],
        (nonlinear_thermal, False),
        (channel, False),
        (closed_reaction, True),
    ),
)
def test_gradients_are_those_of_finite_differences(make, steady):
    def misfit(controls):
        problem = make(controls)
        if steady:
            steady_state(problem)
        else:
            BDFStepper(problem, 2, 0.1, solver_parameters={"biot_balance": 1e-7}).run(0.3)
        return fd.assemble(fd.inner(problem.solution, problem.solution) * dx)

    def controls(numbers):
        spaces = [fd.FunctionSpace(square(4), *each) for each in (("DG", 0), ("R", 0), ("CG", 1), ("R", 0))]
        return [fd.Function(space).assign(number) for space, number in zip(spaces, numbers, strict=True)]

    point = np.array([0.7, 0.5, 0.4, 0.3])
    with set_working_tape():
        continue_annotation()
        try:
            given = controls(point)
            functional = ReducedFunctional(misfit(given), [Control(each) for each in given])
        finally:
            pause_annotation()
        gradient = [each.dat.data_ro.sum() for each in functional.derivative()]
        assert functional(controls(point + 0.05)) == pytest.approx(misfit(controls(point + 0.05)), rel=1e-6)
    slopes = [(misfit(controls(point + step)) - misfit(controls(point - step))) / 2e-3 for step in 1e-3 * np.eye(4)]
    assert gradient == pytest.approx(slopes, rel=1e-4, abs=1e-6)
