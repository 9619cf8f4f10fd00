"""Solids that creep."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import expm

from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Flux,
    Network,
    Solid,
    Traction,
    periodic_state,
    steady_state,
)
from solid_problems import confined, pressed, settlement
from support import factorizations, inverse_laplace, layers, slope, square, sweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FORMULATIONS = ["standard", "total_pressure"]
RELAXATION = [(3.0, 1e-9), (2.0, 0.05), (1.0, 0.7), (0.5, 1e9)]


def shear_modulus(s, relaxation=RELAXATION):
    """In Laplace's variable, for μ = 1."""
    return 1 + sum(mu * s * tau / (1 + s * tau) for mu, tau in relaxation)


def constrained_modulus(s, relaxation=RELAXATION):
    """For λ = 2. The bulk modulus does not relax."""
    return 2 + 2 / 3 + 4 / 3 * shear_modulus(s, relaxation)


@pytest.mark.parametrize(
    ("formulation", "flow"),
    sweep(product(FORMULATIONS, ["continuous", "conservative"]), ("total_pressure", "continuous")),
)
def test_a_column_consolidates_as_its_laplace_transform_says(formulation, flow):
    alpha, storage, mobility = 0.9, 0.02, 0.2
    solid, network = Solid(2, 1, relaxation=RELAXATION), Network(alpha, storage, mobility)
    problem = confined(solid, network, 1, 48, formulation=formulation, flow=flow)
    y = fd.Function(problem.pressure.function_space()).interpolate(problem.mesh.coordinates[1]).dat.data_ro

    def transforms(s):
        H = constrained_modulus(s)
        kappa, undrained = np.sqrt(s * (alpha**2 / H + storage) / mobility), alpha / (alpha**2 + storage * H) / s
        pressure = undrained * (1 - np.cosh(kappa * y) / np.cosh(kappa))
        return np.append(pressure, (1 / s - alpha * undrained * (1 - np.tanh(kappa) / kappa)) / H)

    for t in BDFStepper(problem, 4, 0.01, rtol=1e-4).sample([0.1, 0.4, 3]):
        *pressure, sunk = inverse_laplace(transforms, t)
        assert abs(problem.pressure.dat.data_ro - pressure).max() < 1e-3
        assert settlement(problem) == pytest.approx(sunk, rel=1e-3)


@pytest.mark.parametrize(("order", "formulation"), sweep(product(range(1, 6), FORMULATIONS), (5, "standard")))
def test_the_order_in_time_for_times_far_below_the_step_and_far_above_the_run(order, formulation):
    """A sealed column stays uniform. Its equations are linear, with two more for the sine of the load."""
    relaxation = [(3.0, 1e-7), (2.0, 0.3), (0.5, 1e7)]
    moduli, times = np.transpose(relaxation)
    strain = np.append(4 / 3 * moduli, [-1, 0]) / (4 + 0.8**2 / 0.5 + 4 / 3 * moduli.sum())
    rates = np.vstack([(strain - np.eye(3, 5)) / times[:, None], [0, 0, 0, 0, 3], [0, 0, 0, -3, 0]])
    errors = []
    for dt in (steps := [1 / 32, 1 / 64]):
        t = fd.Constant(0.0)
        solid, network = Solid(2, 1, relaxation=relaxation), Network(0.8, 0.5, 1)
        problem = confined(solid, network, fd.sin(3 * t), 2, False, time=t, formulation=formulation)
        BDFStepper(problem, order, dt).run(1)
        errors.append(abs(settlement(problem) + strain @ expm(rates)[:, -1]))
    assert slope(steps, errors) > order - 0.3


@pytest.mark.parametrize("formulation", sweep(FORMULATIONS, "standard"))
def test_the_loss_angle_under_a_cyclic_shear(formulation):
    relaxation = [(2.0, 0.05), (1.0, 0.7), (0.5, 300.0)]
    t, omega = fd.Constant(0.0), 2 * np.pi
    bcs = [Displacement(3, 0), Displacement((1, 2), 0, component=1), Traction(4, (fd.cos(omega * t), 0))]
    solid = Solid(2, 1, relaxation=relaxation)
    problem = BiotProblem(square(2), solid, Network(1, 0.1, 1), bcs=bcs, time=t, formulation=formulation)
    periodic_state(stepper := BDFStepper(problem, 4, 1 / 64), 1)
    shears = [
        fd.assemble(problem.displacement[0] * fd.ds(4)) * np.exp(-1j * omega * step.t) for step in stepper.steps(1)
    ]
    modulus, exact = 1 / (2 * np.mean(shears)), shear_modulus(1j * omega, relaxation)
    assert np.angle(modulus) == pytest.approx(np.angle(exact), rel=1e-3)
    assert abs(modulus) == pytest.approx(abs(exact), rel=1e-3)


def test_layers_with_their_own_times_from_the_instant_stiffness_to_the_last():
    solid = Solid(2, 1, relaxation=[({1: 2.0, 2: 1.0}, {1: 0.1, 2: 5.0})])
    problem = confined(solid, Network(0, 1, 1), 1, mesh=layers())

    def sunk(s):
        return sum(0.5 / s / constrained_modulus(s, [pair]) for pair in [(2, 0.1), (1, 5)])

    for t in BDFStepper(problem, 3, 0.01, rtol=1e-5).sample([1e-4, 0.2, 4]):
        assert settlement(problem) == pytest.approx(inverse_laplace(sunk, t), rel=1e-4)
        assert fd.norm(problem.stress()[1, 1] + 1) < 1e-6
        assert problem.reaction(3)[1] == pytest.approx(1, rel=1e-6)
    steady_state(problem)
    assert settlement(problem) == pytest.approx(1 / 4, rel=1e-8)


@pytest.mark.parametrize("anew", [False, True])
def test_an_assigned_displacement_warns_of_the_creep_that_it_keeps(anew):
    (
        stepper := BDFStepper(problem := confined(Solid(2, 1, relaxation=RELAXATION), Network(1, 0.1, 1), 1), 1, 1)
    ).run(1)
    first = settlement(problem)
    problem.set_state((0, 0), 0)
    stepper.run(2)
    assert settlement(problem) == pytest.approx(first)
    problem.displacement.assign(0)
    with pytest.warns(UserWarning, match="has not yet relaxed"):
        (BDFStepper(problem, 1, 1) if anew else stepper).run(3)


def test_a_solid_starts_relaxed():
    problem = confined(
        Solid(2, 1, relaxation=RELAXATION), Network(1, 0.1, 1), 1, initial_displacement="equilibrium"
    )
    for _ in BDFStepper(problem, 2, 0.1).steps(0.3):
        assert settlement(problem) == pytest.approx(1 / 4, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("axisymmetric", [True, False])
def test_the_force_on_a_held_sample_relaxes_with_the_deviator_of_three_dimensions(axisymmetric):
    mesh = square(2) if axisymmetric else fd.UnitCubeMesh(1, 1, 1)
    dim = mesh.geometric_dimension
    bcs = [Displacement(2 * axis + 1, 0, component=axis) for axis in range(dim)]
    bcs.append(Displacement(2 * dim, 0.01, component=dim - 1))
    solid = Solid(2, 1, relaxation=RELAXATION)
    problem = BiotProblem(mesh, solid, Network(0, 1, 1), bcs=bcs, axisymmetric=axisymmetric)

    def force(s):
        return (np.pi if axisymmetric else 1) * 0.01 / s / (1 / (9 * 8 / 3) + 1 / (3 * shear_modulus(s)))

    for t in BDFStepper(problem, 3, 0.01, rtol=1e-5).sample([0.02, 1]):
        assert problem.reaction(2 * dim)[-1] == pytest.approx(inverse_laplace(force, t), rel=1e-4)


def test_the_internal_strains_cost_no_solver_and_equal_steps_no_new_factors():
    stepper = BDFStepper(pressed(Solid(2, 1, relaxation=RELAXATION)), 2, 0.05)
    stepper.run(0.6)
    before = factorizations()
    stepper.run(2)
    assert factorizations() == before
    assert sorted(stepper.problem.fields) == ["displacement", "pressure"]


def reading_the_stress_on_a_wall():
    solid = Solid(1, 1, relaxation=[(1, 1 + fd.SpatialCoordinate(square())[0])])
    return pressed(solid, bcs=[Flux(1, lambda state: state.stress()[0, 0])])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Solid(1, 1, relaxation=(300, 2.0)), TypeError, "pairs of a shear modulus and a time"),
        (
            lambda: Solid(1, 1, relaxation=[(1, 0)]),
            ValueError,
            r"time of relaxation\[0\] must be finite and positive",
        ),
        (lambda: Solid.from_young(1, 0.3, relaxation=[(1, 1), (-1, 1)]), ValueError, r"modulus of relaxation\[1\]"),
        (lambda: pressed(Solid.neo_hookean(1, 1, relaxation=[(1, 1)])), ValueError, "combined with finite strain"),
        (lambda: BDFStepper(reading_the_stress_on_a_wall(), 1, 1), ValueError, "relaxation times by place"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()
