import math
from functools import cache
from itertools import product

import firedrake as fd
import numpy as np
import pytest

import robustness
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, Solid, Traction, presets
from support import column, distance, footing, largest_errors, polynomial_solution, solved, square, sweep, values


@pytest.mark.parametrize("order", sweep(range(1, 6), 1, 3, 5))
@pytest.mark.parametrize(("storage", "mobility"), [(0.5, 0.2), (0, 1e-3), (1e-3, 100)])
def test_the_default_error_is_within_a_tenth_of_the_coupled_schemes(order, storage, mobility):
    exact = polynomial_solution(storage, mobility)
    split, coupled = (
        largest_errors(exact, order, 1 / 32, starting_values=exact.state, solver_parameters=options)[0]
        for options in ({}, presets.COUPLED)
    )
    assert split == pytest.approx(coupled, rel=0.1)


# The mobility outside and inside a layer, the storage, and the sizes of a sudden load, a wave and a pulse.
BODIES = {
    "layered": (1, 1e-5, 1e-3, 1, 0, 0),
    "leaky layer": (1, 1e-3, 1e-3, 1, 0, 0),
    "sealing layer": (0.1, 1e-9, 0.5, 1, 0, 0),
    "wave on a contrast of 1e8": (1e4, 1e-4, 1e-3, 0, 1, 0),
    "no storage": (0.01, 0.01, 0, 1, 1, 0),
    "nearly undrained": (1e-6, 1e-6, 0.1, 0, 1, 0),
    "pulse": (0.1, 1e-3, 0.1, 0, 0, 1),
}


def body(name):
    outside, inside, storage, sudden, wave, pulse = map(fd.Constant, BODIES[name])
    t, (x, y) = fd.Constant(0.0), fd.SpatialCoordinate(square())
    load = (sudden + wave * fd.sin(5 * t) + pulse * fd.exp(-(((t - 0.3) / 0.04) ** 2))) * fd.conditional(
        x < 0.5, 1, 0
    )
    return column(
        load=load, mobility=fd.conditional(abs(y - 0.625) < 0.125, inside, outside), storage=storage, time=t
    )


@cache
def exact(name, steps):
    return solved(body(name), 5, 1 / steps, **presets.COUPLED)


def check_the_tenth(name, order, steps, split):
    reference = exact(name, 1024 if steps <= 128 else 8192)
    coupled = distance(solved(body(name), order, 1 / steps, **presets.COUPLED), reference)
    # The round-off of the coupled scheme itself grows with the mobility.
    assert distance(split, reference) < 1.1 * coupled + 1e-12 * max(BODIES[name][0] / 100, 1), (order, steps)


@pytest.mark.parametrize("counts", [(8, 64), pytest.param((16, 128, 1024, 4000), marks=pytest.mark.slow)], ids=str)
@pytest.mark.parametrize("name", sweep(BODIES, "leaky layer", "wave on a contrast of 1e8"))
def test_splitting_adds_at_most_a_tenth_to_the_time_error(name, counts):
    for order, steps in product(range(1, 6), counts):
        check_the_tenth(name, order, steps, solved(body(name), order, 1 / steps))


@pytest.mark.parametrize("order", [2, 4])
def test_so_does_it_when_the_end_is_not_known(order):
    stepper = BDFStepper(body("no storage"), order, 1 / 128)
    for _ in range(128):
        stepper.advance()
    check_the_tenth("no storage", order, 128, values(stepper.problem))


def test_the_stored_contents_conserve_fluid_however_loose_the_sweeps():
    problem = BiotProblem(square(), Solid(1, 1), Network(1, 0.01, 0.1, source=1), bcs=[Displacement(3, 0)])
    stepper = BDFStepper(problem, 2, 1 / 64, solver_parameters={"biot_balance": 1e3})
    stepper.run(1)
    assert stepper.scheme.latest.level.content_vector.sum() == pytest.approx(1, abs=1e-13)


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


@pytest.mark.parametrize("recycle", [0, 32])
def test_slow_contraction_is_not_mistaken_for_convergence(recycle):
    options = {"biot_stabilization": 20, "biot_recycle": recycle}
    stepper = BDFStepper(footing(), 2, 0.125, solver_parameters=options)
    stepper.run(1)
    coupled = solved(footing(), **presets.COUPLED)
    time_error = distance(coupled, solved(footing(), dt=1 / 256, **presets.COUPLED))
    assert stepper.log.contraction[: 3 if recycle else None].min() > 0.9
    assert distance(values(stepper.problem), coupled) < 0.1 * time_error


def check_robustness(cases):
    table = robustness.table(cases)
    assert table[table.solver == "accelerated"].most.max() < 25
    assert np.isfinite(table.most).all()
    assert table.excess.max() < 0.1


@pytest.mark.slow
def test_acceleration_is_robust():
    check_robustness([(1, 1e2, 1e-2), (1, 1e4, 1e-10), (2, math.inf, 1e-10), (4, math.inf, 1e-4), (4, 1e-2, 1e-8)])


@pytest.mark.slow
@pytest.mark.parametrize("networks", [1, 2, 4])
def test_acceleration_is_robust_throughout(networks):
    check_robustness(
        [(networks, coupling, mobility) for coupling in robustness.COUPLINGS for mobility in robustness.MOBILITIES]
    )
