"""Heat: closed forms, coupling both ways, and its balance."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc, gammaincc

from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Heat,
    HeatFlux,
    Network,
    Pressure,
    Solid,
    Temperature,
    Traction,
    Well,
    heat_balance,
    steady_state,
)
from support import distance, sweep
from transport_problems import FLOWS, busy_body, channel, nodes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FORMULATIONS = ("standard", "total_pressure")


def column(flow, formulation, zero=0.0):
    """Loaded, drained and heated on top from the start."""
    heat = Heat(0.6, 2.0, solid_expansion=1e-3, pore_expansion=4e-3, initial=zero + 10)
    bcs = [Displacement(1, 0), Traction(2, (-0.1,)), Pressure(2, 0), Temperature(2, zero + 60)]
    network = Network(0.9, 0.05, 0.02)
    return BiotProblem(
        fd.UnitIntervalMesh(80), Solid(2, 1), network, heat=heat, bcs=bcs, flow=flow, formulation=formulation
    )


@pytest.mark.parametrize(
    ("flow", "formulation"),
    sweep(product(FLOWS, FORMULATIONS), ("continuous", "total_pressure")),
)
def test_a_heated_and_loaded_column_follows_its_series(flow, formulation):
    """Its stress is the load, so S dp/dt - b dT/dt = K p''; each cosine then solves an ODE."""
    stepper = BDFStepper(problem := column(flow, formulation), 4, 1e-4, rtol=1e-5)
    stepper.run(t := 0.8)
    modulus, per_degree = 4, 8e-3
    S, b = 0.05 + 0.9**2 / modulus, 4e-3 - 0.9 * per_degree / modulus
    k = (np.arange(200)[:, None] + 0.5) * np.pi
    shares, thermal, hydraulic = 2 * np.sin(k) / k, 0.3 * k**2, 0.02 / S * k**2
    warming = 50 * shares * (1 - np.exp(-thermal * t))
    pressure = shares * 0.9 * 0.1 / modulus / S * np.exp(-hydraulic * t)
    pressure += (
        b / S * 50 * shares * thermal * (np.exp(-thermal * t) - np.exp(-hydraulic * t)) / (hydraulic - thermal)
    )
    waves = np.cos(k * nodes(problem.pressure)[0])
    assert problem.pressure.dat.data_ro == pytest.approx((pressure * waves).sum(axis=0), abs=3e-4)
    assert problem.temperature.dat.data_ro == pytest.approx(
        60 - ((50 * shares - warming) * waves).sum(axis=0), abs=0.01
    )
    rise = (-0.1 + ((0.9 * pressure + per_degree * warming) * shares / 2).sum()) / modulus
    assert problem.volume_change() == pytest.approx(rise, rel=2e-3)
    assert fd.assemble(problem.stress()[0, 0] * fd.dx) == pytest.approx(-0.1) == -problem.reaction(1)[0]
    assert not stepper.log.nonlinear_iterations.any()


@pytest.mark.parametrize("flow", sweep(FLOWS, "continuous"))
@pytest.mark.parametrize(("rtol", "within"), [(None, 1e-8), (1e-4, 1e-4)])
def test_kelvin_and_celsius_give_the_same(flow, rtol, within):
    results, counts = [], []
    options = {} if rtol else {"biot_balance": 1e-3}  # by default, the sweeps themselves leave 1e-8
    for zero in (0, 273.15):
        stepper = BDFStepper(
            problem := column(flow, "standard", zero), 4, 0.02, rtol=rtol, solver_parameters=options
        )
        stepper.run(0.5)
        results.append([problem.pressure.dat.data_ro, problem.temperature.dat.data_ro - zero - 10])
        counts.append(len(stepper.log))
    assert distance(*results) < within and counts[1] == pytest.approx(counts[0], rel=0.05)


def stretched(cells, length):
    """A quarter plane whose cells grow away from the origin."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    mesh.coordinates.dat.data[:] = length * np.expm1(6 * mesh.coordinates.dat.data_ro) / np.expm1(6)
    return mesh


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_the_point_source_of_booker_and_savvidou(flow):
    """Int. J. Numer. Anal. Methods Geomech. 9 (1985), for incompressible grains and fluid."""
    mesh = stretched(40, 30)
    x = fd.SpatialCoordinate(mesh)
    core = fd.conditional(fd.max_value(*x) < 0.0258, 1, 0)
    source = (
        core
        * 0.5
        / fd.assemble(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(core) * 2 * np.pi * x[0] * fd.dx)
    )
    source = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(source)
    heat = Heat(1.0, 1.0, solid_expansion=0.2, pore_expansion=1.5, source=source)
    bcs = [Displacement(3, 0, component=1), Pressure([2, 4], 0)]
    problem = BiotProblem(mesh, Solid(1, 1), Network(1, 0, 2 / 3), heat=heat, bcs=bcs, axisymmetric=True, flow=flow)
    BDFStepper(problem, 3, 1e-5, rtol=1e-3).run(1)
    r = np.hypot(*nodes(problem.pressure))
    near = (r > 0.3) & (r < 2.5)
    thermal, hydraulic = (erfc(r[near] / (2 * np.sqrt(each))) / (4 * np.pi * r[near]) for each in (1, 2))
    pressure = (1.5 * 3 - 5 * 0.2) / (1 - 2) * (thermal - hydraulic)
    assert problem.temperature.dat.data_ro[near] == pytest.approx(thermal, abs=0.01 * thermal.max())
    assert problem.pressure.dat.data_ro[near] == pytest.approx(pressure, abs=0.015 * pressure.max())


@pytest.mark.parametrize("flow", sweep(FLOWS))
def test_a_cold_front_from_a_well(flow):
    """The similarity solution in the plane is an incomplete gamma function (Carslaw and Jaeger 1959)."""
    mesh = fd.SquareMesh(48, 48, 1.5, quadrilateral=True)
    far = -8 / (4 * np.pi) * fd.ln(fd.dot(x := fd.SpatialCoordinate(mesh), x) + 1e-4)
    heat = Heat(0.5, 2.5, fluid_capacity=4, initial=80)
    bcs = [Displacement([2, 4], 0), Pressure([2, 4], far)]
    wells = [Well((0, 0), 8 / 4, temperature=20)]
    problem = BiotProblem(
        mesh, Solid(1, 1), Network(0, 1e-9, 1), heat=heat, bcs=bcs, wells=wells, flow=flow, degree=(1, 1)
    )
    stepper = BDFStepper(problem, 3, 1e-5, rtol=1e-3)
    stepper.run(0.1)
    squares = (nodes(problem.temperature) ** 2).sum(axis=0)
    exact = 80 - 60 * gammaincc(4 * 8 / (4 * np.pi * 0.5), squares * 2.5 / (4 * 0.5 * 0.1))
    assert problem.temperature.dat.data_ro == pytest.approx(exact, abs=0.01 * 60)
    assert heat_balance(stepper).source.item() == pytest.approx(-60 * 4 * 2)


@pytest.mark.parametrize(
    ("shape", "flow"), sweep([*product(["triangles"], FLOWS), ("ring", "continuous"), ("tetrahedra", "continuous")])
)
def test_the_heat_balances(shape, flow):
    bcs = [Temperature(1, 25), HeatFlux(2, lambda state: 0.3 * (state.temperature - 10))]
    stepper = BDFStepper(
        busy_body(shape, flow, heat=True, bcs=bcs), 2, 0.25, solver_parameters={"biot_balance": 1e-7}
    )
    stepper.run(1)
    (balance,) = heat_balance(stepper).itertuples()
    assert min(map(abs, balance[1:-1])) > 1e-4 and abs(balance.defect) < 1e-7
    assert stepper.outflow("on_boundary", heat=True) == pytest.approx(balance.outflow)


@pytest.mark.parametrize(("flow", "fluid_capacity"), sweep(product(FLOWS, [0, 2]), ("continuous", 2)))
def test_a_viscosity_that_depends_on_the_temperature(flow, fluid_capacity):
    """The steady flux is the drop of pressure over the integral of the viscosity."""
    network = Network(0, 0.1, lambda state: fd.exp(2 * state.temperature))
    bcs = [Displacement(1, 0), Pressure(1, 1), Pressure(2, 0), Temperature(1, 1), Temperature(2, 0)]
    heat = Heat(3.0, 1.0, fluid_capacity=fluid_capacity)
    problem = BiotProblem(fd.UnitIntervalMesh(100), Solid(1, 1), network, heat=heat, bcs=bcs, flow=flow)
    steady_state(problem)
    flux = fd.assemble(problem.darcy_flux()[0] * fd.dx)
    peclet = fluid_capacity * flux / 3 + 1e-9
    resistance = quad(lambda x: np.exp(-2 * (1 - np.expm1(peclet * x) / np.expm1(peclet))), 0, 1)[0]
    assert flux == pytest.approx(1 / resistance, rel=5e-4)


@pytest.mark.parametrize("flow", sweep(FLOWS))
def test_a_layer_heated_from_below_convects_from_a_rayleigh_number_of_four_pi_squared(flow):
    """Horton and Rogers (1945), Lapwood (1948). The first mode grows at the rate Ra/2 - 2π²."""
    mesh = fd.UnitSquareMesh(24, 24, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    mode = fd.cos(np.pi * x) * fd.sin(np.pi * y)
    rates = []
    for rayleigh in (36, 43):
        network = Network(0, 1e-8, 1, density=lambda state, Ra=rayleigh: fd.Constant(Ra) * (2 - state.temperature))
        heat = Heat(1, 1, fluid_capacity=1, initial=1 - y + 1e-3 * mode)
        bcs = [Displacement(3, 0), Temperature(3, 1), Temperature(4, 0)]
        problem = BiotProblem(
            mesh, Solid(1, 1), network, heat=heat, bcs=bcs, gravity=(0, -1), flow=flow, degree=(1, 1)
        )
        sizes = [
            fd.assemble(problem.temperature * mode * fd.dx)
            for _ in BDFStepper(problem, 2, 0.025).sample([0.2, 0.5])
        ]
        rates.append(np.log(sizes[1] / sizes[0]) / 0.3)
    assert np.interp(0, rates, (36, 43)) == pytest.approx(4 * np.pi**2, rel=0.01)
    assert np.diff(rates) == pytest.approx(3.5, rel=0.02)


@pytest.mark.parametrize("flow", sweep(FLOWS))
def test_a_sharp_front_of_heat_stays_in_its_range(flow):
    heat = Heat(1e-5, 2.0, fluid_capacity=4, initial=300)
    problem = channel(fd.UnitSquareMesh(20, 5), flow, heat=heat, bcs=[Temperature(1, 280)])
    for _ in BDFStepper(problem, 5, 1e-3, rtol=1e-3).steps(0.25):
        assert abs(problem.temperature.dat.data_ro - 290).max() < 10.2
    assert fd.assemble(problem.temperature * fd.dx) == pytest.approx(290, abs=0.6)
