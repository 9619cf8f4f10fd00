import itertools
import signal
import sys

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner, sym
from firedrake.petsc import PETSc

from biotfd import (
    BDFStepper,
    BiotProblem,
    ConvergenceError,
    Displacement,
    EllipticParabolicProblem,
    Network,
    Solid,
    presets,
)
from biotfd.solver.blocks import choice as blocks
from biotfd.solver.stopping import BalancedTest
from support import (
    distance,
    factorizations,
    footing,
    polynomial_solution,
    softening,
    solved,
    square,
    sweep,
    values,
    with_moving_boundaries,
)

PAPER_XI = {
    1: [1, -1],
    2: [3 / 2, -2, 1 / 2],
    3: [11 / 6, -3, 3 / 2, -1 / 3],
    5: [137 / 60, -5, 5, -10 / 3, 5 / 4, -1 / 5],
}


def own_forms(storage=0.5):
    """Biot with advection, so that b is not symmetric."""
    mesh, t = square(3), fd.Constant(0.0)
    V, Q = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
    u, v, p, q, x = (
        fd.TrialFunction(V),
        fd.TestFunction(V),
        fd.TrialFunction(Q),
        fd.TestFunction(Q),
        mesh.coordinates,
    )
    return EllipticParabolicProblem(
        a=(inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)) * dx,
        b=(0.1 * inner(grad(p), grad(q)) + 0.3 * p.dx(0) * q) * dx,
        c=storage * p * q * dx(mesh),
        d=p * div(v) * dx,
        f=fd.cos(t) * inner(x, v) * dx,
        g=fd.sin(t + x[0]) * q * dx,
        bcs=[fd.DirichletBC(V, 0, 3), fd.DirichletBC(Q, 0, 4)],
        time=t,
    )


class Dense:
    """The problem's matrices on the free unknowns."""

    def __init__(self, problem):
        self.problem = problem
        self.u = np.setdiff1d(
            np.arange(problem.u.dat.data_ro.size), np.add.outer(2 * problem.bcs_u[0].nodes, [0, 1])
        )
        self.p = np.setdiff1d(np.arange(problem.p.dat.data_ro.size), problem.bcs_p[0].nodes)
        q, p = problem.c.arguments()
        self.A, self.D = self.matrix(problem.a, self.u, self.u), self.matrix(problem.d, self.p, self.u)
        self.B, self.C, self.M = (self.matrix(form, self.p, self.p) for form in (problem.b, problem.c, p * q * dx))

    @staticmethod
    def matrix(form, rows, columns):
        return fd.assemble(form, mat_type="aij").petscmat.convert("dense").getDenseArray()[np.ix_(rows, columns)]

    def free(self, state):
        return [
            part.dat.data_ro.ravel()[free] for part, free in zip(state.subfunctions, (self.u, self.p), strict=True)
        ]

    def sweeps(self, history, tau, L):
        """The paper's iterates, for a history with the newest state last."""
        xi, (u, p) = PAPER_XI[len(history)], history[-1]
        self.problem.time.assign(len(history) * tau)
        f, g = (
            fd.assemble(self.problem.f).dat.data_ro.ravel()[self.u],
            fd.assemble(self.problem.g).dat.data_ro[self.p],
        )
        past = sum(weight * (self.D @ u + self.C @ p) for weight, (u, p) in zip(xi[1:], history[::-1], strict=True))
        while True:
            flow = xi[0] / tau * (self.C + L * self.M) + self.B
            p = np.linalg.solve(flow, g - past / tau - xi[0] / tau * (self.D @ u - L * self.M @ p))
            u = np.linalg.solve(self.A, f + self.D.T @ p)
            yield u, p


def random_history(problem, order):
    states = [fd.Function(problem.solution.function_space()) for _ in range(order)]
    for state, seed in zip(states, range(order), strict=True):
        for part, bc in zip(state.subfunctions, problem.bcs_u + problem.bcs_p, strict=True):
            part.dat.data[:] = np.random.default_rng(seed).random(part.dat.data.shape)
            part.dat.data[bc.nodes] = 0
    return states


@pytest.mark.parametrize("order", PAPER_XI)
def test_each_richardson_iteration_is_a_sweep_of_the_paper(order):
    problem, tau, L = own_forms(), 0.1, 0.7
    dense, states = Dense(problem), random_history(problem, order)
    iterates = dense.sweeps([dense.free(state) for state in states], tau, L)
    for count in range(1, 5):
        expected = next(iterates)
        problem.time.assign(0)
        options = {
            "biot_stabilization": L,
            "biot_guess": "previous",
            "ksp_max_it": count,
            "ksp_convergence_test": "skip",
        }
        assert (
            BDFStepper(problem, order, tau, starting_values=states, solver_parameters=options).advance().sweeps
            == count
        )
        assert distance(dense.free(problem.solution), expected) < 1e-12


@pytest.mark.parametrize(
    ("options", "tol"), [({"biot_tol": 1e-5}, 1e-5), ({"biot_tol_constant": 0.02}, 0.02 * 0.1**3.5)]
)
def test_the_papers_criterion_stops_at_the_papers_sweep(options, tol):
    problem, tau, L = own_forms(), 0.1, 0.7
    dense, states = Dense(problem), random_history(problem, 2)
    (u, p), sizes = dense.free(states[-1]), []
    for new_u, new_p in dense.sweeps([dense.free(state) for state in states], tau, L):
        du, dp, u, p = new_u - u, new_p - p, new_u, new_p
        sizes.append(np.sqrt(du @ dense.A @ du / 2 + dp @ (dense.C + L / 2 * dense.M + tau / 1.5 * dense.B) @ dp))
        if sizes[-1] <= tol:
            break
    problem.time.assign(0)
    step = BDFStepper(
        problem, 2, tau, starting_values=states, solver_parameters=options | {"biot_stabilization": L}
    ).advance()
    assert step.sweeps == len(sizes)
    assert (step.first_increment, step.tolerance) == pytest.approx((sizes[0], tol))


@pytest.mark.parametrize("splitting", ["fixed_stress", "undrained"])
def test_own_forms_get_a_stabilization_that_converges(splitting):
    assert distance(solved(own_forms(), biot_splitting=splitting), solved(own_forms(), **presets.COUPLED)) < 1e-4


@pytest.mark.parametrize("formulation", sweep(["standard", "total_pressure"], "total_pressure"))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"biot_splitting": "undrained"},
        {"biot_splitting": "drained"},
        {"biot_splitting": "fixed_strain"},
        presets.ACCELERATED,
        {"ksp_type": "gmres"},
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "lu"},
        {"ksp_rtol": 1e-9},
        {"ksp_norm_type": "none"},
        {"biot_block_solver": "multigrid"},
        {"ksp_type": "gmres", "biot_block_solver": "multigrid"},
        {"ksp_type": "gmres", "pc_fieldsplit_type": "schur"},
        {"fieldsplit_flow": {"pc_type": "jacobi"}},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_every_scheme_reaches_the_coupled_solution(options, formulation):
    def run(options):
        return solved(with_moving_boundaries(polynomial_solution(storage=2), formulation=formulation), **options)

    assert distance(run(options), run(presets.COUPLED)) < 5e-5


def test_inexact_block_solves_leave_the_boundary_values_alone():
    problem = footing(square(8), mu=1e9)
    solved(problem, biot_block_solver="multigrid")
    assert (
        not problem.u.dat.data_ro[problem.bcs_u[0].nodes].any()
        and not problem.p.dat.data_ro[problem.bcs_p[0].nodes].any()
    )


def test_a_form_that_ufl_simplifies_to_zero_is_accepted():
    assert distance(solved(own_forms(storage=0)), solved(own_forms(fd.Constant(0)), **presets.COUPLED)) < 1e-4


def test_the_stabilization_is_a_number_an_expression_or_a_form():
    def sweeps(stabilization):
        problem = footing()
        q, p = problem.c.arguments()
        weight = stabilization(fd.SpatialCoordinate(problem.mesh)[0], p * q)
        stepper = BDFStepper(problem, 1, 0.1, solver_parameters={"biot_stabilization": weight, "biot_tol": 1e-9})
        return stepper.advance().sweeps

    number = sweeps(lambda x, mass: 2.0)
    assert number == sweeps(lambda x, mass: 2 + 1e-12 * x) == sweeps(lambda x, mass: 2 * mass * dx)
    assert number > 2 * sweeps(lambda x, mass: fd.Constant(0.25))


def test_factorizations_are_reused_and_renewed():
    mobility, mu = fd.Constant(0.1), fd.Constant(1.0)
    stepper = BDFStepper(footing(mobility=mobility, mu=mu), 1, 0.1)

    def new_factorizations(steps):
        before = factorizations()
        for _ in range(steps):
            stepper.advance()
        return factorizations() - before

    assert new_factorizations(10) == 2
    stepper.dt = 0.05
    assert new_factorizations(5) == 1
    mobility.assign(0.3)
    assert new_factorizations(5) == 1
    mu.assign(2.0)
    assert new_factorizations(5) == 2
    stepper.order = 2
    assert new_factorizations(5) == 1


@pytest.mark.parametrize("options", [{"biot_tol": 1e-13}, presets.COUPLED], ids=str)
@pytest.mark.parametrize("name", ["mobility", "storage", "mu", "alpha"])
@pytest.mark.parametrize("kind", ["Constant", "Function"])
def test_a_changed_coefficient_acts_like_a_new_problem(name, kind, options):
    value = fd.Constant(0.4) if kind == "Constant" else fd.Function(fd.FunctionSpace(square(), "DG", 0)).assign(0.4)
    problem = footing(**{name: value})
    stepper = BDFStepper(problem, 1, 0.25, solver_parameters=options)
    stepper.run(0.5)
    fresh = footing(**{name: 0.9}, initial_displacement=problem.displacement, initial_pressure=problem.pressure)
    fresh.time.assign(0.5)
    value.dat.data[:] = 0.9
    stepper.run(1.0)
    assert distance(values(problem), solved(fresh, 1, 0.25, **presets.COUPLED)) < 1e-10


@pytest.mark.parametrize(
    "options", [{}, {"biot_splitting": "undrained"}, {"biot_block_solver": "multigrid"}], ids=str
)
def test_a_change_may_fill_entries_that_were_zero(options):
    def run(options):
        rate, alpha = fd.Constant(0.0), fd.Constant(0.0)
        networks = {"a": Network(alpha, 1, 1, source=1), "b": Network(0.5, 1, 0.1)}
        problem = BiotProblem(
            square(), Solid(1, 1), networks, exchange={("a", "b"): rate}, bcs=[Displacement(3, 0)]
        )
        stepper = BDFStepper(problem, 2, 0.125, solver_parameters=options)
        for end, constant in ((0.25, rate), (0.5, alpha), (1, rate)):
            stepper.run(end)
            constant.assign(float(constant) + 0.5)
        return values(problem)

    assert distance(run(options), run(presets.COUPLED)) < 1e-4


def test_a_replaced_boundary_value_is_followed():
    problem = own_forms()
    stepper = BDFStepper(problem, 1, 0.1)
    stepper.advance()
    problem.bcs_p[0].set_value(3.0)
    stepper.advance()
    assert problem.p.dat.data_ro[problem.bcs_p[0].nodes] == pytest.approx(3.0)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (
            {"storage": 0.01, "mobility": 1e-3},
            {"biot_splitting": "drained"},
            "diverged.*contraction: [1-9].*fixed_stress",
        ),
        ({"storage": 0.01, "mobility": 1e-3}, {"biot_stabilization": 0.01}, "diverged.*-biot_stabilization"),
        ({}, {"biot_stabilization": 100, "ksp_max_it": 9}, r"sweep limit.*contraction: 0\.9.*-ksp_max_it"),
        ({}, {"biot_stabilization": 1e20, "ksp_max_it": 20}, "sweep limit"),
        ({}, {"fieldsplit_flow": {"ksp_type": "cg", "ksp_atol": 1e-3}, "ksp_max_it": 50}, "sweep limit"),
        ({}, {"ksp_type": "preonly"}, "without a convergence test"),
        ({"source": lambda t: fd.conditional(t > 0.25, fd.sqrt(-t), 0)}, {}, "NaN"),
    ],
)
def test_a_failed_step_raises_and_leaves_the_last_good_state(problem, options, message):
    problem = footing(load=lambda t: fd.conditional(t > 0.25, 1, 0), **problem)
    stepper = BDFStepper(problem, 2, 0.125, solver_parameters=options)
    stepper.run(0.25)
    before = values(problem)
    with pytest.raises(ConvergenceError, match=message) as failure:
        stepper.run(1.0)
    assert "t = 0.375" in str(failure.value)
    assert stepper.t == float(problem.time) == 0.25 and len(stepper.log) == 2
    np.testing.assert_equal(values(problem), before)


def test_a_run_goes_on_after_its_data_are_mended():
    rate = fd.Constant(1.0)
    problem = footing(source=lambda t: rate)
    stepper = BDFStepper(problem, 4, 0.125)
    stepper.run(0.125)
    rate.assign(np.nan)
    with pytest.raises(ConvergenceError):
        stepper.advance()
    rate.assign(1.0)
    stepper.run(1.0)
    assert distance(values(problem), solved(footing(source=lambda t: rate), 4)) < 1e-13


def test_a_run_goes_on_after_ctrl_c_inside_petsc(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    stepper = BDFStepper(footing(), 2, 0.125)
    stepper.run(0.5)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BalancedTest, "_satisfied", interrupt)
        stepper.run(1)
    stepper.run(1)
    assert distance(values(stepper.problem), solved(footing())) < 1e-13


@pytest.mark.parametrize("problem", [footing, softening])
def test_and_after_many(problem, monkeypatch):
    def interrupted(*arguments, own=BalancedTest._satisfied):
        if not sent:
            sent.append(True)
            signal.raise_signal(signal.SIGINT)
        return own(*arguments)

    stepper = BDFStepper(problem(), 2, 0.125)
    stepper.run(0.5)
    monkeypatch.setattr(BalancedTest, "_satisfied", interrupted)
    for _ in range(4):
        sent = []
        with pytest.raises(KeyboardInterrupt):
            stepper.run(1)
    stepper.run(1)
    assert distance(values(stepper.problem), solved(problem())) < 1e-5


@pytest.mark.parametrize("stride", sweep([7, 197], 197))
def test_and_wherever_in_a_step_ctrl_c_comes(stride):
    def interrupted_at(event):
        def count(*_):
            if next(events) == event:
                signal.raise_signal(signal.SIGINT)

        events = itertools.count()
        sys.setprofile(count)
        try:
            stepper.advance()
            sys.setprofile(None)
        except KeyboardInterrupt:
            return True
        finally:
            sys.setprofile(None)

    stepper = BDFStepper(footing(load=lambda t: fd.sin(6 * t)), 3, 1 / 16)
    stepper.run(0.5)
    interrupts = list(itertools.takewhile(interrupted_at, itertools.count(0, stride)))
    stepper.run(stepper.t + 1 / 16)
    unbroken = solved(footing(load=lambda t: fd.sin(6 * t)), 3, 1 / 16, stepper.t)
    assert len(interrupts) > 5 and distance(values(stepper.problem), unbroken) < 1e-5


def test_prefixed_options_reach_only_their_stepper_and_win():
    database = PETSc.Options()
    database["mine_biot_splitting"] = "coupled"
    try:
        mine = BDFStepper(footing(), 1, 0.1, options_prefix="mine", solver_parameters={"biot_splitting": "drained"})
        assert mine.advance().sweeps == 1 < BDFStepper(footing(), 1, 0.1).advance().sweeps
    finally:
        del database["mine_biot_splitting"]
    assert "pc_type" not in database


def test_a_mistyped_solver_parameter_is_reported():
    with pytest.warns(UserWarning, match="-fieldsplit_flwo_pc_type"):
        solved(footing(), fieldsplit_flwo_pc_type="lu")


def test_the_flow_solver_follows_the_step_size(monkeypatch):
    monkeypatch.setitem(blocks._FLOW_DIRECT_LIMIT, 2, 10)
    lengths, problem = [1e-3, 1e3, 1e-3], footing(square(8))
    stepper = BDFStepper(problem, 1, lengths)
    assert [stepper.block_solvers["flow"] for _ in stepper.steps()] == ["incomplete", "multigrid", "incomplete"]
    assert distance(values(problem), solved(footing(square(8)), 1, lengths, None, **presets.COUPLED)) < 1e-4
