"""Solutes: conservation, closed forms, and sharp fronts."""

from functools import cache
from itertools import islice, product

import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import erfc

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Concentration,
    ConvergenceError,
    Displacement,
    Flux,
    Influent,
    Network,
    Pressure,
    Solid,
    Solute,
    Traction,
    Well,
    solute_balance,
)
from biotfd.analysis import convergence_rates
from support import distance, inverse_laplace, layers, sweep
from transport_problems import FLOWS, SHAPES, busy_body, carried, channel, grid, nodes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BODIES = list(product(SHAPES, FLOWS))


@pytest.mark.parametrize(("shape", "flow"), sweep(BODIES, ("triangles", "continuous")))
def test_a_uniform_concentration_stays_uniform_and_any_other_balances(shape, flow):
    brought = fd.Constant(1.0)
    stepper = BDFStepper(problem := busy_body(shape, flow, brought=brought), 3, 0.25)
    stepper.run(1.5)
    assert len(carried(problem)) == 4
    assert max(abs(field.dat.data_ro - 1).max() for field in carried(problem).values()) < 1e-11
    brought.assign(3)
    stepper.run(2.5)
    balance = solute_balance(stepper)
    assert problem.concentration("dye", "fast").dat.data_ro.max() > 1.05
    # The two sides of a facet agree on its flux only to the solver's tolerance.
    assert abs(balance.defect).max() < (1e-10 if flow == "continuous" else 1e-8)
    assert abs(balance.exchange.sum()) < 1e-12
    assert abs(balance.drop(columns=["defect", "decay"])).max().min() > 1e-3
    through = stepper.outflow([3, 4], solute="dye")
    assert through == pytest.approx(balance.outflow[["fast", "slow"]].sum(), rel=1e-9)


@pytest.mark.parametrize(
    "options",
    sweep(
        [
            {"degree": (3, 2), "closed": True},
            {"degree": (3, 2), "wall": 5},
            {"formulation": "total_pressure"},
            {"pressure_stabilization": True},
            {"initial_pressure": 0.3, "initial_displacement": "equilibrium"},
            {"initial_pressure": 0.3, "initial_stress": "equilibrium"},
        ]
    ),
)
def test_so_it_does_in_any_formulation(options):
    BDFStepper(problem := busy_body("triangles", "continuous", **options), 2, 0.25).run(1)
    assert max(abs(field.dat.data_ro - 1).max() for field in carried(problem).values()) < 1e-11


@pytest.mark.parametrize(("shape", "flow"), sweep([*product(["triangles"], FLOWS), ("ring", "continuous")]))
def test_a_closed_body_keeps_its_solute(shape, flow):
    """The amount is added up here from the fields alone."""
    x = fd.SpatialCoordinate(grid(shape, 2 if "hedra" in shape else 4))
    problem = busy_body(
        shape, flow, closed=True, initial={"fast": 1 + x[1], "leaky": 2}, solute={"retardation": 1.5}
    )
    u, weight = problem.displacement, 2 * np.pi * x[0] if shape == "ring" else 1
    strain = fd.div(u) + (u[0] / x[0] if shape == "ring" else 0)

    def amount():
        total = 0
        for name, alpha, storage, porosity in [("fast", 0.6, 0.05, 0.3), ("slow", 0.3, 0.1, 0.2)]:
            share = 1.5 * porosity + alpha * strain + storage * problem.pressures[name]
            total += fd.assemble(share * problem.concentration("dye", name) * weight * fd.dx)
        for wall, name, volume, compliance in [(1, "open", 0.5, 0.1), (2, "leaky", 0.3, 0.2)]:
            volume += compliance * float(problem.compartments[name])
            volume -= fd.assemble(fd.dot(u, fd.FacetNormal(problem.mesh)) * weight * fd.ds(wall))
            total += volume * float(problem.concentration("dye", name))
        return total

    before = amount()
    BDFStepper(problem, 2, 0.2, solver_parameters={"biot_balance": 1e-7}).run(2)
    assert float(problem.concentration("dye", "open")) > 0.01
    assert amount() == pytest.approx(before, rel=1e-8)


def breathing(mobility=0.1, source=None, dyed=True, **options):
    """A column whose fluid is all of one concentration."""
    t = fd.Constant(0.0)
    bcs = [Displacement(1, 0), Traction(2, (0.1 * fd.sin(t),)), Pressure(2, 0), *[Influent(2, 1)] * dyed]
    network = Network(0.9, 0.01, mobility, source, porosity=0.3)
    solutes = {"dye": Solute(1e-3, initial=1)} if dyed else None
    return BiotProblem(line(), Solid(2, 1), network, bcs=bcs, time=t, solutes=solutes, **options)


@cache
def line():
    return fd.UnitIntervalMesh(8)


@pytest.mark.parametrize("options", [{}, {"biot_tol": 1e-2}, {"snes_type": "picard"}], ids=str)
def test_so_it_does_under_a_flow_that_is_solved_roughly_and_costs_no_step(options):
    counts = []
    for dyed in (False, True):
        problem = breathing(lambda state: 0.1 * (1 + state.pressure), dyed=dyed)
        stepper = BDFStepper(
            problem, 2, 0.5, rtol=None if "biot_tol" in options else 1e-2, solver_parameters=options
        )
        counts.append(len(list(islice(stepper.steps(3), 200))))
    assert abs(problem.concentration().dat.data_ro - 1).max() < 1e-12 and counts[1] == counts[0]


@pytest.mark.parametrize("background", [0, 140])
def test_nor_does_a_background_cost_steps(background):
    bcs = [Displacement(1, 0), Flux(1, -1e-6), Pressure(2, 0), Influent(1, fd.Constant(background + 1))]
    solutes = {"dye": Solute(1e-7, initial=background)}
    network = Network(1, 1e-10, 1e-9, porosity=0.25)
    stepper = BDFStepper(
        BiotProblem(line(), Solid(1e10, 1e10), network, bcs=bcs, solutes=solutes), 3, 10, rtol=1e-3
    )
    assert len(list(islice(stepper.steps(1e4), 300))) < 250


def test_and_within_the_tolerance_if_it_acts_on_the_flow():
    stepper = BDFStepper(problem := breathing(lambda state: 0.1 * state.concentration()), 2, 0.5, rtol=1e-2)
    assert len(list(islice(stepper.steps(3), 200))) < 100
    assert abs(problem.concentration().dat.data_ro - 1).max() < 1e-5


def test_a_source_of_fluid_stays_a_load():
    pressures = []
    for dyed in (False, True):
        stepper = BDFStepper(problem := breathing(source=(rate := fd.Constant(0.0)), dyed=dyed), 3, 0.1)
        with pytest.warns(UserWarning, match="assigned before every step"):
            for step in range(8):
                rate.assign(-0.01 * step)
                stepper.advance()
        pressures.append([problem.pressure.dat.data_ro])
    assert distance(*pressures) < 1e-12


def test_a_confined_solute_leaves_a_cavity_with_the_fluid_that_enters_another_network():
    networks = {name: Network(0.4, 0.1, 1.0, porosity=0.3) for name in "ab"}
    bcs = [Displacement(1, 0), Pressure(1, 0, "a"), Pressure(1, 0, "b"), Influent("cavity", 1)]
    bcs.append(Compartment(2, 0.1, conductance=np.inf, inflow=0.2, volume=0.1, name="cavity"))
    solutes = {"dye": Solute(0.01, initial=1, networks="a")}
    BDFStepper(problem := BiotProblem(line(), Solid(2, 1), networks, bcs=bcs, solutes=solutes), 2, 0.5).run(5)
    assert float(problem.concentration("dye", "cavity")) == pytest.approx(1, abs=1e-10)


def test_a_field_may_be_set_alone():
    stepper = BDFStepper(problem := breathing(), 2, 0.1)
    stepper.run(0.5)
    with pytest.raises(ValueError, match="sets all fields"):
        problem.set_state(concentration=0.5)
    problem.concentration().interpolate(fd.Constant(0.5))
    (plain := BDFStepper(breathing(), 2, 0.1)).run(0.6)
    stepper.run(0.6)
    assert problem.concentration().dat.data_ro.min() == pytest.approx(0.5)
    assert distance([problem.pressure.dat.data_ro], [plain.problem.pressure.dat.data_ro]) < 0.02


@pytest.mark.parametrize("option", ["snes_max_itt", "fieldsplit_dey_pc_type", "fieldsplit_dye_pc_typ"])
def test_a_mistyped_option_is_warned_of(option):
    with pytest.warns(UserWarning, match=option):
        BDFStepper(breathing(), 1, 0.1, solver_parameters={option: 5}).run(0.2)


def ogata_banks(x, t, speed, D, decay):
    """With decay: Bear (1972), equation 10.6.23."""
    u = np.sqrt(speed**2 + 4 * decay * D)
    return (
        sum(np.exp((speed + s * u) * x / (2 * D)) * erfc((x + s * u * t) / (2 * np.sqrt(D * t))) for s in (-1, 1))
        / 2
    )


@pytest.mark.parametrize(
    ("flow", "cell"),
    sweep(
        product(FLOWS, ["interval", "triangle", "quadrilateral"]),
        ("continuous", "interval"),
    ),
)
def test_ogata_and_banks_with_sorption_decay_and_dispersion_at_second_order(flow, cell):
    errors = []
    for cells in (50, 100):
        mesh = fd.UnitIntervalMesh(cells)
        if cell != "interval":
            mesh = fd.RectangleMesh(cells, cells // 25, 1, 0.04, quadrilateral=cell == "quadrilateral")
        solute = Solute(0.01, dispersivity=(0.01, 0.002), retardation=2, decay=0.4)
        problem = channel(mesh, flow, flux=0.25, porosity=0.25, solutes={"dye": solute}, bcs=[Concentration(1, 1)])
        BDFStepper(problem, 4, 1e-3, rtol=1e-6).run(0.7)
        c = problem.concentration()
        errors.append(np.sqrt(np.mean((c.dat.data_ro - ogata_banks(nodes(c)[0], 0.7, 0.5, 0.01, 0.4)) ** 2)))
    assert errors[1] < 6e-4 and convergence_rates([2, 1], errors)[1] > 1.8


@pytest.mark.parametrize("flow", sweep(FLOWS, "continuous"))
def test_a_mobile_and_an_immobile_network_under_an_influent(flow):
    mesh = fd.IntervalMesh(200, 2)
    networks = {"mobile": Network(0, 1e-9, 1.0, porosity=0.2), "immobile": Network(0, 0, 0, porosity=0.3)}
    solute = Solute({"mobile": 0.02, "immobile": 0}, exchange={("mobile", "immobile"): 0.4})
    bcs = [Displacement(1, 0), Flux(1, -0.2, "mobile"), Pressure(2, 0, "mobile"), Influent(1, 1.0)]
    problem = BiotProblem(mesh, Solid(1, 1), networks, solutes={"dye": solute}, bcs=bcs, flow=flow, degree=(1, 1))
    stepper = BDFStepper(problem, 4, 1e-3, rtol=1e-5)
    stepper.run(1)
    x = nodes(problem.concentration("dye", "mobile"))[0]

    def mobile(s):
        root = (1 - np.sqrt(1 + 0.08 * (s + 0.4 * 1.5 * s / (0.3 * s + 0.4)))) / 0.04
        return np.exp(root * x) / (s * (1 - 0.02 * root))

    for name, transform in ("mobile", mobile), ("immobile", lambda s: mobile(s) * 0.4 / (0.3 * s + 0.4)):
        exact = inverse_laplace(transform, 1.0, 32)
        assert problem.concentration("dye", name).dat.data_ro == pytest.approx(exact, abs=1e-3)
    assert stepper.outflow(1, solute="dye") == pytest.approx(-0.2, rel=1e-12)


def test_a_chain_of_decays_by_sources_that_read_the_state():
    solutes = {"Ra-226": Solute(0.1, decay=2, initial=1)}
    solutes["Rn-222"] = Solute(0.1, decay=0.5, source=lambda state: 2 * 0.4 * state.concentration("Ra-226"))
    problem = channel(fd.UnitIntervalMesh(4), "continuous", flux=0, porosity=0.4, solutes=solutes)
    stepper = BDFStepper(problem, 4, 0.01, rtol=1e-6)
    stepper.run(1)
    found = [problem.concentration(name).dat.data_ro.mean() for name in solutes]
    assert found == pytest.approx(expm(np.array([[-2, 0], [2, -0.5]]))[:, 0], abs=3e-6)
    assert {"ra_226", "rn_222"} < stepper.block_solvers.keys() and not stepper.log.nonlinear_iterations.any()


def front(shape, flow, peclet, dispersivity=(0, 0)):
    """A step enters obliquely through a part of the boundary, and another from a well."""
    cells = 6 if "hedra" in shape else 20
    mesh = grid(shape, cells)
    x = fd.SpatialCoordinate(mesh)
    pressure = -x[0] - 0.6 * x[1]
    entering = fd.conditional(abs(x[1] - 0.3) < 0.2, 1, 0)
    bcs = [Displacement(1, 0), Pressure([1, 2, 3, 4], pressure), Influent(1, entering), Concentration(3, 0)]
    well = Well((0.52 + (shape == "ring"), 0.81, 0.4)[: len(x)], 0.1, concentration=1)
    solute = Solute(fd.Constant(1 / (2 * cells * peclet)), dispersivity=dispersivity)
    return BiotProblem(
        mesh, Solid(1, 1), Network(0, 1e-9, 1.0, porosity=1.0), bcs=bcs, wells=[well], flow=flow, degree=(1, 1),
        solutes={"dye": solute}, initial_pressure=pressure, axisymmetric=shape == "ring",
    )  # fmt: skip


def overshoot(problem, *stepping, until=0.6, **options):
    values = problem.concentration().dat
    extremes = [
        (values.data_ro.min(), values.data_ro.max()) for _ in BDFStepper(problem, *stepping, **options).steps(until)
    ]
    return max(-np.min(extremes), np.max(extremes) - 1)


@pytest.mark.parametrize(
    ("shape", "flow", "peclet"),
    sweep(product(SHAPES, FLOWS, [0.1, 2, 5, 30, 1e4]), *product(["triangles"], FLOWS, [1e4])),
)
def test_a_sharp_front_stays_in_the_range_of_its_data(shape, flow, peclet):
    bound = {"continuous": 0.05, "conservative": 0.01}[flow]
    assert overshoot(front(shape, flow, peclet), 1, np.geomspace(1e-6, 10, 24), until=None) < bound
    assert overshoot(front(shape, flow, peclet), 5, 1e-3, rtol=1e-3) < bound


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "measured"), [("continuous", 0.052), ("conservative", 0.027)])
def test_the_overshoot_under_dispersion_is_that_of_the_manual(flow, measured):
    found = max(
        overshoot(front("triangles", flow, 1e4, (length, length / 10)), 1, 0.01) for length in (0.01, 0.05, 0.25)
    )
    assert found == pytest.approx(measured, abs=0.005)


@pytest.mark.parametrize("order", sweep(range(1, 6), 4))
def test_the_order_in_time_holds_in_a_deforming_body(order):
    def final(steps):
        mesh, t = grid("triangles"), fd.Constant(0.0)
        rise = fd.sin(t) ** 6
        bcs = [Displacement(3, 0), Traction(4, (0, -0.2 * rise)), Pressure(4, 0), Concentration(4, rise)]
        network = Network(1, 0.1, 0.1, porosity=0.3)
        problem = BiotProblem(mesh, Solid(1, 1), network, bcs=bcs, time=t, solutes={"dye": Solute(0.3, decay=0.2)})
        BDFStepper(problem, order, 1 / steps).run(1)
        return problem.concentration().dat.data_ro.copy()

    coarse, middle, fine = map(final, (20, 40, 80))
    assert np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)) == pytest.approx(
        order, abs=0.35
    )


@pytest.mark.parametrize("flow", sweep(FLOWS))
@pytest.mark.parametrize(("rtol", "within"), [(None, 1e-9), (1e-4, 1e-4)])
def test_the_unit_of_concentration_changes_nothing(flow, rtol, within):
    results, counts = [], []
    for unit in (1, 1e-12, 6e23):
        problem = busy_body("triangles", flow, brought=fd.Constant(3 * unit), initial=unit)
        (stepper := BDFStepper(problem, 4, 0.1, rtol=rtol)).run(0.5)
        results.append([field.dat.data_ro / unit for field in carried(problem).values()])
        counts.append(len(stepper.log))
    assert max(distance(each, results[0]) for each in results) < within and np.ptp(counts) < 0.1 * counts[0]


@pytest.mark.parametrize("flow", sweep(FLOWS))
def test_a_solute_stays_in_the_regions_of_its_network(flow):
    network = Network(1, 0.1, 1.0, regions=2, porosity={2: 0.3})
    bcs = [Displacement(3, 0), Traction(4, (0, -0.1)), Pressure(4, 0), Concentration(4, 1)]
    problem = BiotProblem(
        layers(), Solid(1, 1), network, bcs=bcs, flow=flow, solutes={"dye": Solute(1, retardation={2: 2})}
    )
    BDFStepper(problem, 2, 0.1, rtol=1e-4).run(30)
    c = problem.concentration()
    assert c.dat.data_ro == pytest.approx(1.0 * (nodes(c)[1] > 0.49), abs=1e-4)


@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_a_fluid_share_that_falls_to_zero_raises_with_the_place_and_the_time(rtol):
    t = fd.Constant(0.0)
    bcs = [Displacement(1, 0), Traction(2, (-t,)), Pressure(2, 0)]
    network = Network(1, 0, 10.0, porosity=0.1)
    problem = BiotProblem(
        fd.UnitIntervalMesh(4), Solid(1, 1), network, bcs=bcs, time=t, solutes={"dye": Solute(0.1)}
    )
    stepper = BDFStepper(problem, 2, 0.04, rtol=rtol)
    with pytest.raises(ConvergenceError, match=r"share of 'pressure'.* zero at \([\d.]+\) in the step to t = 0\.3"):
        stepper.run(1)
    assert 0.25 < stepper.t < 0.31
