"""Solids at finite strain."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse import diags

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    ConvergenceError,
    Displacement,
    Heat,
    Network,
    NormalLoad,
    Pressure,
    Solid,
    Traction,
    presets,
    steady_state,
)
from solid_problems import SOLIDS, confined, pressed, settlement, sphere
from support import distance, slope, solved, square, sweep, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FORMULATIONS = ["standard", "total_pressure"]


def confined_stress(J, exponent=2):
    """Cauchy's effective stress along a confined column with λ = 2 and μ = 1."""
    return (2 / exponent * (J**exponent - 1) + 2 * np.log(J)) / J


def column_equation(load, times, cells=400):
    """J in each cell, from ∂J/∂t = ∂/∂Y (K/J ∂p/∂Y) with K = 0.1 J⁴, by finite volumes."""
    drained = brentq(lambda J: confined_stress(J) + load, 0.1, 1)

    def rate(_, J):
        beside = np.append(J, drained)
        distances = np.append(np.ones(cells - 1), 0.5) / cells
        flux = 0.1 * ((beside[1:] + beside[:-1]) / 2) ** 3 * np.diff(confined_stress(beside)) / distances
        return np.diff(flux, prepend=0) * cells

    pattern = diags([1.0, 1.0, 1.0], [-1, 0, 1], (cells, cells))
    return solve_ivp(rate, (0, times[-1]), np.ones(cells), "BDF", times, rtol=1e-8, jac_sparsity=pattern).y.T


@pytest.mark.parametrize(
    ("formulation", "flow"),
    sweep(product(FORMULATIONS, ["continuous", "conservative"]), ("standard", "continuous")),
)
def test_a_column_that_closes_by_35_percent_follows_its_equation(formulation, flow):
    load, times = -confined_stress(0.65), [0.3, 1, 3, 30]
    network = Network(1, 0, lambda state: 0.1 * fd.det(state.deformation_gradient()) ** 4, porosity=0.8)
    problem = confined(Solid.neo_hookean(2, 1), network, load, 40, formulation=formulation, flow=flow)
    for _, J in zip(
        BDFStepper(problem, 3, 0.01, rtol=1e-4).sample(times), column_equation(load, times), strict=True
    ):
        assert settlement(problem) == pytest.approx(1 - J.mean(), rel=3e-3)
        assert fd.assemble(problem.pressure * fd.dx) == pytest.approx(confined_stress(J).mean() + load, abs=3e-3)
        assert problem.volume_change() == pytest.approx(-settlement(problem))
    assert settlement(problem) == pytest.approx(0.35, rel=1e-4)


@pytest.mark.parametrize(("order", "formulation"), sweep(product(range(1, 6), FORMULATIONS), (4, "standard")))
def test_the_order_in_time_with_two_networks(order, formulation):
    """A sealed column stays uniform. What passes between its networks obeys one equation."""

    def state(t, passed):
        def pressures(J):
            return np.array([(-passed - 0.7 * (J - 1)) / 0.2, (passed - 0.2 * (J - 1)) / 0.5])

        J = brentq(lambda J: confined_stress(J) - pressures(J) @ [0.7, 0.2] + 3 * np.sin(2 * t), 0.1, 2, xtol=1e-15)
        return pressures(J)

    passed = solve_ivp(lambda t, m: [0.3 * state(t, m[0]) @ [1, -1]], (0, 1), [0], "DOP853", rtol=1e-13, atol=1e-15)
    errors = []
    for dt in (steps := [1 / 32, 1 / 64]):
        t = fd.Constant(0.0)
        networks = {"a": Network(0.7, 0.2, 1), "b": Network(0.2, 0.5, 1)}
        options = {"time": t, "formulation": formulation, "exchange": {("a", "b"): 0.3}}
        problem = confined(Solid.neo_hookean(2, 1), networks, 3 * fd.sin(2 * t), 2, False, **options)
        BDFStepper(problem, order, dt).run(1)
        errors.append(abs(problem.pressures["b"].dat.data_ro - state(1, passed.y[0, -1])[1]).max())
    assert slope(steps, errors) > order - 0.3


@pytest.mark.parametrize(("name", "dim"), sweep(product(["neo-Hookean", "Ogden", "Yeoh"], [2, 3]), ("Ogden", 2)))
def test_a_rigid_turn_makes_no_stress_and_no_pressure(name, dim):
    mesh, t = square() if dim == 2 else fd.UnitCubeMesh(2, 2, 2), fd.Constant(0.0)
    x, y, *_ = X = fd.SpatialCoordinate(mesh)
    turned = fd.as_vector([fd.cos(t) * x - fd.sin(t) * y, fd.sin(t) * x + fd.cos(t) * y, *_]) - X
    problem = BiotProblem(mesh, SOLIDS[name](1, 1), Network(1, 0.1, 1), bcs=[Displacement(3, turned)], time=t)
    BDFStepper(problem, 2, 0.5).run(3)
    assert fd.norm(problem.displacement - turned) < 1e-5
    stress = fd.inner(problem.stress(), problem.stress())
    assert fd.norm(problem.pressure) < 1e-5 and fd.assemble(stress * fd.dx(degree=2)) < 1e-9


@pytest.mark.parametrize("name", sweep(["neo-Hookean", "Ogden", "Yeoh"], "neo-Hookean"))
def test_a_small_load_gives_the_linear_result(name):
    def difference(load):
        runs = (pressed(solid, load=fd.Constant(load)) for solid in (SOLIDS[name](1, 1), Solid(2, 1)))
        return distance(*(solved(problem, until=0.75, **presets.COUPLED) for problem in runs))

    assert difference(1e-3) < 3e-3 and difference(1e-7) < 1e-6 and difference(0.5) > 0.01


@pytest.mark.parametrize("shape", sweep(["plane", "revolution", "space"], "plane"))
def test_ogdens_stress_where_stretches_are_equal_close_and_apart(shape):
    mesh = fd.UnitCubeMesh(1, 1, 1) if shape == "space" else square(1)
    dim = mesh.geometric_dimension
    exponent, gradient = fd.Constant(1.0), fd.Constant(np.zeros((dim, dim)))
    problem = BiotProblem(
        mesh, Solid.ogden(2, 1, exponent), Network(0, 1, 1), axisymmetric=shape == "revolution", degree=(1, 1)
    )
    stress = problem.stress()
    mean = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=stress.ufl_shape))
    turn = np.eye(dim) if shape == "revolution" else np.linalg.qr(np.random.default_rng(0).random((dim, dim))).Q
    for a, gap, third in product([-20, 1, 6.5], [0, 1e-9, 1e-5, 0.0099, 0.0101, 0.4], [1, 1.001, 0.6]):
        stretches = 1.2 * np.array([1, 1 + gap, third])[:dim]
        exponent.assign(a), gradient.assign(turn @ np.diag(stretches - 1) @ turn.T)
        problem.displacement.interpolate(gradient * fd.SpatialCoordinate(mesh))
        J = stretches.prod() * (stretches[0] if shape == "revolution" else 1)
        exact = turn @ np.diag(2 / a * (stretches**a - 1) + 2 * np.log(J)) @ turn.T / J
        assert abs(mean.interpolate(stress).dat.data_ro[0, :dim, :dim] - exact).max() < 1e-9 * abs(exact).max()


def inflating(stretch):
    """The pressure in an incompressible neo-Hookean sphere (Ogden 1997, section 5.3.2), with the radii 1 and 2."""
    outer = np.cbrt(7 + stretch**3) / 2
    return 2 * (1 / outer - 1 / stretch) + (1 / outer**4 - 1 / stretch**4) / 2


def inner_radius(problem):
    deformed = fd.SpatialCoordinate(problem.mesh) + problem.displacement
    return fd.assemble(fd.sqrt(fd.dot(deformed, deformed)) * fd.ds(1, degree=4)) / (np.pi / 2)


def test_a_pressure_follows_the_wall_of_a_sphere_which_does_not_lock():
    problem = sphere(NormalLoad(1, inflating(1.5)))
    steady_state(problem)
    assert inner_radius(problem) == pytest.approx(1.5, rel=2e-3)
    assert problem.reaction(3)[1] == pytest.approx(-np.pi * 1.5**2 * inflating(1.5), rel=3e-3)


def test_a_compartment_fills_a_sphere_beyond_its_highest_pressure():
    problem = sphere(Compartment(1, 0, inflow=2 * np.pi / 3))
    pressures = []
    for t in (step.t for step in BDFStepper(problem, 2, 2.0).steps(26)):
        pressures.append(float(problem.compartments["compartment"]))
        assert inner_radius(problem) == pytest.approx(np.cbrt(1 + t), rel=1e-3)
        assert pressures[-1] == pytest.approx(inflating(np.cbrt(1 + t)), rel=5e-3)
    assert pressures[-1] < 0.9 * max(pressures)


@pytest.mark.parametrize("study", sweep(["step", "error control", "steady", "equilibrium"], "step"))
def test_a_large_load_that_is_on_at_the_start(study):
    options = {"initial_displacement": "equilibrium"} if study == "equilibrium" else {}
    load = fd.Constant(-confined_stress(0.55, -10))
    problem = confined(
        Solid.ogden(2, 1, -10), Network(1, 0.01, 1, porosity=0.3 if options else None), load, **options
    )
    if study == "steady":
        steady_state(problem)
    elif study != "equilibrium":
        BDFStepper(problem, 2, 1.0, rtol=1e-3 if study == "error control" else None).run(12)
    assert settlement(problem) == pytest.approx(0.45, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("study", ["step", "steady"])
def test_a_beam_bends_at_once_as_the_elastica(study):
    """For the load 3 EI/L², the tip sinks by 0.603 L and draws back by 0.254 L (Mattiasson 1981)."""
    mesh = fd.RectangleMesh(40, 2, 40, 1, quadrilateral=True)
    bcs = [Displacement(1, 0), Traction(2, (0, -3 * 2 / 12 / 40**2)), Pressure(4, 0)]
    problem = BiotProblem(mesh, Solid.neo_hookean(0, 1), Network(1, 0.1, 100), bcs=bcs)
    steady_state(problem) if study == "steady" else BDFStepper(problem, 1, 1e3).run(2e3)
    tip = [fd.assemble(-problem.displacement[i] * fd.ds(2)) / 40 for i in (0, 1)]
    assert tip == pytest.approx([0.254, 0.603], rel=5e-3)


@pytest.mark.parametrize("rtol", sweep([None, 1e-3], None))
def test_pores_that_close_raise_with_the_place_and_the_time(rtol):
    t = fd.Constant(0.0)
    problem = confined(Solid.neo_hookean(2, 1), Network(1, 0, 1e3, porosity=0.3), t, time=t)
    stepper = BDFStepper(problem, 2, 0.25, rtol=rtol)
    with pytest.raises(ConvergenceError, match=r"pore space of 'pressure' has closed at \(0.5, 0.9\d*\).* t = 1.7"):
        stepper.run(3)
    assert stepper.t == pytest.approx(-confined_stress(0.7) if rtol else 1.5, rel=5e-3)
    assert confined_stress(1 - settlement(problem)) == pytest.approx(-stepper.t, rel=1e-3)


@pytest.mark.parametrize("rtol", sweep([None, 1e-3], None))
def test_so_does_a_cell_that_is_inverted(rtol):
    t = fd.Constant(0.0)
    bcs = [Displacement((1, 2), 0, component=0), Displacement(3, 0), Displacement(4, -t, component=1)]
    problem = BiotProblem(square(2), Solid.neo_hookean(2, 1), Network(0, 1, 1), bcs=bcs, time=t)
    stepper = BDFStepper(problem, 2, 0.3, rtol=rtol)
    with pytest.raises(ConvergenceError, match=r"cell at \(.*\) is inverted in the step to t = "):
        stepper.run(2)
    assert 0.89 < stepper.t < 1 and settlement(problem) == pytest.approx(stepper.t)


@pytest.mark.parametrize("rtol", sweep([None, 1e-3], None))
def test_a_column_loses_its_stability_at_eulers_load(rtol):
    stepper = BDFStepper(slender(lambda t: t), 2, 0.07, rtol=rtol)
    with pytest.raises(ConvergenceError, match=r"lost its stability near \(.*, 20\) in the step to t = 1"):
        stepper.run(3)
    assert 0.9 < stepper.t < 1.01


@pytest.mark.parametrize("load", sweep([1.05, 1.2, 2, 5], 1.05))
def test_so_it_does_under_a_load_that_is_on_at_once(load):
    with pytest.raises(ConvergenceError, match="lost its stability"):
        BDFStepper(slender(lambda t: load + 1e-3 * t), 2, 1).run(1)


def slender(load):
    """A column under a multiple of Euler's load."""
    mesh, t = fd.RectangleMesh(1, 20, 1, 20, quadrilateral=True), fd.Constant(0.0)
    euler = np.pi**2 * 2 / 12 / (2 * 20) ** 2
    bcs = [Displacement(3, 0), Traction(4, (0, -euler * load(t))), Pressure((1, 2), 0)]
    return BiotProblem(mesh, Solid.neo_hookean(0, 1), Network(1, 0.1, 1e4), bcs=bcs, time=t)


@pytest.mark.slow
@pytest.mark.parametrize("study", ["steps", "steady"])
def test_a_sphere_bears_no_more_than_its_highest_pressure(study):
    highest = inflating(np.linspace(1, 4, 1000)).max()
    t = fd.Constant(1.1 if study == "steady" else 0.0)
    problem = sphere(NormalLoad(1, highest * t), time=t)
    with pytest.raises(ConvergenceError, match="lost its stability"):
        steady_state(problem) if study == "steady" else BDFStepper(problem, 2, 0.15).run(1.5)
    assert inflating(inner_radius(problem)) == pytest.approx(0 if study == "steady" else 0.9 * highest, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"biot_block_solver": "multigrid"}, {"biot_splitting": "undrained"}, {"snes_lag_jacobian": 1}],
    ids=str,
)
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_solvers_agree(options, formulation):
    problems = [pressed(Solid.neo_hookean(2, 1), square(8), formulation=formulation) for _ in range(2)]
    solved(problems[0], until=0.75, **presets.COUPLED)
    assert distance(solved(problems[1], until=0.75, **options), values(problems[0])) < 2e-4


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Solid.ogden(1, 1, 0), ValueError, "the exponent"),
        (lambda: Solid.from_energy(3), TypeError, "function of the deformation gradient"),
        (lambda: pressed(Solid.from_energy(lambda F: np.log(fd.det(F)))), TypeError, "not with NumPy"),
        (lambda: pressed(Solid.from_energy(lambda F: F)), ValueError, "must be a scalar"),
        (lambda: pressed(Solid.from_energy(lambda F: fd.ln(fd.det(F)) ** 2)), ValueError, "shear modulus"),
        (lambda: pressed(SOLIDS["Yeoh"](1, 1), formulation="total_pressure"), ValueError, "has no lmbda"),
        (lambda: pressed(Solid.neo_hookean(1, 1), alpha=np.diag([1, 0.5])), ValueError, "tensor alpha cannot"),
        (lambda: pressed(SOLIDS["Yeoh"](1, 1), heat=Heat(1, 1, solid_expansion=1)), ValueError, "solid_expansion"),
        (lambda: pressed(Solid.neo_hookean(1, 1), floating=True), ValueError, "floating=True cannot"),
        (lambda: pressed(Solid.neo_hookean(1, 1), initial_stress="equilibrium"), ValueError, "initial_stress can"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()
