"""Fluid contents that are laws."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest

from biotfd import (
    BDFStepper,
    BiotProblem,
    CheckpointError,
    Compartment,
    ConvergenceError,
    Displacement,
    Influent,
    Network,
    Pressure,
    Solid,
    Solute,
    fluid_balance,
    periodic_state,
    steady_state,
)
from inverse_problems import check_gradient, misfit, number
from support import distance, slope, square, sweep, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLOWS = ["continuous", "conservative"]


def skull(elastance=2.0, inflow=3.0, content=None, **options):
    """A cavity in a rigid body, at rest at the pressure 1.4, whose volume goes with ln(P - 0.4)."""

    def marmarou(state):
        return fd.ln(state.compartments["csf"] - 0.4) / elastance

    given = {"resistance": 2, "outlet_pressure": 1.4, "initial_pressure": 1.4, "name": "csf"}
    bcs = [Displacement("on_boundary", 0), Compartment(1, 0, inflow=inflow, content=content or marmarou, **given)]
    return BiotProblem(square(2), Solid(1, 1), Network(1, 1, 1), bcs=bcs, **options)


@pytest.mark.parametrize("order", sweep(range(1, 6), 3))
def test_an_infusion_follows_marmarous_curve_at_the_order_of_the_steps(order):
    """Marmarou, Shulman and Rosende (1978), Journal of Neurosurgery 48, 332."""
    exact = 0.4 + 3.5 / (0.5 + 3 * np.exp(-2 * 3.5 * 0.25))
    errors = []
    for dt in (steps := [1 / 128, 1 / 256] if order < 5 else [1 / 256, 1 / 384]):
        BDFStepper(problem := skull(), order, dt).run(0.25)
        errors.append(abs(float(problem.compartments["csf"]) - exact))
    assert slope(steps, errors) > order - 0.3 and errors[-1] < 0.02


@pytest.mark.parametrize("order", sweep(range(1, 6), 2))
def test_an_ideal_gas_spreads_as_barenblatt_found(order):
    """Without loss of heat its density is ρ = p^(1/γ). Inside the front, p is a parabola (Barenblatt 1952)."""
    gamma, errors = 1.4, []
    for dt in (steps := [1 / 16, 1 / 32]):
        mesh, t = fd.UnitIntervalMesh(64), fd.Constant(1.0)
        spread = 1 / (gamma + 2)
        exact = t ** (-gamma * spread) * (1 - spread / 2 * fd.SpatialCoordinate(mesh)[0] ** 2 * t ** (-2 * spread))

        def density(state):
            return state.pressure ** (1 / gamma)

        bcs = [Displacement(1, 0), Pressure(2, exact)]
        gas = Network(0, 0, density, content=density)
        problem = BiotProblem(mesh, Solid(1, 1), gas, bcs=bcs, time=t, degree=(1, 2), initial_pressure=exact)
        BDFStepper(problem, order, dt).run(2)
        errors.append(fd.errornorm(exact, problem.pressure))
    assert slope(steps, errors) > order - 0.35 and errors[-1] < 1e-3


def sponge(a=1.0, b=1.0, flow="continuous", closed=False, **options):
    """A deforming body and a cavity, each with a law."""
    t = fd.Constant(0.0)

    def swelling(state):
        return 0.1 * b * fd.exp(state.compartments["compartment"])

    network = Network(0.8, 0, 0.3, porosity=1, content=lambda state: 0.2 * a * fd.exp(2 * state.pressure))
    inflow = 0.3 * (closed + fd.sin(2 * np.pi * t))
    bcs = [Displacement(3, 0), Compartment(1, 0, inflow=inflow, conductance=1, content=swelling, volume=1)]
    bcs += [] if closed else [Pressure(4, 0.2)]
    bcs += [Influent("compartment", 1)] if "solutes" in options else []
    return BiotProblem(square(), Solid(20, 10), network, bcs=bcs, time=t, flow=flow, **options)


@pytest.mark.parametrize(("flow", "method"), sweep(product(FLOWS, ["newtonls", "picard"]), (FLOWS[0], "newtonls")))
def test_all_that_goes_in_is_found_again(flow, method):
    problem = sponge(flow=flow, closed=True)
    (stepper := BDFStepper(problem, 1, 0.125, solver_parameters={"snes_type": method})).run(3)
    in_pores = (
        fd.assemble(0.2 * (fd.exp(2 * problem.pressure) - 1) * fd.dx(degree=4)) + 0.8 * problem.volume_change()
    )
    in_cavity = 0.1 * np.expm1(float(problem.compartments["compartment"])) + fd.assemble(
        problem.displacement[0] * fd.ds(1)
    )
    assert in_pores + in_cavity == pytest.approx(0.9, rel=3e-5)
    assert fluid_balance(stepper).defect.abs().max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_with_a_solute_and_through_a_restart(tmp_path, flow):
    def stepper():
        return BDFStepper(sponge(flow=flow, closed=True, solutes={"dye": Solute(0.01, initial=1)}), 3, 0.05)

    (unbroken := stepper()).run(0.3)
    unbroken.save(tmp_path / "run.h5")
    unbroken.run(0.6)
    (restored := stepper()).restore(tmp_path / "run.h5")
    restored.run(0.6)
    assert distance(values(restored.problem), values(unbroken.problem)) < 1e-9
    assert abs(restored.problem.concentration().dat.data_ro - 1).max() < 1e-6


@pytest.mark.parametrize("study", sweep(["steps", "steady", "periodic"]))
def test_gradients_by_the_values_in_the_laws(study):
    def script():
        stepper = BDFStepper(problem := sponge(*controls, initial_pressure=0.1), 2, 0.125)
        if study == "periodic":
            periodic_state(stepper, 1)
        steady_state(problem) if study == "steady" else stepper.run(0.375)
        return misfit(problem) + fd.assemble((controls[0] * problem.pressure) ** 2 * fd.dx)

    check_gradient(script, controls := [number(1.0), number(1.0)], replayed=1e-6)


@pytest.mark.parametrize("rtol", sweep([None, 1e-3], None))
@pytest.mark.parametrize(
    ("law", "inflow", "message"),
    [
        (fd.sin, 1, "slope of the content of 'csf' by its pressure.* but is -"),
        (lambda P: fd.sqrt(P - 1), -3, "content of 'csf'.* must be finite.* but is (nan|inf)"),
    ],
)
def test_a_law_that_falls_or_leaves_its_range_raises_with_the_value_and_the_time(law, inflow, message, rtol):
    problem = skull(inflow=inflow, content=lambda state: law(state.compartments["csf"]))
    with pytest.raises(ConvergenceError, match=f"{message}.* in the step to t = "):
        BDFStepper(problem, 2, 0.01, rtol=rtol).run(1)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda state: -state.compartments["csf"], "slope of the content of 'csf'"),
        (lambda state: fd.ln(state.compartments["csf"] - 400), "is nan in the initial state"),
        (1e-6, "must be a function of the state"),
        (lambda state: state.pressure, "may read the pressures of compartments"),
    ],
)
def test_bad_input(law, message):
    with pytest.raises(ValueError, match=message):
        BDFStepper(skull(content=law), 1, 1)


def test_a_restart_file_knows_the_law(tmp_path):
    def stepper(elastance):
        return BDFStepper(
            skull(content=lambda state: fd.ln(state.compartments["csf"]) / fd.Constant(elastance)), 1, 0.1
        )

    (first := stepper(2.0)).run(0.1)
    first.save(tmp_path / "run.h5")
    with pytest.raises(CheckpointError, match="the content"):
        stepper(3.0).restore(tmp_path / "run.h5")


@pytest.mark.slow
def test_a_network_that_only_stores_and_a_solute_in_it():
    """What the other takes in is clean, so this one's dye is diluted by what it gains from there."""
    immobile = Network(0, 0, 0, porosity=0.1, content=lambda state: 0.2 * fd.exp(state.pressures["b"]))
    networks = {"a": Network(0, 1, 1, source=1, porosity=1), "b": immobile}
    options = {"exchange": {("a", "b"): 1}, "solutes": {"dye": Solute(0, initial={"a": 0, "b": 1})}}
    problem = BiotProblem(square(2), Solid(1, 1), networks, bcs=[Displacement(3, 0)], **options)
    BDFStepper(problem, 3, 0.05).run(1)
    a, b = (each.dat.data_ro.mean() for each in problem.pressures.values())
    assert a + 0.2 * np.expm1(b) == pytest.approx(1, rel=1e-5) and b > 0.3
    assert problem.concentration("dye", "b").dat.data_ro == pytest.approx(0.1 / (0.1 + 0.2 * np.expm1(b)), rel=1e-4)


def test_rock_whose_content_alone_stores_is_not_dry():
    mobility = fd.conditional(fd.SpatialCoordinate(square())[0] < 0.5, 1, 0)
    network = Network(0, 0, mobility, source=1, content=lambda state: state.pressure)
    problem = BiotProblem(square(), Solid(1, 1), network, bcs=[Displacement(3, 0)])
    BDFStepper(problem, 1, 1).run(1)
    assert problem.pressure.dat.data_ro == pytest.approx(1)


def test_at_finite_strain_it_is_refused_beside_a_porosity():
    network = Network(1, 0, 1, porosity=0.5, content=lambda state: state.pressure)
    with pytest.raises(ValueError, match="cannot be combined with a porosity"):
        BiotProblem(square(), Solid.neo_hookean(1, 1), network, bcs=[Displacement(3, 0)])
