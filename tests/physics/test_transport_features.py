"""Solutes and heat together with the other features, and their bad input."""

import warnings
from itertools import product

import firedrake as fd
import numpy as np
import pytest

from biotfd import (
    BDFStepper,
    BiotProblem,
    CheckpointError,
    Compartment,
    Concentration,
    Displacement,
    Flux,
    Heat,
    HeatFlux,
    Influent,
    Network,
    ParaViewWriter,
    Pressure,
    Recorder,
    Solid,
    Solute,
    Temperature,
    TimeSeries,
    Traction,
    Well,
    heat_balance,
    periodic_state,
    plot_field,
    solute_balance,
    steady_state,
)
from inverse_problems import check_gradient, directions, number, reduced, slopes
from support import ROOT, column, distance, read_series, square, sweep, values
from transport_problems import FLOWS, channel, flushed, nodes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(("flow", "rtol"), sweep(product(FLOWS, [None, 1e-3]), ("continuous", None)))
def test_a_restored_run_goes_on_as_the_unbroken_one(tmp_path, flow, rtol):
    unbroken = BDFStepper(flushed(flow), 3, 0.05, rtol=rtol)
    unbroken.run(0.3)
    unbroken.save(tmp_path / "run.h5")
    unbroken.run(0.6)
    restored = BDFStepper(flushed(flow), 3, 0.05, rtol=rtol)
    restored.restore(tmp_path / "run.h5")
    restored.run(0.6)
    assert distance(values(restored.problem), values(unbroken.problem)) < 1e-9
    for other in ("diffusivity", "conductivity"):
        with pytest.raises(CheckpointError, match=other):
            BDFStepper(flushed(flow, **{other: 0.5}), 3, 0.05, rtol=rtol).restore(tmp_path / "run.h5")


def test_a_stored_file_with_a_solute_and_heat_opens():
    """It holds this run at t = 0.3, and is never written anew."""
    (unbroken := BDFStepper(flushed(), 3, 0.05)).run(0.6)
    (restored := BDFStepper(flushed(), 3, 0.05)).restore(ROOT / "tests" / "running" / "restart_5_with_transport.h5")
    restored.run(0.6)
    assert len(restored.log) == 12 and distance(values(restored.problem), values(unbroken.problem)) < 1e-4


@pytest.mark.parametrize(
    ("flow", "study"), sweep(product(FLOWS, ["steps", "steady", "periodic"]), ("continuous", "steps"))
)
def test_gradients_by_a_diffusivity_a_conductivity_and_an_inflow(flow, study):
    named = {"diffusivity": number(0.4), "conductivity": number(0.6), "inflow": number(0.3), "brought": number(1.0)}

    def script():
        problem = flushed(flow, **named)
        if study == "steady":
            steady_state(problem)
        stepper = BDFStepper(problem, 2, 0.125, solver_parameters={"biot_balance": 1e-6})
        if study == "periodic":
            periodic_state(stepper, 1, 1e-10)
        stepper.run(0.375)
        fields = fd.assemble((problem.concentration() ** 2 + (problem.temperature - 20) ** 2 / 100) * fd.dx)
        return fields + stepper.outflow(4, solute="dye") + stepper.outflow(1, heat=True) / 10

    check_gradient(script, list(named.values()), replayed=1e-6)


@pytest.mark.slow
def test_and_by_every_other_value():
    given = {
        "porosity": 0.3,
        "along": 0.1,
        "across": 0.02,
        "retardation": 1.5,
        "decay": 0.2,
        "made": 0.3,
        "c0": 0.5,
    }
    given |= {"capacity": 2, "fluid": 3, "solid": 0.01, "pore": 0.02, "power": 1, "T0": 2, "held": 3, "flux": 0.4}
    m = {name: number(value) for name, value in (given | {"rate": 0.1, "injected": 2, "edge": 1}).items()}

    def script():
        dye = Solute(
            0.3,
            dispersivity=(m["along"], m["across"]),
            retardation=m["retardation"],
            decay=m["decay"],
            source=m["made"],
            initial=m["c0"],
        )
        heat = Heat(
            1,
            m["capacity"],
            fluid_capacity=m["fluid"],
            solid_expansion=m["solid"],
            pore_expansion=m["pore"],
            source=m["power"],
            initial=m["T0"],
        )
        bcs = [Temperature(1, m["held"]), HeatFlux(2, m["flux"]), Concentration(2, m["edge"])]
        wells = [Well((0.4, 0.3), m["rate"], concentration=m["injected"], temperature=m["injected"])]
        body = problem(Network(1, 1, 1, porosity=m["porosity"]), bcs, solutes={"dye": dye}, heat=heat, wells=wells)
        (stepper := BDFStepper(body, 2, 0.125, solver_parameters={"biot_balance": 1e-7})).run(0.375)
        fields = fd.assemble((body.concentration() ** 2 + body.temperature**2 + body.stress()[0, 0]) * fd.dx)
        return fields + stepper.outflow("on_boundary", solute="dye") + stepper.outflow("on_boundary", heat=True)

    found = slopes(reduced(script, list(m.values())), directions(list(m.values())))
    for (name, control), slope in zip(m.items(), found, strict=True):
        value = float(control)
        ahead, behind = (control.assign(value * (1 + step)) and script() for step in (3e-4, -3e-4))
        control.assign(value)
        assert slope == pytest.approx((ahead - behind) / 2e-3, rel=1e-3, abs=1e-6), name


@pytest.mark.parametrize("flow", sweep(FLOWS, "continuous"))
def test_the_steady_profiles_are_exponentials(flow):
    bcs = [Concentration(1, 1), Concentration(2, 0), Temperature(1, 300), Temperature(2, 280)]
    heat = Heat(2.0, 2.5, fluid_capacity=4, initial=280)
    problem = channel(
        fd.UnitIntervalMesh(50), flow, porosity=0.25, solutes={"dye": Solute(0.8)}, heat=heat, bcs=bcs
    )
    steady_state(problem)
    x = nodes(problem.temperature)[0]
    assert problem.concentration().dat.data_ro == pytest.approx(1 - np.expm1(5 * x) / np.expm1(5), abs=2e-3)
    assert problem.temperature.dat.data_ro == pytest.approx(300 - 20 * np.expm1(2 * x) / np.expm1(2), abs=5e-3)


@pytest.mark.parametrize("flow", sweep(FLOWS))
def test_the_steady_state_of_a_shut_in_solute_is_the_one_that_time_leads_to(flow):
    """Consolidation presses out a part of it, and the rest spreads."""

    def pressed():
        y = fd.SpatialCoordinate(square())[1]
        bcs = [Displacement((1, 2), 0, component=0), Displacement(3, 0), Pressure(4, 0), Traction(4, (0, -0.3))]
        solutes = {"dye": Solute(0.05, initial=y**2)}
        return BiotProblem(
            square(), Solid(1, 1), Network(1, 0, 1, porosity=0.3), bcs=bcs, solutes=solutes, flow=flow
        )

    steady_state(steady := pressed())
    BDFStepper(waited := pressed(), 4, 1e-4, rtol=1e-6).run(100)
    assert steady.concentration().dat.data_ro == pytest.approx(waited.concentration().dat.data_ro, rel=1e-4)


def test_a_steady_state_is_found_on_a_flow_that_has_long_been_steady():
    bcs = [Displacement(1, 0), Flux(1, -1e-6), Pressure(2, 0), Influent(1, 3)]
    network = Network(1, 1e-10, 1e-9, porosity=0.25)
    body = BiotProblem(fd.IntervalMesh(200, 10), Solid(1e10, 1e10), network, bcs=bcs, solutes={"dye": Solute(1e-7)})
    BDFStepper(body, 2, 1e5).run(1.5e6)
    steady_state(body)
    assert body.concentration().dat.data_ro == pytest.approx(3, rel=1e-8)


@pytest.mark.parametrize(("mobility", "held"), sweep(product([1e-13, 1e-17], [False, True]), (1e-13, False)))
def test_a_sealed_sample_keeps_its_fluid_and_its_heat_on_the_way_to_a_steady_state(mobility, held):
    power = fd.Constant(100.0)
    heat = Heat(2, 2e6, fluid_capacity=4e6, solid_expansion=1e-5, pore_expansion=1e-4, source=power, initial=293)
    bcs = [Displacement(1, 0), *[Temperature(1, 303)] * held]
    sample = BiotProblem(
        fd.UnitIntervalMesh(20), Solid(1e10, 1e10), Network(0.8, 1e-10, mobility), bcs=bcs, heat=heat
    )
    BDFStepper(sample, 1, 1e5).run(2e5)
    power.assign(0)
    steady_state(sample)
    assert sample.temperature.dat.data_ro == pytest.approx(303)
    # Free of stress, and with its fluid unchanged.
    pressure = 10 * (1e-4 - 0.8 * 5e5 / 3e10) / (1e-10 + 0.8**2 / 3e10)
    assert sample.pressure.dat.data_ro == pytest.approx(pressure, rel=1e-5)


@pytest.mark.parametrize("flow", sweep(FLOWS))
def test_the_periodic_state_is_the_one_that_time_leads_to(flow):
    cycles = periodic_state(found := BDFStepper(flushed(flow), 2, 0.125), 1, 1e-7)
    (waited := BDFStepper(flushed(flow), 2, 0.125)).run(60)
    assert cycles < 25 and distance(values(found.problem), values(waited.problem)) < 1e-4


@pytest.mark.parametrize("flow", sweep(FLOWS, "continuous"))
def test_tables_series_and_pictures_show_them(tmp_path, flow):
    stepper = BDFStepper(problem := flushed(flow), 2, 0.05)
    recorder = Recorder(
        problem, probes={"a": (0.3, 0.4)}, integrals={"out": lambda: stepper.outflow(4, solute="dye")}
    )
    series = ParaViewWriter(problem, tmp_path / "run.pvd")
    for _ in stepper.sample([0, 0.33]):
        recorder.record()
        series.write()
    at_the_probe = fd.PointEvaluator(square(), [(0.3, 0.4)])
    assert list(recorder.table["dye@a"]) == pytest.approx(
        [0, at_the_probe.evaluate(problem.concentration()).item()]
    )
    assert list(recorder.table["temperature@a"]) == pytest.approx(
        [20, at_the_probe.evaluate(problem.temperature).item()]
    )
    written = read_series(tmp_path / "run.pvd")[0.33]
    assert written.keys() == {"points", "displacement", "pressure", "temperature", "dye"}
    assert written["dye"].max() == pytest.approx(problem.concentration().dat.data_ro.max())
    plot_field(problem.temperature, path=tmp_path / "warm.png")
    assert (tmp_path / "warm.png").stat().st_size > 5000


@pytest.mark.parametrize("flow", sweep(FLOWS))
def test_a_pulse_from_a_series_brings_its_amount_and_so_does_one_by_assignment(flow):
    amounts = []
    for scheduled in (True, False):
        t = fd.Constant(0.0)
        brought = TimeSeries(t, [0, 0.2, 9], [2, 0, 0], "step") if scheduled else fd.Constant(2.0)
        options = {"solutes": {"dye": Solute(0.002)}, "bcs": [Influent(1, brought)]}
        problem = channel(fd.UnitIntervalMesh(100), flow, time=t if scheduled else None, **options)
        stepper = BDFStepper(problem, 3, 1e-3, rtol=1e-4)
        stepper.run(0.2)
        if not scheduled:
            brought.assign(0)
        stepper.run(0.4)
        amounts.append(fd.assemble(problem.concentration() * fd.dx))
    assert amounts == pytest.approx([0.4, 0.4], rel=1e-6)


def test_a_passive_solute_costs_no_sweep_and_has_options_of_its_own():
    def run(solutes, **options):
        bcs = [Displacement(3, 0), Traction(4, (0, -0.1)), Pressure(4, 0), *[Concentration(1, 1)] * len(solutes)]
        problem = BiotProblem(square(), Solid(1, 1), Network(1, 0.1, 0.1, porosity=0.3), bcs=bcs, solutes=solutes)
        (stepper := BDFStepper(problem, 3, 0.1, solver_parameters=options)).run(1)
        return stepper

    plain, dyed = run({}), run({"dye": Solute(0.1)}, fieldsplit_dye_pc_type="sor", fieldsplit_dye_ksp_type="gmres")
    assert list(dyed.log.sweeps) == list(plain.log.sweeps) and dyed.block_solvers["dye"] == "sor"
    assert distance(values(dyed.problem)[:2], values(plain.problem)) < 1e-13
    coupled = run({"dye": Solute(0.1)}, biot_splitting="coupled")
    assert distance(values(dyed.problem), values(coupled.problem)) < 1e-4


@pytest.mark.parametrize(
    ("flow", "order", "courant"), sweep(product(FLOWS, [3, 4, 5], [0.3, 1, 3, 10, 100]), ("continuous", 5, 3))
)
def test_a_solute_that_circles_stays_bounded_at_any_courant_number(flow, order, courant):
    """A weight that varies across the gravity drives one eddy in a sealed box."""
    mesh = square(16)
    x, y = fd.SpatialCoordinate(mesh)
    spot = fd.exp(-60 * ((x - 0.5) ** 2 + (y - 0.3) ** 2))
    network = Network(0, 1e-6, 1.0, density=3 * x, porosity=1.0)
    problem = BiotProblem(
        mesh, Solid(1, 1), network, gravity=(0, -1), bcs=[Displacement(3, 0)], flow=flow, degree=(1, 1),
        solutes={"dye": Solute(1e-5, initial=spot)},
    )  # fmt: skip
    warnings.filterwarnings("ignore", "order . is unstable")
    for _ in BDFStepper(problem, order, courant / 16).steps(150 * courant / 16):
        assert abs(problem.concentration().dat.data_ro).max() < (2.1 if courant == 100 else 1.1)
    assert abs(problem.concentration().dat.data_ro).max() < 0.7


def problem(network=None, bcs=(), **options):
    network = network or Network(1, 1, 1, porosity=0.3)
    return BiotProblem(square(), Solid(1, 1), network, bcs=[Displacement(3, 0), Pressure(4, 0), *bcs], **options)


DYE = {"solutes": {"dye": Solute(1)}}
TWO = {"solutes": {"dye": Solute(1), "salt": Solute(1)}}
NETWORKS = {"a": Network(0.5, 1, 1, porosity=0.1), "b": Network(0.5, 1, 1, porosity=0.1)}
X = fd.SpatialCoordinate(square())[0]


def in_two(bcs=(), **options):
    return BiotProblem(square(), Solid(1, 1), NETWORKS, bcs=[Displacement(3, 0), *bcs], **options)


BAD = {
    "'dye' needs a porosity in the network 'pressure'": lambda: problem(Network(1, 1, 1), **DYE),
    "porosity": lambda: problem(Network(1, 1, 1, porosity=1.2), **DYE),
    "porosity of 'pressure'": lambda: problem(Network(1, 1, 1, porosity=X - 0.5), **DYE),
    "diffusivity.*-1": lambda: Solute(-1),
    "diffusivity of 'dye'": lambda: problem(solutes={"dye": Solute(X - 0.5)}),
    "dispersivity must be a pair": lambda: Solute(1, dispersivity=0.1),
    "retardation": lambda: Solute(1, retardation=0),
    "conductivity": lambda: Heat(-1, 1),
    "capacity": lambda: Heat(1, 0),
    "solutes must be a mapping": lambda: problem(solutes=Solute(1)),
    "a Concentration needs a problem with solutes": lambda: problem(bcs=[Concentration(1, 1)]),
    "solute.*'dey'": lambda: problem(bcs=[Concentration(1, 1, "dey")], **DYE),
    "needs solute=": lambda: problem(bcs=[Concentration(1, 1)], **TWO),
    "network= is needed": lambda: in_two([Concentration(1, 1)], **DYE),
    "a Temperature needs a problem with heat": lambda: problem(bcs=[Temperature(1, 1)], **DYE),
    "a HeatFlux needs a problem with heat": lambda: problem(bcs=[HeatFlux(1, 1)]),
    "concentration of a Well needs": lambda: problem(wells=[Well((0.5, 0.5), 1, concentration=1)]),
    "temperature of an Influent needs a problem": lambda: problem(bcs=[Influent(4, temperature=1)], **DYE),
    "needs a Heat with a fluid_capacity": lambda: problem(bcs=[Influent(4, temperature=1)], heat=Heat(1, 1)),
    "can bring no dye": lambda: problem(bcs=[Influent(1, 1)], **DYE),
    "two Influents": lambda: problem(bcs=[Influent(4, 1), Influent("on_boundary", 2)], **DYE),
    "needs its volume": lambda: problem(bcs=[Compartment(1, 1, conductance=1)], **DYE),
    "pressure of degree 2": lambda: problem(
        bcs=[Compartment(1, 1, conductance=np.inf, volume=1)], degree=(3, 2), **DYE
    ),
    "missing for the network 'b'": lambda: in_two(solutes={"dye": Solute({"a": 1})}),
    "needs another name": lambda: problem(solutes={"flow": Solute(1)}),
    "a temperature needs": lambda: problem(Network(1, 1, lambda state: 1 + state.temperature)),
    "solute_balance needs": lambda: solute_balance(stepped()),
    "heat_balance needs": lambda: heat_balance(stepped()),
    "outflow of a solute needs": lambda: stepped().outflow(4, solute="dye"),
}


def stepped():
    (stepper := BDFStepper(column(), 1, 0.1)).advance()
    return stepper


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
