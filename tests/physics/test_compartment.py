"""Cavities, against Lamé's thick ring and closed-form pressures."""

import math
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import expm

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    EllipticParabolicProblem,
    Network,
    Pressure,
    Recorder,
    Robin,
    Solid,
    TimeSeries,
    fluid_balance,
    presets,
)
from support import distance, finished, slope, square, sweep, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@cache
def tube():
    """From radius 1 to 2, and of height 1."""
    return fd.RectangleMesh(16, 2, 2, 1, originX=1)


def borehole(compartment, lmbda=1.0, network=None, outside=(), **options):
    """In plane strain, and held outside."""
    bcs = [Displacement((3, 4), 0, component=1), Displacement(2, 0), compartment, *outside]
    return BiotProblem(tube(), Solid(lmbda, 1), network or Network(0, 1, 1), bcs=bcs, axisymmetric=True, **options)


def lame(lmbda):
    """The volume that the wall gives per pressure, from u = c (4/r - r)."""
    return 2 * math.pi * 3 / (2 * (lmbda + 1) + 8)


@pytest.mark.parametrize("compliance", [0, 1e-9, 3])
@pytest.mark.parametrize(("lmbda", "formulation"), [(1, "standard"), (1e6, "total_pressure")])
def test_the_pressure_rises_and_falls_with_the_compliance_of_cavity_and_wall(compliance, lmbda, formulation):
    t, capacity = fd.Constant(0.0), compliance + lame(lmbda)
    inflow = TimeSeries(t, [0, 1, 2], [capacity, 0, 0], "step")
    cavity = Compartment(
        1, compliance, resistance=1 / capacity, inflow=inflow, outlet_pressure=2, initial_pressure=2
    )
    problem = borehole(cavity, lmbda, time=t, formulation=formulation, initial_displacement="equilibrium")
    stepper, recorder = BDFStepper(problem, 4, 0.05), Recorder(problem)
    for _ in stepper.sample([1, 2]):
        recorder.record()
    assert (recorder.table.compartment - 2).tolist() == pytest.approx(
        (1 - 1 / np.e) * np.array([1, 1 / np.e]), rel=1e-4
    )
    assert stepper.log.sweeps.sum() <= 3 * stepper.log.substeps.sum()


@pytest.mark.parametrize("conductance", [2, math.inf])
def test_a_leaky_wall_reaches_thiems_steady_flow(conductance):
    cavity = Compartment(1, 0, inflow=3, conductance=conductance, name="well")
    problem = borehole(cavity, network=Network(1, 0, 0.5), outside=[Pressure(2, 0)])
    stepper = BDFStepper(problem, 2, 1.0)
    stepper.run(30)
    assert float(problem.compartments["well"]) == pytest.approx(
        3 / (2 * np.pi) * (np.log(2) / 0.5 + 1 / conductance), rel=1e-3
    )
    assert (stepper.outflow(1), stepper.outflow(2), stepper.outflow(3)) == pytest.approx((-3, 3, 0), abs=1e-8)


def pumped(conductance=math.inf, lmbda=1.0, **options):
    t = fd.Constant(0.0)
    cavity = Compartment(1, 0, resistance=5, inflow=fd.sin(3 * t) ** 5, conductance=conductance)
    return borehole(cavity, lmbda, Network(1, 0.01, 0.1), [Robin(2, 0.1)], time=t, **options)


@pytest.mark.parametrize("order", sweep(range(1, 6), 2, 5))
def test_each_order_is_kept_without_compliance(order):
    steps, reference = np.array([32, 64]), values(finished(pumped(), 0.4, order=5, dt=0.4 / 256))
    errors = [distance(values(finished(pumped(), 0.4, order=order, dt=0.4 / count)), reference) for count in steps]
    assert slope(1 / steps, errors) > order - 0.25


@pytest.mark.parametrize("conductance", [0, math.inf])
@pytest.mark.parametrize(("lmbda", "formulation"), [(1, "standard"), (1e4, "standard"), (1e6, "total_pressure")])
@pytest.mark.parametrize("options", [{}, {"biot_block_solver": "multigrid"}], ids=str)
def test_the_split_reaches_the_coupled_solution_and_balances(conductance, lmbda, formulation, options):
    split, coupled = (
        BDFStepper(pumped(conductance, lmbda, formulation=formulation), 2, 0.05, solver_parameters=each)
        for each in (options, presets.COUPLED)
    )
    for stepper in (split, coupled):
        stepper.run(0.5)
    assert float(split.problem.compartments["compartment"]) == pytest.approx(
        float(coupled.problem.compartments["compartment"]), rel=2e-4
    )
    balance = fluid_balance(split)
    assert split.log.sweeps.mean() < 15 and balance.defect.abs().max() < 1e-8
    assert (
        balance.exchange.sum() == pytest.approx(0, abs=1e-10) and balance.source["compartment"] == np.sin(1.5) ** 5
    )


def test_two_compartments_exchange_fluid():
    cavities = [Compartment(1, 1, initial_pressure=1, name="left"), Compartment(2, 2, resistance=4, name="right")]
    problem = BiotProblem(
        square(),
        Solid(1e9, 1e9),
        Network(0, 1, 1),
        bcs=[Displacement(3, 0), *cavities],
        exchange={("left", "right"): 3},
    )
    stepper = BDFStepper(problem, 5, 0.01, rtol=1e-6)
    stepper.run(1)
    expected = expm(np.array([[-3, 3], [1.5, -1.5 - 0.125]]))[:, 0]
    assert [float(P) for P in problem.compartments.values()] == pytest.approx(expected, abs=3e-6)
    assert fluid_balance(stepper).defect.abs().max() < 1e-9


def test_a_state_with_a_compartment_can_be_handed_on_or_set_by_name():
    first, second = finished(pumped(), 0.5, order=1, dt=0.25), pumped()
    second.set_state(first.u, first.p)
    assert distance(values(second), values(first)) < 1e-13
    second.set_state(p={"compartment": 3})
    assert float(second.compartments["compartment"]) == 3 and not second.pressure.dat.data_ro.any()


def test_own_forms_may_use_the_real_space():
    model = pumped(2.0)
    own = EllipticParabolicProblem(*(getattr(model, name) for name in "abcdfg"), bcs=model.bcs_u, time=model.time)
    steppers = [BDFStepper(problem, 2, 0.05) for problem in (model, own)]
    for stepper in steppers:
        stepper.run(0.5)
    assert distance(values(own), values(model)) < 1e-4
    assert steppers[1].log.sweeps.sum() < 1.2 * steppers[0].log.sweeps.sum()


def test_a_real_multiplier_may_stand_in_the_elliptic_space():
    """u = p less its mean, and the multiplier is that mean."""
    Q = fd.FunctionSpace(square(), "CG", 1)
    V = fd.FunctionSpace(square(), "CG", 2) * fd.FunctionSpace(square(), "R", 0)
    (u, m), (v, n), p, q = fd.TrialFunctions(V), fd.TestFunctions(V), fd.TrialFunction(Q), fd.TestFunction(Q)
    forms = [each * fd.dx for each in (u * v + m * v + u * n, p * q, p * q, u * q)]
    problem = finished(EllipticParabolicProblem(*forms, initial_p=2), 1, order=4, dt=0.05)
    assert float(problem.u.subfunctions[1]) == pytest.approx(2 / np.e, rel=1e-5)
