"""What a change between steps means. The tank's pressure is the fluid that went in, which is exact."""

import warnings

import firedrake as fd
import numpy as np
import pytest

from biotfd import BDFStepper, BiotProblem, Displacement, EllipticParabolicProblem, Network, Solid, Well, presets
from support import column, distance, finished, footing, mean, slope, square, sweep, tank, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:nothing in the problem depends on its time")
STEPPERS = pytest.mark.parametrize(
    "options", [{"order": 1}, {"order": 2}, {"order": 5}, {"order": 4, "rtol": 1e-6}], ids=str
)
FORMULATIONS = pytest.mark.parametrize("formulation", ["standard", "total_pressure"])


@STEPPERS
@pytest.mark.parametrize("switch", [fd.lt, fd.le])
def test_fluid_is_conserved_across_a_jump_of_the_storage(options, switch):
    t = fd.Constant(0.0)
    problem = tank(storage=fd.conditional(switch(t, 1), 1, 2), pressure=1, time=t)
    assert mean(finished(problem, 2, dt=0.25, jumps=[1], **options)) == pytest.approx(0.5, abs=1e-9)


def test_a_material_assigned_at_such_a_jump_loses_no_fluid():
    t, factor = fd.Constant(0.0), fd.Constant(1.0)
    stepper = BDFStepper(tank(factor * fd.conditional(t < 1, 1, 2), pressure=1, time=t), 2, 0.25, jumps=[1])
    stepper.run(1)
    factor.assign(3)
    stepper.run(2)
    assert mean(stepper.problem) == pytest.approx(0.5)


@STEPPERS
def test_staged_loads_are_jumps(options):
    rate = fd.Constant(0.0)
    stepper = BDFStepper(tank(source=rate), dt=0.25, **options)
    for stage, value in enumerate([1, 4, 2], 1):
        rate.assign(value)
        stepper.run(stage)
    assert mean(stepper.problem) == pytest.approx(7, rel=1e-9)


@pytest.mark.parametrize("name", sweep(["load", "top", "mobility", "storage"], "load", "storage"))
def test_a_staged_value_keeps_the_full_order(name):
    def run(order, steps):
        value = fd.Constant(1.0)
        stepper = BDFStepper(column(**{name: value}), order, 1 / steps)
        stepper.run(0.25)
        value.assign(0.3)
        stepper.run(0.5)
        return values(stepper.problem)

    reference, steps = run(5, 1024), np.array([64, 128, 256])
    assert slope(1 / steps, [distance(run(4, count), reference) for count in steps]) > 3.8


def test_a_load_assigned_before_every_step_is_data_and_warns_once():
    rate = fd.Constant(0.0)
    stepper = BDFStepper(footing(source=lambda t: rate), 2, 0.125, solver_parameters=presets.COUPLED)
    with pytest.warns(UserWarning, match="TimeSeries") as caught:
        for n in range(1, 9):
            rate.assign(np.sin(n / 8))
            stepper.advance()
    expected = finished(footing(source=fd.sin), 1, order=2, dt=0.125, solver_parameters=presets.COUPLED)
    assert len(caught) == 1 and distance(values(stepper.problem), values(expected)) < 1e-12


def test_restart_makes_each_assignment_a_jump():
    rate = fd.Constant(0.0)
    stepper = BDFStepper(tank(source=rate), 3, 1.0)
    for value in (1, 4, 2):
        rate.assign(value)
        stepper.restart()
        stepper.advance()
    assert mean(stepper.problem) == pytest.approx(7)


@STEPPERS
@pytest.mark.parametrize("when", [0.05, 0.6, 0.75])
@pytest.mark.parametrize("dt", [0.25, [0.25, 0.25, 0.25, 0.5, 0.75]], ids=["equal", "listed"])
@pytest.mark.parametrize("kind", ["load", "material", "fields"])
def test_a_change_while_sampling_acts_from_the_time_shown(options, when, dt, kind):
    rate, storage = fd.Constant(1.0), fd.Constant(1.0)
    problem = tank(storage, rate)
    stepper, seen = BDFStepper(problem, dt=0.25 if "rtol" in options else dt, **options), []
    change, rise, start = {
        "load": (lambda: rate.assign(-2), -2, when),
        "material": (lambda: storage.assign(4), 0.25, when),
        "fields": (lambda: problem.set_state(p=10), 1, 10),
    }[kind]
    for t in stepper.sample([when, 0.8, 2]):
        seen.append(mean(problem))
        if t == when:
            change()
    assert seen == pytest.approx([when, start + rise * (0.8 - when), start + rise * (2 - when)], rel=1e-8)
    taken = stepper.log[stepper.log.accepted]
    assert taken.dt.cumsum().tolist() == pytest.approx(taken.t.tolist())


def test_a_change_before_a_break_is_kept():
    rate = fd.Constant(1.0)
    stepper = BDFStepper(tank(source=rate), 2, 0.25)
    for _ in stepper.sample([0.6, 2]):
        rate.assign(0)
        break
    stepper.run(2)
    assert mean(stepper.problem) == pytest.approx(0.6)


@STEPPERS
def test_fields_start_at_the_time_that_is_set_with_them(options):
    t = fd.Constant(0.0)
    problem = tank(source=1, time=t)
    stepper = BDFStepper(problem, dt=0.25, **options)
    for start in (0, 0, -3, 0.5):
        t.assign(start)
        problem.set_state(p=0)
        stepper.run(1)
        assert mean(problem) == pytest.approx(1 - start)


def test_a_list_of_steps_serves_a_second_run():
    t = fd.Constant(0.0)
    stepper = BDFStepper(tank(source=1, time=t), 2, [0.1, 0.2, 0.3])
    for start in (0, 0, 0.1, 5):
        t.assign(start)
        stepper.problem.set_state()
        times = [step.t for step in stepper.steps()]
        assert times == pytest.approx([0.3, 0.6] if start == 0.1 else start + np.array([0.1, 0.3, 0.6]))


def test_the_time_alone_does_not_move_the_stepper_but_restart_takes_it():
    t = fd.Constant(0.0)
    stepper = BDFStepper(tank(source=1, time=t), 2, 0.25)
    stepper.run(1)
    t.assign(7)
    assert stepper.advance().t == 1.25
    t.assign(7)
    stepper.restart()
    assert stepper.advance().t == 7.25 and mean(stepper.problem) == pytest.approx(1.5)


def test_steppers_that_share_a_time_keep_their_clocks():
    t = fd.Constant(0.0)
    fast, slow = (BDFStepper(tank(source=1, time=t), 2, 0.25) for _ in range(2))
    slow.run(1)
    fast.run(3)
    slow.problem.pressure.assign(10)
    slow.run(2)
    assert (mean(fast.problem), mean(slow.problem)) == pytest.approx((3, 11))


def test_steppers_that_share_a_problem_keep_their_states():
    problem = footing()
    steppers = [BDFStepper(problem, order, 0.125) for order in (1, 3)]
    for until in (0.5, 1):
        for stepper in steppers:
            stepper.run(until)
    assert distance(values(problem), values(finished(footing(), 1, order=3, dt=0.125))) < 1e-13


@FORMULATIONS
@pytest.mark.parametrize("name", ["pressure", "displacement", "lmbda", "alpha", "storage", "before the stepper"])
def test_an_assignment_acts_like_a_new_problem_from_u_and_p(formulation, name):
    materials = {key: fd.Constant(0.5) for key in ("lmbda", "alpha", "storage")}
    problem = column(formulation=formulation, **materials)
    stepper = BDFStepper(problem, 3, 0.05)
    stepper.run(0.2)
    (materials | problem.fields).get(name, problem.pressure).assign(0.9)
    start = {"initial_displacement": problem.displacement, "initial_pressure": problem.pressure}
    fresh = finished(column(**materials, **start), 0.2, order=3, dt=0.05)
    (BDFStepper(problem, 3, 0.05) if name == "before the stepper" else stepper).run(0.4)
    assert mean(problem) == pytest.approx(mean(fresh), rel=1e-6)


def test_a_bad_material_value_loses_nothing():
    storage = fd.Constant(1.0)
    stepper = BDFStepper(tank(storage, 1), 3, 0.25)
    stepper.run(1)
    storage.assign(-1)
    stepper.problem.pressure.assign(5)
    with pytest.raises(ValueError, match="storage"):
        stepper.run(2)
    storage.assign(2)
    stepper.run(2)
    assert mean(stepper.problem) == pytest.approx(5.5)


def rod(value):
    """In the long run, p is the boundary value everywhere."""
    mesh, t = fd.UnitIntervalMesh(4), fd.Constant(0.0)
    V, Q = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "CG", 1)
    u, v, p, q = fd.TrialFunction(V), fd.TestFunction(V), fd.TrialFunction(Q), fd.TestFunction(Q)
    bc = fd.DirichletBC(Q, value(Q), "on_boundary")
    forms = [each * fd.dx for each in (u * v, p.dx(0) * q.dx(0), p * q, 0.1 * u * q)]
    return EllipticParabolicProblem(*forms, bcs=bc, time=t), bc


@pytest.mark.parametrize(
    "value",
    [lambda Q: 1, lambda Q: fd.Constant(1), lambda Q: fd.Function(Q).assign(1), lambda Q: 1 + fd.Function(Q)],
    ids=["number", "Constant", "Function", "expression"],
)
def test_a_dirichlet_condition_is_followed_through_all_its_methods(value):
    (problem, bc), level = rod(value), fd.Constant(3.0)
    bc.homogenize()
    stepper = BDFStepper(problem, 2, 100.0)
    changes = [
        (lambda: None, 0),
        (bc.restore, 1),
        (lambda: bc.set_value(2 * level), 6),
        (lambda: level.assign(4), 8),
        (bc.homogenize, 0),
        (bc.restore, 8),
        (lambda: setattr(bc, "function_arg", problem.time / (1 + problem.time)), 1),
    ]
    for change, expected in changes:
        change()
        stepper.run(stepper.t + 1000)
        assert mean(problem) == pytest.approx(expected, abs=1e-3)
    assert stepper.log.order.tolist() == [1, *[2] * 9] * len(changes)


def test_a_condition_that_is_put_back_is_no_change():
    problem, bc = rod(lambda Q: fd.Constant(1))
    stepper = BDFStepper(problem, 2, 0.1)
    for _ in stepper.steps(0.4):
        bc.homogenize()
        bc.restore()
    assert stepper.log.order.tolist() == [1, 2, 2, 2]


@FORMULATIONS
def test_a_well_stays_in_its_place_when_the_mesh_moves(formulation):
    def build(mesh, **start):
        options = {"bcs": [Displacement(3, 0)], "wells": [Well((0.3, 0.4), 1)], "formulation": formulation}
        return BiotProblem(mesh, Solid(1, 1), Network(1, 1, 0.1), **options, **start)

    mesh = fd.UnitSquareMesh(4, 4)
    stepper = BDFStepper(problem := build(mesh), 2, 0.1)
    stepper.run(0.2)
    mesh.coordinates.dat.data[:] *= (2, 1.5)
    fresh = build(mesh, initial_displacement=problem.displacement, initial_pressure=problem.pressure)
    stepper.run(0.5)
    assert distance(values(problem), values(finished(fresh, 0.3, order=2, dt=0.1))) < 1e-4
    mesh.coordinates.dat.data[:] += 1
    with pytest.raises(ValueError, match="Well.*outside"):
        stepper.advance()


def test_a_new_order_while_sampling_keeps_the_outputs():
    t = fd.Constant(0.0)
    stepper = BDFStepper(tank(source=fd.cos(t), time=t, mesh=square(2)), 5, 0.1, rtol=1e-6)
    with warnings.catch_warnings(action="error"):
        for time in stepper.sample(np.linspace(1, 1.1, 11)):
            stepper.order = 3 if time > 1.02 else 5
            assert mean(stepper.problem) == pytest.approx(np.sin(time), abs=3e-6)
