"""Systems in the user's own M and F: their accuracy, and their solvers."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, dx, exp, grad, inner

from biotfd import BDFStepper, ConvergenceError, TransientProblem, presets
from biotfd.solver import nonlinear
from support import distance, footing, slope, square, sweep, values
from systems import (
    SYSTEMS,
    biot,
    elastic,
    heat_flow_mechanics,
    nonlinear_solid,
    other_upper_block,
    richards,
    stokes,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ORDERS = [(name, order) for name in SYSTEMS for order in range(1, 6)]


@pytest.mark.parametrize(("name", "order"), sweep(ORDERS, *[(name, 5) for name in SYSTEMS], ("richards", 2)))
def test_each_field_has_the_full_order(name, order):
    steps = np.array([1 / 24, 1 / 48])
    errors = np.array([SYSTEMS[name]().run(order, dt).errors() for dt in steps])
    assert slope(steps, errors).min() > order - 0.25


@pytest.mark.parametrize(
    ("name", "rtol"),
    sweep([(name, rtol) for name in SYSTEMS for rtol in (1e-3, 1e-5, 1e-7)], *[(name, 1e-3) for name in SYSTEMS]),
)
def test_the_error_follows_rtol(name, rtol):
    exact = SYSTEMS[name]()
    stepper, start = BDFStepper(exact.problem, 5, 0.01, rtol=rtol), exact.problem.solution.copy(deepcopy=True)
    pairs = list(zip(exact.problem.solution.subfunctions, start.subfunctions, strict=True))
    changes = np.max([[fd.errornorm(then, now) for now, then in pairs] for _ in stepper.steps(1)], axis=0)
    controlled = slice(1) if name == "stokes" else slice(None)
    assert (exact.errors() / changes)[controlled].max() < 3 * rtol
    assert len(stepper.log) < 150


def infiltration(order, dt, **options):
    """Rain on a dry, sealed column of van Genuchten's loam, in metres and days. Returns the water lost."""
    mesh = fd.IntervalMesh(40, 1.0)
    head = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(-3)
    q, lumped = fd.TestFunction(head.function_space()), dx(scheme="KMV", degree=1)
    saturation = (1 + (3.6 * abs(head)) ** 1.56) ** (1 / 1.56 - 1)
    water = 0.078 + 0.352 * saturation
    conductivity = 0.25 * saturation**0.5 * (1 - (1 - saturation ** (1.56 / 0.56)) ** (0.56 / 1.56)) ** 2
    F = conductivity * (head.dx(0) + 1) * q.dx(0) * dx(degree=3) - 0.05 * q * fd.ds(2)
    before = fd.assemble(water * lumped)
    BDFStepper(TransientProblem(water * q * lumped, F, head), order, dt, **options).run(2)
    assert head.dat.data_ro.max() > -0.5 and head.dat.data_ro.min() < -2.5
    return 1 - (fd.assemble(water * lumped) - before) / 0.1


@pytest.mark.parametrize(("order", "dt", "options"), [(1, 0.1, {}), (3, 0.02, {}), (5, 1e-3, {"rtol": 1e-3})])
def test_richards_equation_conserves_its_water_behind_a_sharp_front(order, dt, options):
    assert abs(infiltration(order, dt, **options)) < 1e-9


def test_a_snes_that_was_given_up_may_be_collected_inside_a_later_solve(monkeypatch):
    given_up, make, test = [], nonlinear.snes_over, nonlinear.NonlinearSolver._test

    def collecting(*arguments):
        for snes, _ in given_up[:-1]:
            snes.reset()
        return test(*arguments)

    monkeypatch.setattr(nonlinear, "snes_over", lambda *given: given_up.append(make(*given)) or given_up[-1])
    monkeypatch.setattr(nonlinear.NonlinearSolver, "_test", collecting)
    assert abs(infiltration(1, 0.1)) < 1e-9 and len(given_up) > 1


@pytest.mark.parametrize("options", [{}, {"snes_rtol": 1e-8}, {"pc_type": "ilu"}], ids=str)
def test_an_iteration_that_runs_off_under_a_bounded_law_is_not_taken_for_a_solution(options):
    """The tank holds less than π/2, so there is no step to t = 2."""
    p = fd.Function(fd.FunctionSpace(square(2), "DG", 0))
    q = fd.TestFunction(p.function_space())
    stepper = BDFStepper(
        TransientProblem(fd.atan(p) * q * dx, -(1 + 0.01 * fd.tanh(p - np.tan(1))) * q * dx, p),
        1,
        1,
        solver_parameters=options,
    )
    with pytest.raises(ConvergenceError, match="step to t = 2"):
        stepper.run(2)
    assert p.dat.data_ro == pytest.approx(np.tan(1))


@pytest.mark.parametrize("joules", sweep([1e-12, -1, 1e12], 1e12))
@pytest.mark.parametrize("options", sweep([{}, {"rtol": 1e-4}], {}), ids=str)
def test_the_unit_and_the_sign_of_an_equation_do_not_matter(joules, options):
    """Only the gain from recycling depends on them, since Galerkin's method adds up the rows."""
    options = options | {"solver_parameters": {"biot_recycle": 0}}
    plain, scaled = (heat_flow_mechanics(each).run(3, 0.05, **options) for each in (1.0, joules))
    assert scaled.errors() == pytest.approx(plain.errors(), rel=0.05)
    assert scaled.stepper.log.sweeps.sum() < 1.5 * plain.stepper.log.sweeps.sum()
    recycled = heat_flow_mechanics(joules).run(3, 0.05, rtol=options.get("rtol"))
    assert recycled.errors().max() < 1.2 * plain.errors().max()
    assert recycled.stepper.log.sweeps.sum() < 1.5 * plain.stepper.log.sweeps.sum()


@pytest.mark.slow
def test_biot_may_be_written_symmetrically():
    def stress(u, p, v):
        return elastic(u, v) - 0.8 * p * div(v)

    plain, turned = (biot(stress, sign).run(3, 0.05) for sign in (1, -1))
    assert turned.errors() == pytest.approx(plain.errors(), rel=0.01)
    assert turned.stepper.log.sweeps.sum() < 1.2 * plain.stepper.log.sweeps.sum()


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_the_forms_of_a_biot_problem_state_it_again(formulation):
    model, twin = (footing(formulation=formulation) for _ in range(2))
    W = twin.solution.function_space()
    splits = {"flow": [len(W) - 1], "mechanics": range(len(W) - 1)}
    again = TransientProblem(twin.M, twin.F, twin.solution, bcs=twin.bcs, time=twin.time, splits=splits)
    steppers = [
        BDFStepper(problem, 2, 0.05, solver_parameters={"biot_block_solver": "multigrid"})
        for problem in (model, again)
    ]
    for stepper in steppers:
        stepper.run(1)
    assert isinstance(model, TransientProblem) and distance(values(again), values(model)) < 1e-4
    assert steppers[1].block_solvers == steppers[0].block_solvers == {"flow": "multigrid", "mechanics": "multigrid"}
    assert steppers[1].log.sweeps.sum() < 1.6 * steppers[0].log.sweeps.sum()


def test_a_subclass_may_use_the_names_of_the_forms():
    problem, twin = footing(), footing()
    problem.M, problem.F, problem.bcs = 1e9, 2.0, []
    for each in (problem, twin):
        BDFStepper(each, 1, 0.5).run(1)
    assert problem.M == 1e9 and distance(values(problem), values(twin)) == 0


OPTIONS = [
    {},
    presets.ACCELERATED,
    presets.PAPER | {"biot_tol_constant": 1e-3},
    {"biot_splitting": "undrained"},
    {"biot_block_solver": "multigrid"},
    {"biot_stabilization": 0.3},
    {"pc_fieldsplit_type": "additive"},
    {"ksp_rtol": 1e-10},
]


@pytest.mark.parametrize(
    ("make", "options"),
    sweep(
        [(make, each) for make in (heat_flow_mechanics, other_upper_block, nonlinear_solid) for each in OPTIONS]
        # The other two are coupled too strongly for a split without stabilisation.
        + [(heat_flow_mechanics, {"biot_splitting": each}) for each in ("fixed_strain", "drained")],
        *[(heat_flow_mechanics, each) for each in OPTIONS],
        (nonlinear_solid, OPTIONS[3]),
        (nonlinear_solid, OPTIONS[4]),
        (heat_flow_mechanics, {"biot_splitting": "fixed_strain"}),
        (heat_flow_mechanics, {"biot_splitting": "drained"}),
    ),
    ids=lambda each: getattr(each, "__name__", str(each)),
)
def test_every_splitting_reaches_the_coupled_solution(make, options):
    split, coupled = (make().run(2, 0.125, 0.5, solver_parameters=each) for each in (options, presets.COUPLED))
    assert split.errors() == pytest.approx(coupled.errors(), rel=0.05)


def test_each_split_takes_its_own_options_and_the_sweep_takes_their_order():
    options = {"fieldsplit_heat_pc_type": "jacobi", "fieldsplit_flow_pc_type": "gamg"}
    exact = heat_flow_mechanics().run(2, 0.125, solver_parameters=options)
    assert list(exact.stepper.block_solvers.items()) == [
        ("heat", "jacobi"),
        ("flow", "gamg"),
        ("mechanics", "direct"),
    ]
    assert [ksp.pc.getType() for ksp in exact.stepper.scheme.solver.linear.ksp.pc.getFieldSplitSubKSP()] == [
        "jacobi",
        "gamg",
        "cholesky",
    ]
    with pytest.warns(UserWarning, match="no effect.*-fieldsplit_haet_pc_type"):
        heat_flow_mechanics().run(1, 1, solver_parameters={"fieldsplit_haet_pc_type": "lu"})


@pytest.mark.parametrize(
    "splits",
    [*sweep([None, {"solid": [0], "rest": [2, 1]}]), {"a": [0, 2], "none": [], "b": 1}, {"all": [0, 1, 2]}],
    ids=str,
)
def test_any_splits_give_one_solution(splits):
    found, expected = heat_flow_mechanics(splits=splits).run(2, 0.125), heat_flow_mechanics().run(2, 0.125)
    assert found.errors() == pytest.approx(expected.errors(), rel=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"pc_type": "ilu", "ksp_type": "bcgs"},
        {"biot_block_solver": "multigrid"},
        {"snes_type": "picard"},
        presets.COUPLED,
    ],
    ids=str,
)
def test_a_single_split_takes_plain_options(options):
    found, expected = (richards().run(2, 0.125, solver_parameters=each) for each in (options, {}))
    assert found.errors() == pytest.approx(expected.errors(), rel=1e-3)
    assert found.stepper.block_solvers == {}
    assert found.stepper.scheme.solver.linear.ksp.pc.getType() == options.get(
        "pc_type", "gamg" if "biot_block_solver" in options else "lu"
    )


def test_a_stated_stabilization_changes_the_sweeps_and_not_the_solution():
    def run(weight):
        exact = other_upper_block()
        problem = exact.problem
        W = problem.solution.function_space()
        form = (
            weight
            and weight * exp(fd.split(problem.solution)[1]) * fd.TrialFunctions(W)[1] * fd.TestFunctions(W)[1] * dx
        )
        exact.problem = TransientProblem(
            problem.M, problem.F, problem.solution, bcs=problem.bcs, time=problem.time, stabilization=form
        )
        return exact.run(2, 0.125, solver_parameters={"biot_recycle": 0})

    derived, heavy = run(None), run(5)
    assert heavy.errors() == pytest.approx(derived.errors(), rel=0.02)
    assert heavy.stepper.log.sweeps.sum() > 3 * derived.stepper.log.sweeps.sum()


def test_diverging_sweeps_name_the_remedies_and_these_work():
    def rotation(**options):
        """a' = -50 b and b' = 50 a."""
        w = fd.Function(fd.FunctionSpace(square(2), "CG", 1) * fd.FunctionSpace(square(2), "CG", 1))
        (a, b), (r, s) = fd.split(w), fd.TestFunctions(w.function_space())
        w.sub(0).assign(1)
        problem = TransientProblem((a * r + b * s) * dx, 50 * (b * r - a * s) * dx, w, splits={"a": [0], "b": [1]})
        BDFStepper(problem, 1, 0.1, solver_parameters=options).advance()
        return [fd.assemble(field * dx) for field in (a, b)]

    with pytest.raises(ConvergenceError, match="diverged.*-ksp_type fgmres or -biot_splitting coupled"):
        rotation()
    for options in (presets.ACCELERATED, presets.COUPLED):
        assert rotation(**options) == pytest.approx([1 / 26, 5 / 26], rel=1e-4)


@pytest.mark.slow
def test_navier_stokes_has_the_full_order():
    steps = np.array([1 / 16, 1 / 32])
    assert slope(steps, np.array([stokes(convection=1).run(3, dt).errors() for dt in steps])).min() > 2.75


def test_a_sudden_lid_is_followed_under_error_control_with_a_multiplier_for_the_mean_pressure():
    mesh = square(4)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    bcs = [fd.DirichletBC(W.sub(0), (1, 0), 4), fd.DirichletBC(W.sub(0), 0, (1, 2, 3))]

    def run(dt, **options):
        w = fd.Function(W)
        (u, p, mean), (v, q, r) = fd.split(w), fd.TestFunctions(W)
        F = (0.1 * inner(grad(u), grad(v)) - p * div(v) - div(u) * q + mean * q + p * r) * dx
        stepper = BDFStepper(TransientProblem(inner(u, v) * dx, F, w, bcs=bcs), 4, dt, **options)
        stepper.run(0.5)
        assert abs(fd.assemble(p * dx)) < 1e-12 and len(stepper.log) < 300
        return values(stepper.problem)[:2]

    assert distance(run(0.01, rtol=1e-4), run(1 / 256)) < 3e-4


def test_mixed_darcy_flow_is_one_split():
    mesh = square(8)
    w = fd.Function(fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1))
    (flux, p), (z, q), (x, y) = fd.split(w), fd.TestFunctions(w.function_space()), fd.SpatialCoordinate(mesh)
    mode = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    w.sub(1).project(mode)
    problem = TransientProblem(
        p * q * dx, (dot(flux, z) - p * div(z) + div(flux) * q) * dx, w, splits={"flow": [0, 1]}
    )
    BDFStepper(problem, 4, 1e-3, rtol=1e-4).run(0.1)
    assert fd.assemble(p * mode * dx) == pytest.approx(np.exp(-0.2 * np.pi**2) / 4, rel=1e-3)


def test_a_switch_on_the_solution_is_not_taken_for_linear():
    """A step function has no slope. The tank fills at the rate 1 up to the level 0.5, and then at 2."""
    level = fd.Function(fd.FunctionSpace(square(2), "R", 0))
    q = fd.TestFunction(level.function_space())
    BDFStepper(
        TransientProblem(level * q * dx, -fd.conditional(level < 0.5, 1, 2) * q * dx, level), 2, 0.01, rtol=1e-4
    ).run(1)
    assert float(level) == pytest.approx(1.5, rel=1e-3)


@pytest.mark.slow
def test_upwind_transport_is_what_firedrake_solves():
    mesh = square(4)
    Q, n, wind = fd.FunctionSpace(mesh, "DG", 1), fd.FacetNormal(mesh), fd.Constant((1, 0.3))
    c, q = fd.Function(Q), fd.TestFunction(Q)
    out = (dot(wind, n) + abs(dot(wind, n))) / 2
    F = (
        -c * dot(wind, grad(q)) * dx
        + fd.jump(out * c) * fd.jump(q) * fd.dS
        + (out * c + (dot(wind, n) - out)) * q * fd.ds
    )
    old = fd.Function(Q)
    for _ in range(3):
        fd.solve((c - old) * q * dx + 0.1 * F == 0, c)
        old.assign(c)
    BDFStepper(TransientProblem(c * q * dx, F, c.assign(0)), 1, 0.1).run(0.3)
    assert c.dat.data_ro == pytest.approx(old.dat.data_ro, abs=1e-12)
