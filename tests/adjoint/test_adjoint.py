from functools import partial
from itertools import product

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import dx, inner
from firedrake.adjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    get_working_tape,
    minimize,
    stop_annotating,
    taylor_test,
)

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    ElasticSupport,
    EllipticParabolicProblem,
    Network,
    Pressure,
    Recorder,
    Solid,
    TimeSeries,
    Traction,
    Well,
    presets,
    steady_state,
)
from inverse_problems import (
    all_controls,
    check_gradient,
    directions,
    field,
    misfit,
    number,
    reduced,
    slopes,
    stepped,
    taping,
    with_everything,
)
from support import column, factorizations, footing, python, square, sweep, tank

slow = pytest.mark.slow


def test_the_gradient_of_a_filling_tank_is_the_exact_one():
    """p = p₀ + q t / c"""
    controls = c, q, p0 = number(2.0), number(3.0), number(1.0)

    def script():
        BDFStepper(problem := tank(c, q, p0, mesh=square()), 3, 0.25).run(1)
        return fd.assemble(problem.pressure * dx)

    assert [float(each.dat.data_ro[0]) for each in reduced(script, controls).derivative()] == pytest.approx(
        [-3 / 4, 1 / 2, 1], rel=1e-7
    )


def remainders(order, sizes, **options):
    """By control: the linear term of the misfit's Taylor series, and what it misses over these distances."""
    named = all_controls()
    controls = list(named.values())
    functional = reduced(lambda: stepped(with_everything(named, **options), order, 0.1875, 0.5625), controls)
    steps, base = directions(controls), float(functional.functional)
    for index, (name, slope) in enumerate(zip(named, slopes(functional, steps), strict=True)):
        misses = []
        for size in sizes:
            moved = [each.copy(deepcopy=True) for each in controls]
            moved[index] += size * steps[index]
            misses.append(functional(moved) - base - size * slope)
        yield name, slope, misses


def test_each_kind_of_control_has_its_gradient():
    for name, slope, (miss,) in remainders(2, [1e-4], formulation="total_pressure"):
        assert abs(miss) < 1e-3 * abs(1e-4 * slope), name


@slow
@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize(
    "options",
    [{}, {"formulation": "total_pressure", "initial_displacement": None}, {"flow": "conservative"}],
    ids=str,
)
def test_and_a_taylor_rate_of_two_at_each_order(order, options):
    for name, _, (far, near) in remainders(order, [0.02, 0.01], **options):
        assert np.log2(far / near) > 1.9, name


@pytest.mark.parametrize("order", sweep(range(1, 6), 1, 5))
def test_so_it_is_at_each_order_with_the_start_up_and_a_jump(order):
    controls = k, c = field(0.1), number(0.5)

    def script():
        problem = footing(mobility=k, storage=c, load=lambda t: fd.conditional(t > 0.5, 2, 1) + t)
        return stepped(problem, order, 0.1, 1, jumps=[0.5])

    check_gradient(script, controls)


@pytest.mark.parametrize(
    "options",
    [
        presets.COUPLED,
        presets.ACCELERATED,
        {"biot_splitting": "undrained"},
        {"biot_block_solver": "multigrid"},
        {"biot_recycle": 0},
        {"biot_tol": 1e-12},
        {"ksp_rtol": 1e-12},
    ],
    ids=str,
)
@pytest.mark.parametrize("formulation", sweep(["standard", "total_pressure"], "total_pressure"))
def test_every_solver_gives_the_same_gradient(options, formulation):
    assert gradient(options, formulation) == pytest.approx(gradient({}, formulation), rel=1e-6)


def test_so_does_an_iterative_coarse_level():
    options = {"biot_block_solver": "multigrid", "fieldsplit_mechanics_mg_coarse_pc_type": "fieldsplit"}
    assert gradient(options, "total_pressure") == pytest.approx(gradient({}, "total_pressure"), rel=1e-6)


def gradient(options, formulation):
    controls = k, mu = field(0.1), number(1.0)

    def script():
        return stepped(footing(mobility=k, mu=mu, formulation=formulation), until=0.375, solver_parameters=options)

    return slopes(reduced(script, controls), directions(controls))


@pytest.mark.parametrize(("storage", "mobility"), [(0, 1e-5), (1e-3, 1e4)])
def test_strong_coupling_and_long_steps(storage, mobility):
    controls = k, mu = field(mobility), number(1.0)
    check_gradient(lambda: stepped(footing(mobility=k, mu=mu, storage=storage), until=0.5), controls)


def test_samples_and_error_control_hold_the_steps_fixed():
    controls = k, load = field(0.1), number(1.0)

    def script():
        problem = footing(mobility=k, load=lambda t: load * fd.sin(2 * t), initial_pressure=load)
        return sum(misfit(problem) for _ in BDFStepper(problem, 4, 0.1, rtol=1e-2).sample([0, 0.13, 0.4, 0.77]))

    check_gradient(script, controls, replayed=1e-2)


def test_a_misfit_may_read_the_time_and_a_series():
    controls = [k := number(0.1)]

    def script():
        problem = footing(mobility=k)
        t, shape = problem.time, field(1.0)
        data = TimeSeries(t, [0, 1], [0.1, 0.5]) + fd.sin(3 * t) + TimeSeries(t, [0, 1], [field(0.0), shape])
        return sum(fd.assemble((problem.pressure - data) ** 2 * dx) for _ in BDFStepper(problem, 2, 0.25).steps(1))

    check_gradient(script, controls)


def test_changes_between_steps_are_replayed():
    controls = k, c, p1 = number(0.1), number(0.5), field(0.2)

    def script():
        load, storage, total = fd.Constant(1.0), number(1.0).assign(c), 0
        problem = column(mobility=k, storage=storage, load=load, formulation="total_pressure")
        stepper = BDFStepper(problem, 2, 0.125)
        changes = [lambda: load.assign(2.0), lambda: storage.assign(2 * c), lambda: problem.pressure.assign(p1)]
        for _, change in zip(stepper.sample([0.3, 0.55, 0.8, 1.1]), [*changes, stepper.restart], strict=True):
            total += misfit(problem)
            change()
        stepper.run(1.25)
        return total + misfit(problem)

    check_gradient(script, controls)


@pytest.mark.parametrize("way", ["assign", "set_state", "starting_values", "itself"])
def test_an_initial_state_of_zero_is_a_control_however_it_is_given(way):
    problem = footing()
    start = problem.pressure if way == "itself" else field(0.0)
    with taping():
        given = [(None, start), (None, 2 * start)] if way == "starting_values" else None
        stepper, control = BDFStepper(problem, 2, 0.25, starting_values=given), Control(start)
        if way in ("assign", "set_state"):
            problem.pressure.assign(start) if way == "assign" else problem.set_state(p=start)
        stepper.run(0.5)
        functional = ReducedFunctional(fd.assemble(problem.displacement[1] ** 2 * dx), control)
    assert 1.9 < taylor_test(functional, field(0.0), field(0.1)) < 2.1
    assert functional(field(1.0)) != pytest.approx(functional(field(0.0)), rel=0.01)


def test_annotation_may_begin_after_the_stepper_is_made():
    stepper = BDFStepper(problem := tank(c := number(2.0), 3.0, 1.0, mesh=square()), 2, 0.5)
    functional = reduced(lambda: stepper.run(1) or fd.assemble(problem.pressure * dx), [c])
    assert functional.derivative()[0].dat.data_ro == pytest.approx(-3 / 4, rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"snes_type": "picard"}], ids=str)
def test_nonlinear_mobility(options):
    controls = k, rate = field(0.1), number(2.0)

    def script():
        def law(state):
            return k * fd.exp(rate * fd.div(state.displacement) + state.pressure)

        problem = footing(mobility=lambda t: law, load=lambda t: 3 * fd.sin(2 * t))
        return stepped(problem, 3, until=0.5, solver_parameters=options)

    check_gradient(script, controls)


@pytest.mark.parametrize("kind", sweep(["drained", "nonlinear", "multigrid", "sealed"], "multigrid", "sealed"))
def test_steady_states(kind):
    controls = k, c, mu = field(0.5), number(0.5), number(1.0)

    def script():
        mobility = (lambda state: k * fd.exp(fd.div(state.displacement))) if kind == "nonlinear" else k
        bcs = [Displacement(3, 0), Traction(4, (0, -0.3)), *[Pressure(4, 0.1 * c)] * (kind != "sealed")]
        network = Network(0.8, c, mobility, None if kind == "sealed" else 0.2)
        problem = BiotProblem(square(), Solid(1, mu), network, bcs=bcs, initial_pressure=0.3)
        steady_state(problem, solver_parameters={"biot_block_solver": "multigrid"} if kind == "multigrid" else {})
        return misfit(problem) + stepped(problem, until=0.25)

    check_gradient(script, controls)


def test_own_forms_that_are_not_symmetric():
    controls = speed, skew, top = number(0.5), field(0.2), field(0.3)

    def script():
        V, Q, t = fd.VectorFunctionSpace(square(), "CG", 2), top.function_space(), fd.Constant(0.0)
        u, v, p, q = fd.TrialFunction(V), fd.TestFunction(V), fd.TrialFunction(Q), fd.TestFunction(Q)
        a = (inner(fd.grad(u), fd.grad(v)) + skew * u[0] * v[1]) * dx
        b = (0.2 * inner(fd.grad(p), fd.grad(q)) + speed * p.dx(0) * q) * dx
        bcs = [fd.DirichletBC(V, 0, 3), fd.DirichletBC(Q, top, 4), fd.DirichletBC(Q, speed * t, 1)]
        forms = a, b, p * q * dx, fd.div(u) * q * dx, -t * v[1] * dx
        problem = EllipticParabolicProblem(*forms, bcs=bcs, time=t, initial_p=top, initial_u="equilibrium")
        stepper = BDFStepper(problem, 2, 0.25)
        stepper.run(0.5)
        bcs[1].set_value(2 * top)
        stepper.run(1)
        return fd.assemble((inner(problem.u, problem.u) + problem.p**2) * dx)

    check_gradient(script, controls)


@pytest.mark.slow
def test_ground_with_an_initial_stress_a_borehole_and_no_support():
    mesh = fd.RectangleMesh(3, 3, 2, 1, originX=1)
    controls = k, mu, alpha = field(0.2, mesh=mesh), number(1.0, mesh), number(0.8, mesh)

    def script():
        t = fd.Constant(0.0)
        bcs = [Traction((3, 4), -(1 + t) * fd.FacetNormal(mesh)), Pressure(2, 1)]
        bcs += [Compartment(1, 0.1, inflow=t, conductance=np.inf, initial_pressure=1)]
        options = {"initial_pressure": 1, "initial_stress": "equilibrium", "axisymmetric": True, "floating": True}
        problem = BiotProblem(mesh, Solid(1, mu), Network(alpha, 0.1, k), bcs=bcs, time=t, **options)
        return stepped(problem, until=0.375) + problem.volume_change() + problem.boundary_flux(2)

    check_gradient(script, controls)


@pytest.mark.parametrize(
    ("stress", "formulation"),
    sweep(list(product(["equilibrium", "given"], ["standard", "total_pressure"])), ("equilibrium", "standard")),
)
def test_all_that_an_initial_stress_is_made_of_has_its_gradient(stress, formulation):
    controls = lmbda, load, spring, start = number(1.0), number(2.0), number(0.7), field(0.3)

    def script():
        bcs = [Displacement((1, 2), 0, component=0), ElasticSupport(3, spring), Traction(4, (0, -load))]
        problem = BiotProblem(
            square(),
            Solid(lmbda, 1),
            Network(0.8, 0.1, 1),
            bcs=[*bcs, Pressure(4, 0)],
            initial_pressure=start,
            initial_stress=stress if stress == "equilibrium" else -load * lmbda * fd.Identity(2),
            formulation=formulation,
        )
        BDFStepper(problem, 1, 0.1).run(0.2)
        return problem.reaction(1)[0] + problem.reaction(3)[1] ** 2 + fd.assemble(problem.stress()[0, 0] ** 2 * dx)

    check_gradient(script, controls)


def test_a_flux_in_a_misfit_keeps_the_constants_of_its_stage():
    controls = (k,) = (number(1.0),)

    def script():
        stepper, misfit = BDFStepper(problem := column(mobility=(factor := fd.Constant(1.0)) * k), 1, 0.1), 0
        for end, value in ((0.2, 1.0), (0.4, 5.0)):
            factor.assign(value)
            stepper.run(end)
            misfit += problem.boundary_flux(4)
        return misfit

    check_gradient(script, controls)


def test_a_misfit_reads_its_own_time_after_the_clock_is_set_back():
    controls = (load,) = (number(1.0),)

    def script():
        gauge, misfit = TimeSeries(t := fd.Constant(0.0), [0, 1], [1, 3]), 0
        for _ in range(2):
            t.assign(0.0)
            problem = column(load=load * (1 + t), time=t)
            misfit += fd.assemble((problem.pressure - gauge) ** 2 * dx)
            BDFStepper(problem, 1, 0.1).run(0.2)
            misfit += fd.assemble((problem.pressure - gauge) ** 2 * dx)
        return misfit

    check_gradient(script, controls)


def test_the_outflow_and_the_reaction_of_a_steady_column_have_the_exact_gradients():
    """Darcy's law gives k Δp over the unit square, and the base carries the load."""
    controls = k, drop, load = number(0.5), number(2.0), number(3.0)

    def script(result):
        bcs = [Displacement(3, 0), Traction(4, (0, -load)), Pressure(3, drop), Pressure(4, 0)]
        stepper = BDFStepper(BiotProblem(square(), Solid(1, 1), Network(1, 0.1, k), bcs=bcs), 1, 1e3)
        stepper.run(4e3)
        return result(stepper)

    for result, exact in (
        (lambda stepper: stepper.outflow(4), [2, 0.5, 0]),
        (lambda stepper: ((stepper.problem.reaction(3) - np.array([0, 1])) ** 2).sum(), [0, 0, 4]),
    ):
        gradients = reduced(partial(script, result), controls).derivative()
        assert [each.dat.data_ro[0] for each in gradients] == pytest.approx(exact, abs=1e-6)


@slow
@pytest.mark.parametrize("options", [{}, {"formulation": "total_pressure"}, {"flow": "conservative"}], ids=str)
def test_and_with_everything_at_samples_and_a_jump(options):
    named = all_controls()

    def script():
        stepper, total = BDFStepper(problem := with_everything(named, **options), 3, 0.1875), 0
        for _ in stepper.sample([0.375, 0.5]):
            total += stepper.outflow("on_boundary") ** 2 + stepper.outflow(4, "a")
            total += problem.reaction(2)[0] + problem.reaction(4)[1] ** 2 + problem.reaction(3).sum()
        return total

    check_gradient(script, list(named.values()))


def test_and_where_held_boundaries_meet_under_a_law():
    controls = k, mu = field(0.1), field(1.0)

    def script():
        bcs = [Displacement((1, 3), 0), Traction(4, (0, -1)), Pressure((2, 4), 0)]
        network = Network(1, 0.1, lambda state: k * fd.exp(state.pressure))
        stepper = BDFStepper(problem := BiotProblem(square(), Solid(1, mu), network, bcs=bcs), 2, 0.1)
        return sum(stepper.outflow(4) ** 2 + (problem.reaction(3) ** 2).sum() for _ in stepper.sample([0.25, 0.3]))

    check_gradient(script, controls)


def test_minimize_finds_the_mobility_again():
    def pressure(k):
        BDFStepper(problem := column(mobility=k), 2, 0.05).run(0.2)
        return problem.pressure

    data, k = pressure(0.5), number(1.0)
    functional = reduced(lambda: fd.assemble((pressure(k) - data) ** 2 * dx), [k])
    assert float(minimize(functional, bounds=[0.1, 10], tol=1e-12)) == pytest.approx(0.5, rel=1e-4)


def test_the_adjoint_takes_the_factors_of_the_steps_and_leaves_the_stepper_alone():
    k = field(0.1)
    steppers = [BDFStepper(footing(mobility=k), 1, 0.125) for _ in range(2)]
    functional = reduced(lambda: steppers[0].run(0.5) or misfit(steppers[0].problem), [k])
    before = factorizations()
    functional.derivative()
    assert factorizations() == before
    functional([field(5.0)])
    assert factorizations() == before + 1  # the flow block
    for stepper in steppers:
        stepper.run(1)
    assert misfit(steppers[0].problem) == pytest.approx(misfit(steppers[1].problem), rel=1e-4)


def test_a_checkpoint_schedule_keeps_few_states_and_gives_the_same_gradient():
    k, found = field(0.1), []
    for schedule in (None, Revolve(24, 2)):
        with taping() as tape:
            if schedule:
                tape.enable_checkpointing(schedule)
            stepper, total = BDFStepper(problem := footing(mobility=k), 2, 1 / 24), 0
            for _ in tape.timestepper(iter(range(24))):
                stepper.advance()
                total += misfit(problem)
            functional = ReducedFunctional(total, [Control(k)])
        kept = sum(each.checkpoint is not None for block in tape.get_blocks() for each in block.get_outputs())
        found.append((kept, functional([field(0.2)]), *slopes(functional, directions([k]))))
    assert found[1][0] < found[0][0] / 4 and found[1][1:] == pytest.approx(found[0][1:], rel=1e-6)


def test_without_annotation_nothing_is_taped():
    with taping() as tape, stop_annotating():
        stepped(with_everything(all_controls()), until=0.25)
    assert not tape.get_blocks()


def not_differentiated(kind):
    """A control, and a misfit that depends on it in a way that biotfd does not follow."""
    m, mesh = number(0.1), fd.UnitSquareMesh(2, 2)
    m = {"Constant": fd.Constant(0.1), "plain number": AdjFloat(0.1), "mesh coordinates": mesh.coordinates}.get(
        kind, m
    )
    control = Control(m)
    problem = {
        "mesh coordinates": lambda: footing(mesh),
        "step size": footing,
        "TimeSeries": lambda: footing(load=lambda t: TimeSeries(t, [0, 1], [m, m])),
        "place of a Well": lambda: footing(wells=[Well((0.3, m), 1)]),
        "conservative": lambda: footing(mobility=m, flow="conservative"),
    }.get(kind, lambda: footing(mobility=m))()
    stepper = BDFStepper(problem, 1, m if kind == "step size" else 0.1)
    stepper.advance()
    if kind == "tape cannot see":
        problem.pressure.dat.data[:] *= 2
    if kind == "after a step":
        control = Control(problem.solution)
    stepper.advance()
    extra = {
        "were assigned": lambda: m.assign(2 * m) and stepper.outflow(4),
        "reaction that is read": lambda: m.assign(2 * m) and problem.reaction(3)[1],
        "conservative": lambda: problem.boundary_flux(4),
    }
    return ReducedFunctional(fd.assemble(problem.pressure**2 * dx) + extra.get(kind, float)(), control)


@pytest.mark.parametrize(
    "kind",
    [
        *("Constant", "plain number", "mesh coordinates", "step size", "TimeSeries", "place of a Well"),
        *("conservative", "were assigned", "reaction that is read", "tape cannot see", "after a step"),
    ],
)
def test_what_is_not_differentiated_raises(kind):
    with taping():
        functional = not_differentiated(kind)
    with pytest.raises(NotImplementedError, match=kind):
        functional.derivative()


def test_so_do_second_derivatives():
    functional = reduced(lambda: stepped(footing(mobility=k), until=0.25), [k := number(0.1)])
    functional.derivative()
    with pytest.raises(NotImplementedError, match="Hessian"):
        functional.hessian([k])


def test_such_results_may_be_read_and_plain_numbers_are_warned_of():
    def script():
        bcs = [Displacement(3, 0), Pressure(4, 0), Compartment(1, 0.1, inflow=m, name="P")]
        stepper = BDFStepper(problem := BiotProblem(square(), Solid(1, 1), Network(1, 1, 1), bcs=bcs), 1, 0.5)
        recorder = Recorder(problem, integrals={"volume": problem.volume_change})
        for _ in stepper.steps(1):
            recorder.record()
            assert np.isfinite([stepper.outflow(4), *problem.reaction(3)]).all()
        for read in (lambda: recorder.table, lambda: float(problem.compartments["P"])):
            with pytest.warns(UserWarning, match="cannot follow"):
                read()
        return fd.assemble(problem.compartments["P"] ** 2 * dx)

    check_gradient(script, [m := number(0.3)])


@pytest.mark.parametrize(
    "schedule", [SingleMemoryStorageSchedule, lambda: Revolve(4, 2)], ids=["memory", "revolve"]
)
def test_each_gradient_under_a_schedule_is_right_and_not_only_the_first(schedule):
    """The misfit is quadratic in the load."""
    load, misfit = number(1.0), 0
    with taping():
        (tape := get_working_tape()).enable_checkpointing(schedule())
        stepper = BDFStepper(problem := column(load=load), 1, 0.05)
        for _ in tape.timestepper(iter(range(4))):
            stepper.advance()
            misfit = misfit + fd.assemble(problem.pressure**2 * dx)
        functional = ReducedFunctional(misfit, Control(load))
    for value in (2.0, 3.0, 4.0):
        expected = 2 * functional(number(value)) / value
        assert functional.derivative().dat.data_ro == pytest.approx(expected, rel=1e-6)


def test_a_schedule_for_the_disk_gives_the_value_and_the_gradient(tmp_path):
    """The misfit is quadratic in the load. Firedrake cannot switch its disk off again, so this is a process."""
    script = f"""
from checkpoint_schedules import SingleDiskStorageSchedule
from firedrake import *
from firedrake.adjoint import *
from inverse_problems import BDFStepper, number
from support import column

continue_annotation()
enable_disk_checkpointing(dirname={str(tmp_path)!r})
(tape := get_working_tape()).enable_checkpointing(SingleDiskStorageSchedule())
mesh = checkpointable_mesh(UnitSquareMesh(4, 4))
stepper = BDFStepper(problem := column(mesh, load=(load := number(1.0, mesh))), 2, 0.05)
for _ in tape.timestepper(iter(range(4))):
    stepper.advance()
functional = ReducedFunctional(misfit := assemble(problem.pressure**2 * dx), Control(load))
first = float(misfit)
print(functional(number(2.0, mesh)) / first, functional.derivative().dat.data_ro[0] / first)
"""
    assert list(map(float, python("-c", script).stdout.split()[-2:])) == pytest.approx([4, 4], rel=1e-6)
