"""Steady and periodic states, against closed forms."""

import firedrake as fd
import numpy as np
import pytest

from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Flux,
    Network,
    Robin,
    Solid,
    TimeSeries,
    Traction,
    Well,
    periodic_state,
    presets,
    steady_state,
)
from support import column, distance, finished, layers, mean, square, tank, values


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
@pytest.mark.parametrize(
    "options", [{}, presets.ACCELERATED, presets.COUPLED, {"biot_block_solver": "multigrid"}], ids=str
)
def test_the_steady_state_under_a_contrast(formulation, options):
    t = fd.Constant(2.0)
    problem = column(layers(), mobility={1: 1e-9, 2: 1e-17}, source=t * 1e-17, time=t, formulation=formulation)
    steady_state(problem, solver_parameters=options)
    y = layers().coordinates.dat.data_ro[:, 1]
    assert problem.pressure.dat.data_ro == pytest.approx(1 - np.maximum(y, 0.5) ** 2, abs=1e-6) and float(t) == 2


def test_a_sealed_part_keeps_its_fluid_and_a_stepper_takes_the_state():
    problem = tank(storage=2, pressure=3, mesh=square(), wells=[Well((0.2, 0.3), 0.1), Well((0.7, 0.9), -0.1)])
    stepper = BDFStepper(problem, 2, 0.1)
    steady_state(problem)
    steady = values(problem)[1:]
    stepper.run(1)
    assert (
        mean(problem) == pytest.approx(3) and np.ptp(steady) > 0.05 and distance(values(problem)[1:], steady) < 1e-9
    )


def test_rock_without_mobility_stays_undrained():
    problem, waited = (column(layers(), mobility={1: 0, 2: 1}) for _ in range(2))
    steady_state(problem)
    assert distance(values(problem), values(finished(waited, 1e3, order=1, dt=100))) < 1e-6
    assert problem.pressure.dat.data_ro.max() > 0.7


def leaky(source, t, leak=1e-3):
    """p' + leak·p = source, nearly uniform. Waiting for 1e-6 takes 14 / leak cycles."""
    return BiotProblem(
        square(2), Solid(1, 1), Network(0, 1, 1e4, source), bcs=[Displacement(3, 0), Robin(4, leak)], time=t
    )


@pytest.mark.parametrize("options", [*({"order": k} for k in range(1, 6)), {"order": 4, "rtol": 1e-4}], ids=str)
def test_a_slow_body_gets_its_cycle_at_once(options):
    t = fd.Constant(3.0)
    stepper = BDFStepper(leaky(1e-3 + fd.cos(2 * np.pi * t), t), dt=1 / 64, **options)
    cycles, start = periodic_state(stepper, 1.0), mean(stepper.problem)
    assert cycles < 20 and stepper.t == float(t) == 3 and not len(stepper.log)
    seen = [mean(stepper.problem) for _ in stepper.sample([3.25, 4])]
    assert seen == pytest.approx([1 + 1 / (2 * np.pi), 1], abs=0.3 * (2 * np.pi / 64) ** options["order"] + 1e-4)
    assert seen[1] == pytest.approx(start, abs=3 * options.get("rtol", 1e-6))


@pytest.mark.parametrize("formulation", [pytest.param("standard", marks=pytest.mark.slow), "total_pressure"])
@pytest.mark.parametrize("dt", [1 / 16, 0.07, [0.05, 0.075] * 8], ids=["dividing", "not dividing", "listed"])
def test_the_cycle_is_the_one_that_waiting_reaches(formulation, dt):
    def build():
        t = fd.Constant(0.0)
        pump = TimeSeries(t, [0, 0.25], [1, 0], "step", period=1) if formulation == "standard" else 0.25
        problem = column(load=fd.sin(2 * np.pi * t), source=pump, mobility=0.1, time=t, formulation=formulation)
        return BDFStepper(problem, 3, dt)

    direct, patient = build(), build()
    cycles = periodic_state(direct, 1.0)
    for cycle in range(1, 31):
        patient.dt = dt
        patient.run(cycle)
    assert cycles <= 8 and distance(values(direct.problem), values(patient.problem)) < 3e-5


def test_a_sealed_body_has_a_cycle_if_its_sources_cancel():
    t = fd.Constant(0.0)
    stepper = BDFStepper(tank(source=fd.cos(t) * (1 + square(2).coordinates[0]), pressure=2, time=t), 4, np.pi / 16)
    periodic_state(stepper, 2 * np.pi)
    assert mean(stepper.problem) == pytest.approx(2, abs=2e-3)


@pytest.mark.parametrize(
    ("message", "source"),
    [("gains 2 in each cycle", lambda t: 2 + fd.sin(2 * np.pi * t)), ("one period later", fd.sin)],
)
def test_where_there_is_no_cycle_it_says_why_and_changes_nothing(message, source):
    t = fd.Constant(0.0)
    stepper = BDFStepper(tank(source=source(t), pressure=1, time=t), 2, 0.125)
    with pytest.raises(ValueError, match="no periodic state.*" + message):
        periodic_state(stepper, 1)
    assert (stepper.t, mean(stepper.problem)) == pytest.approx((0, 1))


def test_where_there_is_no_steady_state_it_says_why():
    with pytest.raises(ValueError, match="no steady state.*net source of 2"):
        steady_state(tank(source=2))


def layered(tight, **options):
    mesh = square(10)
    y = fd.SpatialCoordinate(mesh)[1]
    return column(mesh, top=0.5, mobility=fd.conditional(abs(y - 0.5) < 0.1, fd.Constant(tight), 1), **options)


@pytest.mark.parametrize("way", ["steady_state", "error control"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_multigrid_leaves_undrained_what_an_impermeable_layer_cuts_off(way):
    problem, options = layered(0, flow="conservative"), {"biot_block_solver": "multigrid"}
    if way == "steady_state":
        steady_state(problem, solver_parameters=options)
    else:
        BDFStepper(problem, 2, 0.1, rtol=1e-3, solver_parameters=options).run(100)
    assert mean(problem) == pytest.approx(0.6 / 1.3 + 0.4 * 0.5, rel=1e-5)


def test_so_it_does_where_the_residual_of_cg_leaps():
    steady_state(iterated := layered(0), solver_parameters={"biot_block_solver": "multigrid"})
    steady_state(factorised := layered(0))
    assert mean(iterated) == pytest.approx(mean(factorised), rel=1e-6)


@pytest.mark.parametrize("source", [1e-5, pytest.param(1e-11, marks=pytest.mark.slow)])
def test_a_slow_source_opens_a_valve_in_the_end(source):
    bcs = [Displacement((1, 2), 0, component=0), Displacement(3, 0), Traction(4, (0, -1))]
    bcs.append(Flux(4, lambda state: fd.max_value(state.pressure - 2, 0)))
    steady_state(problem := BiotProblem(square(2), Solid(1, 1), Network(1, 0.1, 1, fd.Constant(source)), bcs=bcs))
    assert mean(problem) - 2 == pytest.approx(4 * source / 3, rel=0.02, abs=1e-9)  # the error of two cells


def test_a_valve_that_starts_shut_gets_the_cycle_that_waiting_reaches():
    def stepper(pressure):
        t = fd.Constant(0.0)
        network = Network(0, 1, 1, source=TimeSeries(t, [0, 0.5], [1, 0], kind="step", period=1))
        bcs = [Displacement(3, 0), Flux(4, lambda state: fd.max_value(state.pressure - 5, 0))]
        problem = BiotProblem(square(2), Solid(1, 1), network, bcs=bcs, time=t, initial_pressure=pressure)
        return BDFStepper(problem, 2, 1 / 8)

    (waited := stepper(5)).run(20)
    periodic_state(found := stepper(0), 1)
    assert mean(found.problem) == pytest.approx(mean(waited.problem), abs=1e-4)
