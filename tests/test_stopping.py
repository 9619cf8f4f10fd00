import math

import firedrake as fd
import numpy as np
import pytest

import robustness
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, Solid, Traction, presets
from support import distance, footing, largest_errors, polynomial_solution, solved, square, values


@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize(("storage", "mobility"), [(0.5, 0.2), (0, 1e-3), (1e-3, 100)])
def test_the_default_error_is_within_a_tenth_of_the_coupled_schemes(order, storage, mobility):
    exact = polynomial_solution(storage, mobility)
    split, coupled = (
        largest_errors(exact, order, 1 / 32, starting_values=exact.state, solver_parameters=options)[0]
        for options in ({}, presets.COUPLED)
    )
    assert split == pytest.approx(coupled, rel=0.1)


@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize("jump", [0, 1], ids=["smooth load", "sudden load"])
def test_the_splitting_error_of_the_start_does_not_outlast_its_time_error(order, jump):
    def build():
        return footing(storage=0, mobility=0.01, load=lambda t: jump + fd.sin(2 * t))

    reference = solved(build(), 5, 1 / 512, **presets.COUPLED)
    split, coupled = (solved(build(), order, 1 / 128, **options) for options in ({}, presets.COUPLED))
    assert distance(split, reference) == pytest.approx(distance(coupled, reference), rel=0.1, abs=0)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_other_units_give_the_same_answer(options, formulation):
    def run(pascal, second, metre):
        mesh, t = fd.RectangleMesh(4, 4, 100 * metre, 100 * metre), fd.Constant(0.0)
        day = 86400 * second
        load = fd.as_vector([0, -fd.Constant(1e6 * pascal) * (1 + fd.sin(t / fd.Constant(day)))])
        problem = BiotProblem(
            mesh,
            Solid(2e9 * pascal, 1e9 * pascal),
            Network(0.9, 1e-10 / pascal, 1e-12 * metre**2 / pascal / second),
            bcs=[Displacement(3, 0), Traction(4, load), Pressure(4, 0)],
            time=t,
            formulation=formulation,
        )
        stepper = BDFStepper(problem, 3, day / 4, **options)
        stepper.run(4 * day)
        return [problem.displacement.dat.data_ro / metre, problem.pressure.dat.data_ro / pascal], stepper.log.sweeps

    (si, sweeps), (other, other_sweeps) = run(1, 1, 1), run(1e-9, 1 / 3.15e7, 1e3)
    assert distance(other, si) < 1e-7
    assert abs(sweeps.sum() - other_sweeps.sum()) <= 0.05 * sweeps.sum()


@pytest.mark.parametrize("options", [{}, presets.ACCELERATED, presets.PAPER, presets.COUPLED], ids=str)
def test_zero_data_stay_zero(options):
    assert not any(field.any() for field in solved(footing(load=lambda t: 0 * t), 3, **options))


@pytest.mark.parametrize("options", [{}, presets.ACCELERATED, {"biot_tol": 1e-30}], ids=str)
@pytest.mark.parametrize("storage", [0, 1])
def test_a_steady_state_stays_and_costs_little(options, storage):
    mesh = square()
    y = fd.SpatialCoordinate(mesh)[1]
    bcs = [Displacement(3, 0), Pressure((3, 4), 1 + y)]
    initial = {"initial_pressure": 1 + y, "initial_displacement": "equilibrium"}
    problem = BiotProblem(mesh, Solid(1, 1), Network(1, storage, 1), bcs=bcs, **initial)
    before = values(problem)
    stepper = BDFStepper(problem, 5, 0.1, solver_parameters=options)
    stepper.run(5)
    assert distance(values(problem), before) < 1e-11
    assert stepper.log.sweeps[5:].mean() < 10


def test_a_tolerance_below_round_off_converges():
    assert distance(solved(footing(), biot_tol=1e-30), solved(footing(), **presets.COUPLED)) < 1e-12


def test_slow_contraction_is_not_mistaken_for_convergence():
    options = {"biot_stabilization": 20}
    stepper = BDFStepper(footing(), 2, 0.125, solver_parameters=options)
    stepper.run(1)
    coupled = solved(footing(), **presets.COUPLED)
    time_error = distance(coupled, solved(footing(), dt=1 / 256, **presets.COUPLED))
    assert stepper.log.contraction.min() > 0.9
    assert distance(values(stepper.problem), coupled) < 0.1 * time_error


def check_robustness(cases):
    table = robustness.table(cases)
    assert table[table.solver == "accelerated"].most.max() < 25
    assert np.isfinite(table.most).all()
    assert table.excess.max() < 0.1


def test_acceleration_is_robust():
    check_robustness([(1, 1e2, 1e-2), (1, 1e4, 1e-10), (2, math.inf, 1e-10), (4, math.inf, 1e-4), (4, 1e-2, 1)])


@pytest.mark.slow
@pytest.mark.parametrize("networks", [1, 2, 4])
def test_acceleration_is_robust_throughout(networks):
    check_robustness(
        [(networks, coupling, mobility) for coupling in robustness.COUPLINGS for mobility in robustness.MOBILITIES]
    )
