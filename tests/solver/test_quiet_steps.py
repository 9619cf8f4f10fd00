"""Steps that end at iteration zero, and the bound that lets them."""

import firedrake as fd
import numpy as np
import pytest

from biotfd import BDFStepper, EllipticParabolicProblem, TransientProblem, fluid_balance, presets
from biotfd.fem import operator
from biotfd.solver import error_bound
from biotfd.solver.error_bound import EFFECTIVITY, ErrorBound
from inverse_problems import check_gradient, number
from support import column, distance, footing, site, solved, square, sweep, values

PERIOD = 16


def cyclic(t):
    return fd.sin(2 * np.pi * t)


def own_system(drift):
    """With a drift it is not symmetric."""
    mesh, t = square(), fd.Constant(0.0)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(space := w.function_space())
    F = fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) + 0.1 * fd.dot(fd.grad(p), fd.grad(q)) - cyclic(t) * q
    F += fd.Constant(drift) * p.dx(0) * q
    bcs = [fd.DirichletBC(space.sub(0), 0, 3), fd.DirichletBC(space.sub(1), 0, 4)]
    return TransientProblem((p + fd.div(u)) * q * fd.dx, F * fd.dx, w, bcs=bcs, time=t)


def own_forms():
    given = footing(load=cyclic)
    forms = [getattr(given, name) for name in "abcdfg"]
    return EllipticParabolicProblem(*forms, bcs=given.bcs, time=given.time)


PROBLEMS = {
    "footing": lambda: footing(load=cyclic),
    "no storage": lambda: footing(load=cyclic, storage=0),
    "total pressure": lambda: footing(load=cyclic, formulation="total_pressure"),
    "conservative": lambda: footing(load=cyclic, flow="conservative"),
    "floating, with ties": site,
    "own forms": own_forms,
    "own system": lambda: own_system(0),
    "not symmetric": lambda: own_system(1),
}


@pytest.mark.parametrize("name", sweep(PROBLEMS, "footing", "own forms", "not symmetric"))
def test_most_late_steps_take_no_sweep_and_the_answer_stays(name):
    stepper = BDFStepper(PROBLEMS[name](), 2, 1 / PERIOD)
    stepper.run(16)
    assert (stepper.log.sweeps[-4 * PERIOD :] == 0).mean() > 0.6
    coupled = solved(PROBLEMS[name](), 2, 1 / PERIOD, 16, **presets.COUPLED)
    assert distance(values(stepper.problem), coupled) < 1e-5


@pytest.mark.parametrize("name", sweep(PROBLEMS, "no storage", "not symmetric"))
def test_the_bound_holds_for_errors_of_any_shape(name):
    stepper = BDFStepper(PROBLEMS[name](), 2, 1 / PERIOD)
    stepper.run(1)
    scheme, linear = stepper.scheme, stepper.scheme.solver.linear
    matrix, size = linear.matrix, scheme.unknowns.size
    references = scheme.norm.error_weights(scheme.latest.level.state_vector)[0]
    bound = ErrorBound(scheme.operator, matrix, scheme.norm, can_transpose=True)
    while not bound.is_due:
        bound.note_waste(references)
    bound.prepare(linear.ksp)
    dense = matrix.monolithic().convert("dense").getDenseArray()
    free = ~scheme.operator.constraints.fixed
    # Single unknowns, the modes that the matrix hardly sees, and those that it sees best.
    for error in free * np.vstack([np.eye(size)[free], np.linalg.svd(dense)[2][[0, 1, 2, -3, -2, -1]]]):
        sizes = scheme.norm.by_field(matrix.correction(error)) / references
        if sizes.max() > 1e-8:
            assert sizes.max() < bound.of(dense @ error, references) < 3 * EFFECTIVITY * np.linalg.norm(sizes)


def shifting(size):
    """After twelve quiet cycles a narrow load joins in, smoothly, and wanders."""
    t, x = fd.Constant(0.0), fd.SpatialCoordinate(square(8))[0]
    late = fd.Constant(size) * fd.max_value(t - 12, 0) ** 6 * fd.exp(-(((x - (t - 12)) / 0.1) ** 2))
    return column(square(8), load=cyclic(t) + late, mobility=0.05, time=t)


@pytest.mark.parametrize("size", sweep([1, 1e-2, 1e-4, 1e-6], 1e-4))
@pytest.mark.parametrize("order", sweep([1, 2, 3], 2))
def test_a_new_shape_of_the_load_after_many_quiet_cycles_is_followed(order, size):
    def run(order, steps, **options):
        stepper = BDFStepper(shifting(size), order, 1 / steps, solver_parameters=options)
        return stepper, [values(stepper.problem) for _ in stepper.sample(12 + np.arange(1, 9) / 8)]

    (stepper, split), (_, coupled) = run(order, 32), run(order, 32, **presets.COUPLED)
    assert (stepper.log.sweeps[10 * 32 : 12 * 32] == 0).mean() > 0.5
    exact = run(5, 64, **presets.COUPLED)[1]
    assert max(map(distance, split, coupled)) < 0.1 * min(map(distance, coupled, exact))


@pytest.mark.parametrize("size", sweep([1, 1e-2, 1e-4, 1e-6], 1e-4))
@pytest.mark.parametrize("order", sweep([1, 2], 1))
def test_each_step_that_takes_no_sweep_then_meets_its_tolerance(order, size):
    def check(solution, history):
        formula, state = solution.formula, solution.level.state_vector
        if not solution.report.sweeps:
            past = formula.shares @ scheme.levels.contents(formula.levels)
            load = matrix.right_side(scheme.operator.residual(state, formula.h, past))
            error = matrix.correction(np.linalg.solve(dense, load))
            errors.append([scheme.norm.distances(state, (state - error)[None])[0], solution.report.tolerance])

    (stepper := BDFStepper(shifting(size), order, 1 / 32)).run(12)
    scheme, matrix, errors = stepper.scheme, stepper.scheme.solver.matrix, []
    dense = matrix.monolithic().convert("dense").getDenseArray().copy()
    with scheme.observed_by(check):
        stepper.run(13)
    assert errors and all(error < allowed <= 3e-5 for error, allowed in errors)


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 5])
def test_trying_costs_few_sweeps_where_the_tolerance_is_too_tight_for_it(order, monkeypatch):
    def sweeps():
        (stepper := BDFStepper(shifting(0), order, 1 / 32)).run(12)
        return stepper.log.sweeps.sum()

    tried = sweeps()
    monkeypatch.setattr(ErrorBound, "note_waste", lambda *_: None)
    assert tried < 1.1 * sweeps()


def test_a_short_run_does_not_pay_for_the_bound(monkeypatch):
    monkeypatch.delattr(ErrorBound, "prepare")
    (stepper := BDFStepper(footing(load=cyclic), 2, 1 / PERIOD)).run(4)
    assert stepper.log.sweeps.min() == 1


def test_duals_that_are_not_found_cost_no_answer(monkeypatch):
    monkeypatch.setattr(error_bound, "_MOST_SWEEPS", 1)
    (stepper := BDFStepper(footing(load=cyclic), 2, 1 / PERIOD)).run(8)
    assert stepper.log.sweeps.min() == 1
    assert (
        distance(values(stepper.problem), solved(footing(load=cyclic), 2, 1 / PERIOD, 8, **presets.COUPLED)) < 1e-5
    )


@pytest.mark.parametrize("drift", [0, 1])
def test_a_preconditioner_of_the_users_is_not_transposed(drift):
    stepper = BDFStepper(own_system(drift), 2, 1 / PERIOD, solver_parameters={"fieldsplit_flow_pc_type": "lu"})
    stepper.run(8)
    assert stepper.log.sweeps.min() == drift


def test_a_first_guess_of_petscs_own_is_kept():
    options = presets.COUPLED | {"ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_knoll": True}
    assert distance(solved(footing(), **options), solved(footing(), **presets.COUPLED)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
def test_the_gradient_of_a_long_run(is_large, monkeypatch):
    def script():
        (stepper := BDFStepper(footing(load=cyclic, mobility=mobility), 1, 1 / 8)).run(15.25)
        sweeps.append(stepper.log.sweeps.min())
        return fd.assemble(stepper.problem.pressure**2 * fd.dx)

    monkeypatch.setattr(operator, "_LARGE", 0 if is_large else 1e9)
    mobility, sweeps = number(0.1), []
    check_gradient(script, [mobility], replayed=1e-6)
    assert sweeps[0] == 0


def test_a_restored_run_skips_the_same_sweeps(tmp_path):
    (unbroken := BDFStepper(footing(load=cyclic), 2, 1 / PERIOD)).run(8)
    unbroken.save(tmp_path / "run.h5")
    (restored := BDFStepper(footing(load=cyclic), 2, 1 / PERIOD)).restore(tmp_path / "run.h5")
    for each in (unbroken, restored):
        each.run(9)
    assert restored.log.sweeps.tolist() == unbroken.log.sweeps.tolist() and 0 in restored.log.sweeps[-4:].tolist()
    assert distance(values(restored.problem), values(unbroken.problem)) < 1e-11
    plain = BDFStepper(footing(load=cyclic), 2, 1 / PERIOD, solver_parameters={"biot_recycle": 0})
    plain.restore(tmp_path / "run.h5")
    assert not plain.scheme.solver.linear.first_guess.is_quiet


@pytest.mark.parametrize("capacity", sweep([1, 2, 4], 1))
def test_too_small_a_basis_for_quiet_steps_costs_few_sweeps(capacity, tmp_path):
    def continued(capacity):
        stepper = BDFStepper(footing(load=cyclic), 2, 1 / PERIOD, solver_parameters={"biot_recycle": capacity})
        stepper.restore(tmp_path / "run.h5")
        stepper.run(11)
        return stepper.log.sweeps[-3 * PERIOD :].sum()

    (quiet := BDFStepper(footing(load=cyclic), 2, 1 / PERIOD)).run(8)
    quiet.save(tmp_path / "run.h5")
    assert continued(capacity) < 1.2 * continued(0)


@pytest.mark.parametrize("change", ["mobility", "dt", "fields"])
def test_a_change_ends_the_quiet(change):
    def run(options):
        stepper = BDFStepper(
            footing(load=cyclic, mobility=(mobility := fd.Constant(0.1))), 2, 1 / PERIOD, **options
        )
        stepper.run(8)
        if change == "dt":
            stepper.dt /= 2
        else:
            {"mobility": mobility, "fields": stepper.problem.pressure}[change].assign(0.101)
        stepper.run(8.5)
        return stepper

    split = run({})
    assert split.log.sweeps[split.log.t > 8].min() > 0 == split.log.sweeps.min()
    assert distance(values(split.problem), values(run({"solver_parameters": presets.COUPLED}).problem)) < 3e-5


@pytest.mark.parametrize("name", sweep(PROBLEMS, "footing"))
def test_the_content_of_a_quiet_step_is_that_of_its_state(name):
    """It comes from sums of recycled products, whose round-off must not build up."""
    stepper = BDFStepper(PROBLEMS[name](), 2, 1 / PERIOD)
    stepper.run(10)
    summed = stepper.scheme.operator
    contents = []
    for step in stepper.steps(24):
        if not step.sweeps:
            state = stepper.scheme.latest.level.state_vector
            contents.append([summed.content(state), summed.M.value(state)])
    kept, multiplied = np.swapaxes(contents, 0, 1)
    assert len(kept) > 100 and abs(kept - multiplied).max() < 1e-12 * abs(multiplied).max()


def test_quiet_steps_balance_the_fluid():
    stepper = BDFStepper(footing(load=cyclic), 2, 1 / PERIOD)
    stepper.run(8)
    defects = [fluid_balance(stepper).defect.item() for step in stepper.steps(9) if not step.sweeps]
    assert len(defects) > 4 and np.abs(defects).max() < 1e-4


@pytest.mark.parametrize("options", [presets.PAPER, {"biot_recycle": 0}], ids=str)
def test_these_always_sweep(options):
    stepper = BDFStepper(footing(load=cyclic), 2, 1 / PERIOD, solver_parameters=options)
    stepper.run(8)
    assert stepper.log.sweeps.min() > 0
