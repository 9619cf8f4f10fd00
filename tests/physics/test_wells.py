"""Wells with a radius."""

import re
from functools import cache
from itertools import pairwise, product

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import exp1, kve

from biotfd import (
    BDFStepper,
    BiotProblem,
    CheckpointError,
    Displacement,
    Heat,
    Network,
    Pressure,
    Recorder,
    Solid,
    Solute,
    TimeSeries,
    Well,
    analysis,
    fluid_balance,
    periodic_state,
    presets,
    solute_balance,
    steady_state,
)
from inverse_problems import check_gradient, field, number, taping
from support import distance, inverse_laplace, slope, square, sweep, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLOWS = ["continuous", "conservative"]
SHAPES = ["triangles", "quadrilaterals", "tetrahedra", "hexahedra"]
TILTED = np.array([[5, 2, 0], [2, 1.25, 0], [0, 0, 0.5]])


@cache
def aquifer(shape="quadrilaterals", quarter=False, layers=2):
    """Unit cells around the origin, and ever wider ones beyond. In 3D it is 2 thick."""
    half = np.append(np.arange(5), 4 + np.cumsum(1.35 ** np.arange(1, 15)))
    lines = half if quarter else np.append(-half[:0:-1], half)
    if "hedra" not in shape:
        return fd.TensorRectangleMesh(lines, lines, quadrilateral=shape == "quadrilaterals")
    mesh = fd.BoxMesh(*[len(lines) - 1] * 2, layers, 1, 1, 2, hexahedral=shape == "hexahedra")
    mesh.coordinates.dat.data[:, :2] = np.interp(
        mesh.coordinates.dat.data[:, :2], np.linspace(0, 1, len(lines)), lines
    )
    return mesh


def rigid(mesh, wells, mobility=1.0, storage=1.0, bcs=(), network=None, **options):
    """The solid does not matter, and is as cheap as can be."""
    network = Network(0, storage, mobility, **network or {})
    bcs = [Displacement("on_boundary", 0), *bcs]
    return BiotProblem(mesh, Solid(1, 1), network, wells=wells, bcs=bcs, **{"degree": (1, 1)} | options)


def through(mesh, x, y):
    return (x, y) if mesh.geometric_dimension == 2 else [(x, y, 2), (x, y, 0)]


def theis(radius, t, mobility=None):
    """For a unit rate per thickness. With a tensor, in coordinates that make it isotropic (Papadopulos 1965)."""
    principal = np.ones(2) if mobility is None else np.linalg.eigvalsh(mobility[:2, :2])
    return exp1((radius * np.mean(principal**-0.5)) ** 2 / (4 * t)) / (4 * np.pi * np.sqrt(principal.prod()))


@pytest.mark.parametrize(
    ("shape", "flow", "tilted"),
    sweep(product(SHAPES, FLOWS, [False, True]), ("triangles", "continuous", True), (SHAPES[1], FLOWS[1], False)),
)
def test_the_pressure_is_theiss_wherever_the_well_lies_in_cells_of_20_to_2000_radii(shape, flow, tilted):
    mesh = aquifer(shape)
    dim = mesh.geometric_dimension
    mobility = TILTED[:dim, :dim] if tilted else None
    widest = 1 / 20
    if flow == "conservative" and shape in ("triangles", "tetrahedra"):  # the manual's exception
        widest = 1 / 400 if tilted else 1 / 50
    for place, radius in product([(0, 0), (0.5, 0.5), (0.31, 0), (0.83, 0.12)], [widest, 1 / 2000]):
        well = Well(through(mesh, *place), dim - 1, radius=fd.Constant(radius), name="well")
        problem = rigid(mesh, [well], fd.Constant(mobility) if tilted else 1, flow=flow)
        # From the time that the manual promises.
        times = [10 / np.linalg.eigvalsh(mobility)[0] if tilted else 10, 150]
        for t in BDFStepper(problem, 2, [0.5] * 5 + [0.5 * 1.3**k for k in range(18)]).sample(times):
            assert problem.wells["well"].pressure == pytest.approx(theis(radius, t, mobility), rel=0.02), place


@pytest.mark.parametrize(("shape", "flow"), sweep(product(SHAPES[:3], FLOWS), (SHAPES[1], FLOWS[0])))
def test_a_well_in_a_corner_is_a_quarter_of_one(shape, flow):
    mesh = aquifer(shape, quarter=True)
    well = Well(through(mesh, 0, 0), (mesh.geometric_dimension - 1) / 4, radius=0.01, skin=2, name="well")
    BDFStepper(problem := rigid(mesh, [well], flow=flow), 3, 0.1, rtol=1e-3).run(50)
    assert problem.wells["well"].pressure == pytest.approx(theis(0.01, 50) + 2 / (2 * np.pi), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_a_well_near_a_wall_feels_its_image(flow):
    well = Well((0.4, 4.3), 1, radius=0.01, name="well")
    BDFStepper(problem := rigid(aquifer(quarter=True), [well], flow=flow), 3, 0.1, rtol=1e-3).run(200)
    exact = theis(np.array([0.01, 0.8, 8.6, np.hypot(0.8, 8.6)]), 200).sum()
    assert problem.wells["well"].pressure == pytest.approx(exact, rel=0.02)


def impedance(s, radius, skin=0):
    """The well's pressure over what enters the rock, in Laplace's variable."""
    x = radius * np.sqrt(s)
    return (kve(0, x) / (x * kve(1, x)) + skin) / (2 * np.pi)


@pytest.mark.parametrize("flow", sweep(FLOWS, FLOWS[0]))
def test_the_rate_at_a_given_pressure_declines_as_jacob_and_lohman_found(flow):
    problem = rigid(aquifer(), [Well((0.2, 0.3), pressure=-3, radius=0.01, name="well")], flow=flow)
    for t in BDFStepper(problem, 3, 0.01, rtol=1e-3).sample([5, 50, 2000]):
        exact = inverse_laplace(lambda s: -3 / s / impedance(s, 0.01), t)
        assert problem.wells["well"].rate == pytest.approx(exact, rel=0.01)
        assert problem.wells["well"].pressure == pytest.approx(-3)


@pytest.mark.parametrize("flow", sweep(FLOWS, FLOWS[0]))
def test_skin_and_storage_in_the_bore_give_the_curve_of_papadopulos_and_cooper(flow):
    well = Well((0.2, 0.3), -2, radius=0.01, skin=3, compliance=20, name="well")
    problem = rigid(aquifer(), [well], flow=flow, initial_pressure=7)
    assert problem.wells["well"].pressure == pytest.approx(7)
    for t in BDFStepper(problem, 3, 0.01, rtol=1e-3).sample([0.1, 5, 30, 100, 2000]):
        exact = inverse_laplace(lambda s: -2 / s / (20 * s + 1 / impedance(s, 0.01, 3)), t)
        assert problem.wells["well"].pressure - 7 == pytest.approx(exact, rel=0.01)


def layered(flow, rate, **options):
    """Two layers with the mobilities 1 and 4, and a seal between them. Each is held at its rim."""
    mesh = fd.BoxMesh(6, 6, 5, 6, 6, 5, hexahedral=True)
    z = fd.SpatialCoordinate(mesh)[2]
    mobility = fd.Function(fd.FunctionSpace(mesh, "DQ", 0))
    mobility.interpolate(fd.conditional(z < 2, 1, fd.conditional(z < 3, 1e-9, 4)))
    rim = Pressure((1, 2, 3, 4), options.pop("rim")(z))
    well = Well([(3.2, 2.9, 5), (3.2, 2.9, 0)], rate, radius=0.01, name="well")
    problem = rigid(mesh, [well], mobility, bcs=[rim], flow=flow, **options)
    steady_state(problem)
    flux = fd.dot(problem.darcy_flux(), fd.FacetNormal(mesh))
    leaving = [
        fd.assemble(fd.conditional(side, flux, 0) * fd.ds((1, 2, 3, 4), degree=2)) for side in (z < 2, z > 3)
    ]
    return problem.wells["well"].pressure, leaving


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_a_line_shares_its_rate_by_the_mobility_and_lets_fluid_cross_when_shut(flow):
    rise, (lower, upper) = layered(flow, 1, rim=lambda z: 0)
    assert upper / lower == pytest.approx(4, rel=1e-2)
    pressure, crossing = layered(flow, 0, rim=lambda z: fd.conditional(z < 2.5, 1, 0))
    assert pressure == pytest.approx(1 / 5, rel=1e-2)
    assert crossing == pytest.approx(np.array([-lower, lower]) * 4 / 5 / rise, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_under_gravity_a_shut_well_has_the_pressure_of_its_first_point(flow):
    options = {"gravity": (0, 0, -1), "network": {"density": 2}}
    pressure, leaving = layered(flow, 0, rim=lambda z: 3 + 2 * (5 - z), **options)
    assert pressure == pytest.approx(3) and abs(np.array(leaving)).max() < 1e-7


def tank(rate, limit=None, compliance=0.5, flow="continuous", source=None, **options):
    """A rock so open that its pressure is even, behind a skin that is all of a unit resistance."""
    t = fd.Constant(0.0)
    limit = limit(t) if callable(limit) else limit
    well = Well(
        (0.4, 0.45), rate(t), pressure=limit, radius=1e-3, skin=2e8 * np.pi, compliance=compliance, name="well"
    )
    return rigid(square(), [well], 1e8, time=t, flow=flow, network={"source": source and source(t)}, **options)


@pytest.mark.parametrize("order", sweep(range(1, 6), 4))
def test_the_order_in_time(order):
    def rates(t, y):
        return [y[1] - y[0], (np.sin(3 * t) - y[1] + y[0]) / 0.5]

    times = [0.5, 0.75, 1]
    exact = solve_ivp(rates, (0, 1), [0, 0], "DOP853", times, rtol=1e-13, atol=1e-15).y[1]
    errors = []
    for dt in (steps := [1 / 24, 1 / 48]):
        stepper = BDFStepper(problem := tank(lambda t: fd.sin(3 * t)), order, dt)
        errors.append(abs([problem.wells["well"].pressure for _ in stepper.sample(times)] - exact).max())
    assert slope(steps, errors) > order - 0.4


@pytest.mark.parametrize(("sign", "flow"), sweep(product([1, -1], FLOWS), (-1, FLOWS[0])))
def test_a_rate_gives_way_to_its_limit_stops_and_comes_back(sign, flow):
    def rate(p):
        return np.clip(1.5 - p, 0, 1)

    times = np.linspace(0.2, 8, 40)
    exact = solve_ivp(lambda t, p: rate(p) + 2 * np.cos(t), (0, 8), [0], t_eval=times, rtol=1e-11, atol=1e-12).y[0]
    assert {0, 1} < set(rate(exact)) and 1 in rate(exact)[20:]
    problem = tank(lambda t: sign, 1.5 * sign, 0, flow, source=lambda t: 2 * sign * fd.cos(t))
    recorder = Recorder(problem)
    for _ in BDFStepper(problem, 4, 0.01, rtol=1e-4).sample(times):
        recorder.record()
    table = sign * recorder.table
    assert abs(table["pressure@well"] - exact - rate(exact)).max() < 3e-4 * abs(exact).max()
    assert abs(table["rate@well"] - rate(exact)).max() < 3e-4 * abs(exact).max()


@pytest.mark.parametrize("rtol", sweep([None, 1e-3], None))
def test_rates_and_limits_that_jump(rtol):
    def series(*values):
        return lambda t: TimeSeries(t, [0, 1, 2, 3, 4], [*values, 0], kind="step")

    problem = tank(series(5, 0, -5, -0.1), series(1, -9, -1, -9), 0, storage=1e9)
    seen = []
    for _ in BDFStepper(problem, 2, 0.25, rtol=rtol).sample([0.75, 1.75, 2.75, 3.75]):
        seen.append((problem.wells["well"].rate, problem.wells["well"].pressure))
    assert np.array(seen) == pytest.approx(np.array([(1, 1), (0, 0), (-1, -1), (-0.1, -0.1)]), abs=1e-4)


@pytest.mark.parametrize("flow", sweep(FLOWS, FLOWS[0]))
def test_a_sealed_rock_fills_up_to_the_limit_in_steps_of_any_length(flow):
    problem = rigid(square(), [Well((0.4, 0.45), 1e-7, pressure=300, radius=1e-3)], flow=flow)
    BDFStepper(problem, 1, 5e8).run(1e9)
    assert problem.pressure.dat.data_ro == pytest.approx(100, rel=1e-4)
    steady_state(problem)
    assert problem.pressure.dat.data_ro == pytest.approx(300, rel=1e-4)


@pytest.mark.parametrize("way", sweep(["assigned", "with a material", "new stepper"], "with a material"))
def test_a_bore_that_is_shut_at_its_limit_keeps_its_fluid(way):
    rate, storage = fd.Constant(5.0), fd.Constant(1e9)
    problem = tank(lambda t: rate + 1e-12 * t, 1, storage=storage)
    (stepper := BDFStepper(problem, 3, 0.01, rtol=1e-4)).run(1)
    assert [problem.wells["well"].pressure, problem.wells["well"].rate] == pytest.approx([1, 1], rel=1e-4)
    rate.assign(0)
    storage.assign(2e9 if way == "with a material" else 1e9)
    (BDFStepper(problem, 3, 0.01, rtol=1e-4) if way == "new stepper" else stepper).run(1.5)
    assert problem.wells["well"].pressure == pytest.approx(np.exp(-1), rel=1e-3)


def filling(rate, mobility=1.0, compliance=0):
    well = Well((0.4, 0.45), rate, pressure=1, radius=1e-3, compliance=compliance, name="well")
    return rigid(square(), [well], mobility)


def test_a_reading_belongs_to_the_last_step_and_survives_a_restart_after_a_change(tmp_path):
    rate, mobility = fd.Constant(5.0), fd.Constant(1.0)
    stepper = BDFStepper(problem := filling(rate, mobility), 2, 0.05)
    mobility.assign(2)
    stepper.run(0.2)
    stepper.save(tmp_path / "run.h5")
    pressure, taken = readings = problem.wells.readings()
    assert pressure == pytest.approx(1) and 0.5 < taken < 2
    rate.assign(0)
    assert problem.wells.readings() == readings
    assert [problem.wells["well"].pressure, problem.wells["well"].rate] == pytest.approx(readings)
    BDFStepper(later := filling(5, 2), 2, 0.05).restore(tmp_path / "run.h5")
    assert later.wells.readings() == pytest.approx(readings)


@pytest.mark.parametrize(("rate", "compliance"), sweep(product([5, 1e6], [0, 0.01]), (1e6, 0)))
def test_error_control_holds_however_much_of_the_rate_gives_way(rate, compliance):
    BDFStepper(held := filling(None), 5, 0.01, rtol=1e-6).run(3)
    BDFStepper(limited := filling(rate, compliance=compliance), 3, 0.01, rtol=1e-3).run(3)
    assert abs(limited.pressure.dat.data_ro - held.pressure.dat.data_ro).max() < 3e-3


@pytest.mark.parametrize("factor", [lambda p: 1 + 0.1 * (p - 20), lambda p: fd.max_value(p - 19, 0)])
def test_a_law_shows_its_anisotropy_at_the_initial_pressure(factor):
    def rise(mobility):
        well = Well((0.4, 0.45), 1e-4, radius=1e-3, name="well")
        BDFStepper(problem := rigid(square(), [well], mobility, initial_pressure=20), 1, 1).run(1)
        return problem.wells["well"].pressure - 20

    tensor = fd.Constant(TILTED[:2, :2])
    assert rise(lambda state: factor(state.pressure) * tensor) == pytest.approx(rise(tensor), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tilted", [False, True])
def test_conservative_triangles_are_never_far_off_in_narrower_cells_without_refusing(tilted):
    mobility = TILTED[:2, :2] if tilted else None
    for place, width in product([(0, 0), (0.5, 0.5), (0.31, 0), (0.83, 0.12)], [20, 100]):
        well = Well(place, 1, radius=fd.Constant(1 / width), name="well")
        try:
            problem = rigid(aquifer("triangles"), [well], fd.Constant(mobility) if tilted else 1, flow=FLOWS[1])
        except ValueError as error:
            assert "too small" in str(error)
            continue
        BDFStepper(problem, 2, [0.5] * 5 + [0.5 * 1.3**k for k in range(18)]).run(150)
        assert problem.wells["well"].pressure == pytest.approx(theis(1 / width, 150, mobility), rel=0.02)


@pytest.mark.slow
def test_a_shut_well_is_hydrostatic_in_a_column_that_has_settled():
    well = Well([(0.4, 0.3, 1), (0.4, 0.3, 0)], 0, radius=1e-3, name="well")
    bcs = [Displacement((1, 2), 0, component=0), Displacement((3, 4), 0, component=1), Displacement(5, 0)]
    bcs += [Displacement(6, (0, 0, -0.3)), Pressure(6, 0)]
    network = Network(0.5, 1, 1, density=2)
    options = {"bcs": bcs, "wells": [well], "gravity": (0, 0, -1), "degree": (1, 1)}
    steady_state(problem := BiotProblem(fd.UnitCubeMesh(2, 2, 4), Solid.neo_hookean(20, 10), network, **options))
    assert problem.wells["well"].pressure == pytest.approx(-2 * 0.3)
    assert fd.norm(problem.darcy_flux()) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("density", [lambda z: 1 + z, lambda z: lambda state: 1 + 1e-9 * state.pressure])
def test_a_density_that_varies_along_a_bore_is_refused(density):
    mesh = fd.UnitCubeMesh(2, 2, 2)
    options = {"gravity": (0, 0, -1), "network": {"density": density(fd.SpatialCoordinate(mesh)[2])}}
    with pytest.raises(ValueError, match="varies along the well"):
        one([(0.4, 0.3, 0), (0.4, 0.3, 1)], mesh, options=options)


def test_they_leave_the_coupling_strength_as_it_is():
    def strength(*wells):
        problem = BiotProblem(square(), Solid(1, 1), Network(1, 1, 1), bcs=[Displacement(3, 0)], wells=wells)
        return analysis.coupling_strength(problem)

    assert strength(Well((0.4, 0.45), 1, pressure=1, radius=1e-3)) == pytest.approx(strength())


@pytest.mark.slow
def test_a_rate_beside_a_limit_is_a_load():
    def pressure(assigned):
        rate = fd.Constant(0.0)
        problem = tank(lambda t: rate + 1e-12 * t if assigned else t, 0.4)
        stepper = BDFStepper(problem, 2, 0.125)
        for step in range(1, 9):
            rate.assign(step / 8)
            stepper.run(step / 8)
        return problem.wells["well"].pressure, problem.wells["well"].rate

    with pytest.warns(UserWarning, match="assigned before every step"):
        assert pressure(True) == pytest.approx(pressure(False), rel=1e-5)


@pytest.mark.slow
def test_a_slug_test_follows_the_curve_of_cooper_bredehoeft_and_papadopulos():
    well = Well((0.2, 0.3), 0, radius=0.01, compliance=20, name="well")
    problem = rigid(aquifer(), [well], initial_pressure={"well": 2})
    for t in BDFStepper(problem, 3, 0.01, rtol=1e-3).sample([10, 30]):
        exact = inverse_laplace(lambda s: 40 / (20 * s + 1 / impedance(s, 0.01)), t)
        assert problem.wells["well"].pressure == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("flow", sweep(FLOWS, FLOWS[0]))
def test_a_gas_well_gives_thiems_rate_in_the_square_of_the_pressure(flow):
    def rate(mobility, held, rim):
        well = Well((0.4, 0.45), pressure=held, radius=1e-3, name="well")
        problem = rigid(square(8), [well], mobility, bcs=[Pressure(4, rim)], flow=flow, initial_pressure=rim)
        assert problem.wells["well"].pressure == pytest.approx(held)
        steady_state(problem)
        return problem.wells["well"].rate

    assert rate(lambda state: state.pressure, 1, 10) == pytest.approx(rate(1, 1 / 2, 100 / 2), rel=0.03)


def in_open_rock(points, radius, pieces=20):
    """The pressure for a unit rate, by boundary elements along the line."""
    corners = np.vstack([*(np.linspace(a, b, pieces, endpoint=False) for a, b in pairwise(points)), points[-1]])
    lengths = np.linalg.norm(steps := np.diff(corners, axis=0), axis=1)
    offsets = (corners[:-1] + steps / 2)[:, None] - corners[:-1]
    z = (offsets * steps).sum(axis=2) / lengths
    r = np.sqrt(abs((offsets**2).sum(axis=2) - z**2) + radius**2)
    influence = (np.arcsinh(z / r) - np.arcsinh((z - lengths) / r)) / (4 * np.pi * lengths)
    return 1 / np.linalg.solve(influence, np.ones(len(lengths))).sum()


SCREENS = {
    "short": [(0.3, 0.4, 0.2), (0.3, 0.4, 0.4)],
    "one cell": [(0.3, 0.4, 0), (0.3, 0.4, 1)],
    "slanted": [(-1.5, -0.8, -1.7), (1.4, 0.9, 1.8)],
    "bent": [(0.3, 0.4, 2), (0.3, 0.4, 0.2), (2, 0.4, 0.2)],
}


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("layering", [1, 25])
def test_a_screen_that_ends_in_open_rock(flow, layering):
    half = np.array([1, 2, 3.2, 5, 8, 14, 30, 100, 1000])
    mesh = fd.TensorBoxMesh(lines := [*-half[::-1], 0, *half], lines, np.array(lines) / layering**0.5)
    for name, points in SCREENS.items() if layering == 1 else list(SCREENS.items())[:2]:
        well = Well(np.array(points) / [1, 1, layering**0.5], 1, radius=fd.Constant(2e-3), name="well")
        mobility = fd.Constant(np.diag([1, 1, 1 / layering]))
        steady_state(problem := rigid(mesh, [well], mobility, bcs=[Pressure("on_boundary", 0)], flow=flow))
        exact = layering**0.5 * in_open_rock(points, 2e-3)
        assert problem.wells["well"].pressure == pytest.approx(exact, rel=0.03), name


def wellfield(m=(1, 1, 1, 1, 1, 1), flow="continuous", **options):
    """A deforming body with two networks, and a well of each kind."""
    t = fd.Constant(0.0)
    wave = fd.sin(2 * np.pi * t)
    brought = {"concentration": 1} if "solutes" in options else {}
    wells = [
        Well(
            (0.3, 0.4),
            m[0] * (1 + wave),
            "a",
            radius=1e-3 * m[1],
            skin=m[2],
            compliance=0.1 * m[3],
            name="rate",
            **brought,
        ),
        Well((0.8, 0.6), network="a", pressure=-m[4] * (1 + wave), radius=1e-3, name="held", **brought),
        Well(
            (0.6, 0.2),
            0.6 + 0.5 * wave,
            "b",
            pressure=2 * m[4],
            radius=1e-3,
            compliance=0.05 * m[3],
            name="limited",
        ),
        Well((0.2, 0.9), -0.1 * m[0], "b", name="plain"),
    ]
    networks = {
        "a": Network(0.5, 0.3, m[5], porosity=1),
        "b": Network(0.3, 0.1, [[0.5, 0.1], [0.1, 0.3]], porosity=1),
    }
    bcs = [Displacement(3, 0), Pressure(4, 0, "b")]
    options |= {"exchange": {("a", "b"): 0.5}, "time": t, "flow": flow}
    return BiotProblem(square(), Solid(20, 10), networks, wells=wells, bcs=bcs, **options)


@pytest.mark.parametrize("flow", sweep(FLOWS, FLOWS[0]))
def test_the_tables_know_the_wells(flow):
    recorder = Recorder(problem := wellfield(flow=flow))
    for _ in (stepper := BDFStepper(problem, 2, 0.05)).steps(0.25):
        recorder.record()
    last, balance = recorder.table.iloc[-1], fluid_balance(stepper)
    assert list(balance.index) == ["a", "b", "rate", "held", "limited"]
    assert balance.defect.abs().max() < 1e-4 and balance.exchange.sum() == pytest.approx(0, abs=1e-12)
    assert last[["rate@rate", "pressure@held", "pressure@limited", "rate@plain"]].tolist() == pytest.approx(
        [2, -2, 2, -0.1]
    )
    for name, gauge in problem.wells.items():
        assert gauge.rate == pytest.approx(last[f"rate@{name}"])
    assert balance.source["limited"] == pytest.approx(last["rate@limited"]) and 0 < last["rate@limited"] < 1.1


@pytest.mark.parametrize("flow", sweep(FLOWS, FLOWS[0]))
def test_a_restored_run_goes_on_as_the_unbroken_one(tmp_path, flow):
    (unbroken := BDFStepper(wellfield(flow=flow), 3, 0.05)).run(0.3)
    unbroken.save(tmp_path / "run.h5")
    unbroken.run(0.6)
    (restored := BDFStepper(wellfield(flow=flow), 3, 0.05)).restore(tmp_path / "run.h5")
    restored.run(0.6)
    assert distance(values(restored.problem), values(unbroken.problem)) < 1e-9
    with pytest.raises(CheckpointError, match="wells"):
        BDFStepper(wellfield((1, 1, 2, 1, 1, 1), flow), 3, 0.05).restore(tmp_path / "run.h5")


@pytest.mark.parametrize(
    ("flow", "study"), sweep(product(FLOWS, ["steps", "steady", "periodic"]), (FLOWS[0], "steps"))
)
def test_gradients_by_all_their_values(flow, study):
    def script():
        problem = wellfield(controls, flow, initial_pressure=0.2 * controls[4])
        stepper = BDFStepper(problem, 2, 0.125)
        if study == "periodic":
            periodic_state(stepper, 1)
        steady_state(problem) if study == "steady" else stepper.run(0.25)
        wells = problem.wells
        return wells["rate"].pressure ** 2 + wells["held"].rate + wells["limited"].rate ** 2 + wells["plain"].rate

    controls = [*(number(1.0) for _ in range(5)), field(1.0, 0)]
    check_gradient(script, controls, replayed=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize(
    "options",
    [{}, {"biot_block_solver": "multigrid"}, {"biot_splitting": "undrained"}, {"snes_type": "picard"}],
    ids=str,
)
def test_the_solvers_agree(flow, options):
    def pressures(options):
        BDFStepper(problem := wellfield(flow=flow), 2, 0.1, solver_parameters=options).run(1)
        return [*values(problem), np.array(problem.wells.readings())]

    assert distance(pressures(options), pressures(presets.COUPLED)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_they_bring_and_take_solutes_and_heat(flow):
    heat = Heat(0.1, 1, fluid_capacity=1, initial=20)
    problem = wellfield(flow=flow, solutes={"dye": Solute(0.1, initial=1, networks="a")}, heat=heat)
    (stepper := BDFStepper(problem, 2, 0.05)).run(0.2)
    assert abs(solute_balance(stepper).defect).max() < 1e-4
    assert abs(problem.temperature.dat.data_ro - 20).max() < 1e-6


def one(point=(0.4, 0.4), mesh=None, more=(), options=None, **keywords):
    well = Well(point, **{"rate": 1, "radius": 1e-3, "name": "w"} | keywords)
    return rigid(mesh or square(), [well, *more], **options or {})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Well((0, 0)), "needs a rate, a pressure, or both"),
        (lambda: Well((0, 0), pressure=1), "pressure of a Well needs a radius"),
        (lambda: Well((0, 0), 1, skin=2), "skin of a Well needs a radius"),
        (lambda: Well((0, 0), 1, radius=0), "radius of a Well must be"),
        (lambda: Well((0, 0), pressure=1, radius=1, compliance=1), "compliance would have no effect"),
        (lambda: one(radius=0.2), "cells at the Well 'w' are too small.* times as wide"),
        (lambda: one(skin=-6), "too small for its radius and skin"),
        (lambda: one((2, 2)), "the Well 'w' at .* lies outside"),
        (lambda: one((0.01, 0.4)), "within a tenth of a cell of its boundary"),
        (lambda: one([(0.2, 0.2), (0.6, 0.6)]), "needs a point in 2D"),
        (lambda: one((0.5, 0.5, 0.5), fd.UnitCubeMesh(1, 1, 1)), "a line through several points in 3D"),
        (lambda: one(more=[Well((0.41, 0.41), 1, radius=1e-3)]), "share the cell at"),
        (lambda: one(more=[Well((0.8, 0.8), 1, name="w")]), "two Wells are named 'w'"),
        (lambda: one((0.4, 0), options={"bcs": [Pressure(3, 0)]}), "lies on a boundary whose pressure is given"),
        (lambda: one(options={"initial_pressure": {"x": 1}}), r"given for 'x', which is none of \['w', 'pressure'"),
        (lambda: one(name="pressure"), "has the name of a network"),
        (lambda: one((number(0.4), 0.4)), "must be plain numbers"),
        (lambda: one([(0.4, 0.4, 0), (0.4, 0.4, 1)], fd.ExtrudedMesh(square(), 1)), "or an extruded mesh"),
        (lambda: one(options={"axisymmetric": True}), "cannot be combined with axisymmetric"),
        (lambda: one(options={"mobility": 0}), "touches no rock with a mobility"),
        (lambda: one(radius=None).wells["w"].pressure, "would depend on the mesh"),
        (lambda: one().wells["x"], "unknown well 'x'"),
        (lambda: BDFStepper(one(options={"storage": 0}), 1, 1), "undetermined up to a constant"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError, AttributeError, KeyError), match=message):
        make()


def test_a_skin_that_is_assigned_is_checked_too():
    (stepper := BDFStepper(one(skin=(skin := fd.Constant(0.0))), 1, 1)).run(1)
    skin.assign(-6)
    with pytest.raises(ValueError, match="cells at the Well 'w' are too small"):
        stepper.run(2)


@pytest.mark.slow
def test_cells_as_wide_as_the_error_asks_will_do():
    with pytest.raises(ValueError, match="too small") as caught:
        one(skin=-6)
    factor = 1.02 * float(re.search(r"more than (\S+) times", str(caught.value))[1])
    assert "w" in one(skin=-6, radius=1e-3 / factor).wells


@pytest.mark.slow
def test_what_a_radius_cannot_follow_is_refused():
    (stepper := BDFStepper(one(mesh=(mesh := fd.UnitSquareMesh(4, 4))), 1, 1)).run(1)
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(ValueError, match="cannot follow a mesh that is moved"):
        stepper.run(2)
    dyed = {"solutes": {"dye": Solute(1)}, "network": {"porosity": 1}}
    with pytest.raises(ValueError, match="a radius in 3D"):
        one([(0.4, 0.3, 0), (0.4, 0.3, 1)], fd.UnitCubeMesh(2, 2, 2), options=dyed)
    with pytest.raises(ValueError, match="on an edge between cells"):
        one((0.5, 0.4), options=dyed | {"flow": "conservative"})
    with taping(), pytest.warns(UserWarning, match="stays that of the present anisotropy"):
        one(options={"mobility": fd.as_matrix([[number(2.0), 0], [0, 1]])})
