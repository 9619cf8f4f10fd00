"""flow="conservative": its balance, its flux and its overshoot, and each feature with it."""

import firedrake as fd
import numpy as np
import pytest
from scipy.special import exp1

import biotfd
from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    Flux,
    Network,
    Pressure,
    Recorder,
    Robin,
    Solid,
    TimeSeries,
    Traction,
    Well,
    fluid_balance,
    presets,
    steady_state,
)
from biotfd.reference import Manufactured
from support import (
    column,
    distance,
    finished,
    footing,
    layers,
    mean,
    read_series,
    site,
    slope,
    solved,
    square,
    tank,
    values,
)

HELD = Displacement("on_boundary", 0)
TENSOR = np.array([[2, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1.5]])
SHAPES = {"triangles": (2, False), "quadrilaterals": (2, True), "tetrahedra": (3, False), "hexahedra": (3, True)}
EACH_SHAPE = pytest.mark.parametrize("shape", SHAPES)

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in scalar negative")


def box(shape, across, up):
    dim, tensor = SHAPES[shape]
    if dim == 2:
        return fd.UnitSquareMesh(across, up, quadrilateral=tensor)
    return fd.UnitCubeMesh(across, across, up, hexahedral=tensor)


def distorted(mesh):
    """Inside, and so that the faces stay flat."""
    x = mesh.coordinates.dat.data
    x[:, 0] += 0.6 * x[:, 0] * (1 - x[:, 0]) * (x[:, 1] - 0.3)
    return mesh


def sealed_column(mesh, contrast=1e-8, flow="conservative", alpha=1.0):
    """Loaded and drained on top, with a seal in the middle. It starts from the undrained pressure 1."""
    dim = mesh.geometric_dimension
    inside = abs(fd.SpatialCoordinate(mesh)[dim - 1] - 0.5) < 0.25
    mobility = fd.conditional(inside, fd.Constant(contrast), 1) * fd.Constant(TENSOR[:dim, :dim])
    bcs = [Displacement((2 * i + 1, 2 * i + 2), 0, component=i) for i in range(dim - 1)]
    bcs += [Displacement(2 * dim - 1, 0), Pressure(2 * dim, 0), Traction(2 * dim, [0] * (dim - 1) + [-1])]
    return BiotProblem(mesh, Solid(1, 1), Network(alpha, 0.1, mobility), bcs=bcs, initial_pressure=1, flow=flow)


def leaving(flux, test, weight=1):
    out = weight * fd.dot(flux, fd.FacetNormal(test.function_space().mesh())) * test
    return fd.assemble(out * fd.ds(degree=3) + 2 * fd.avg(out) * fd.dS(degree=3)).dat.data_ro


def jump(flux, mesh):
    return fd.assemble(fd.jump(flux, fd.FacetNormal(mesh)) ** 2 * fd.dS(degree=3)) ** 0.5


@EACH_SHAPE
def test_each_cell_balances_and_the_normal_flux_is_continuous(shape):
    problem = sealed_column(distorted(box(shape, 2, 4)))
    flux, test = problem.darcy_flux(), fd.TestFunction(problem.pressure.function_space().collapse())
    content = (fd.div(problem.displacement) + 0.1 * problem.pressure) * test * fd.dx
    for options, within in (({}, 1e-3), (presets.COUPLED, 1e-10)):
        problem.set_state(p=1)
        stepper = BDFStepper(problem, 1, 0.01, solver_parameters=options)
        before, after = (stepper.advance() and fd.assemble(content).dat.data_ro.copy() for _ in range(2))
        out = leaving(flux, test)
        assert abs((after - before) / 0.01 + out).max() < within * abs(out).max()
        assert jump(flux, problem.mesh) < 1e-11
        assert stepper.outflow("on_boundary") == pytest.approx(out.sum(), rel=within)


def overshoot(problem):
    """Over all times, from the first response of the rock until the seal has drained."""
    stepper = BDFStepper(problem, 1, list(1e-6 * 2.0 ** np.arange(46)))
    extremes = [(problem.pressure.dat.data_ro.min(), problem.pressure.dat.data_ro.max()) for _ in stepper.steps()]
    return max(-np.min(extremes), np.max(extremes) - 1)


@EACH_SHAPE
def test_the_pressure_under_a_seal_overshoots_by_less_than_a_hundredth(shape):
    # With alpha = 0 the exact pressure lies between 0 and 1.
    assert overshoot(sealed_column(box(shape, 4, 12), alpha=0.0)) < 0.01


def test_continuous_elements_overshoot_there():
    assert overshoot(sealed_column(box("triangles", 4, 12), alpha=0.0, flow="continuous")) > 0.2


@EACH_SHAPE
def test_a_linear_pressure_is_exact(shape):
    mesh = distorted(box(shape, 3, 2))
    dim, x = mesh.geometric_dimension, fd.SpatialCoordinate(mesh)
    rise, tensor, down = np.array([1.0, -2, 3])[:dim], TENSOR[:dim, :dim], np.array([0.5, 0, -1])[:dim]
    p, w, n = fd.dot(fd.Constant(rise), x), fd.Constant(-tensor @ (rise - 2 * down)), fd.FacetNormal(mesh)
    bcs = [HELD, Pressure(range(3, 2 * dim + 1), p), Flux(1, fd.dot(w, n)), Robin(2, 3, p - w[0] / 3)]
    problem = BiotProblem(
        mesh, Solid(1, 1), Network(0, 1, tensor, density=2), bcs=bcs, gravity=down, flow="conservative"
    )
    steady_state(problem)
    assert problem.pressure.dat.data_ro == pytest.approx(
        problem.pressure.copy(True).interpolate(p).dat.data_ro, abs=1e-9
    )
    assert (
        fd.norm(problem.darcy_flux() - w) < 1e-9 or shape == "hexahedra"
    )  # where the flux space holds no constants
    assert problem.boundary_flux(3) == pytest.approx(-w.values()[1])


@pytest.mark.parametrize("shape", ["triangles", "quadrilaterals"])
def test_it_converges_in_space_with_two_networks(shape):
    errors, sizes = [], [1 / 8, 1 / 16]
    for size in sizes:
        mesh, t = distorted(box(shape, round(1 / size), round(1 / size))), fd.Constant(0.0)
        x, y = fd.SpatialCoordinate(mesh)
        networks = {
            "a": Network(0.6, 0.1, TENSOR[:2, :2]),
            "b": Network(0.3, 0, lambda state: 1 + state.pressures["a"] ** 2),
        }
        p = {"a": t * fd.sin(2 * x + y), "b": t * fd.cos(x - 3 * y)}
        exact = Manufactured(
            mesh, Solid(1, 1), networks, t * fd.as_vector([x * y, x * x]), p, time=t, exchange={("a", "b"): 2}
        )
        problem = finished(exact.problem(flow="conservative"), 1, order=1, dt=0.5)
        at_nodes = problem.pressures["b"].copy(True).interpolate(exact.pressures["b"])
        flux = problem.darcy_flux("b") + (1 + p["a"] ** 2) * fd.grad(p["b"])
        errors.append([*exact.errors(problem), fd.norm(flux), fd.errornorm(at_nodes, problem.pressures["b"])])
    rates = [slope(sizes, each) for each in np.transpose(errors)]
    assert min(rates) > 0.9 and rates[-1] > 1.8


def test_flat_triangles_fill_at_the_right_pace():
    def error(cells):
        mesh = fd.UnitSquareMesh(1, cells)
        start = fd.cos(np.pi * fd.SpatialCoordinate(mesh)[1] / 2)
        problem = tank(mesh=mesh, pressure=start, bcs=[HELD, Pressure(4, 0)], flow="conservative")
        return mean(finished(problem, 0.8, order=3, dt=0.025)) / (2 / np.pi * np.exp(-(np.pi**2) / 5)) - 1

    assert 0 < error(128) < min(error(32) / 10, 0.002)


@pytest.mark.parametrize("order", [2, 5])
def test_the_order_in_time_is_kept(order):
    def run(steps):
        problem = footing(flow="conservative", load=lambda t: fd.sin(t) ** 8)
        return solved(problem, order, 1 / steps)

    reference = run(256)
    assert slope([2, 1], [distance(run(steps), reference) for steps in (32, 64)]) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_a_column_consolidates_as_terzaghis(formulation):
    problem = column(layers(64), flow="conservative", formulation=formulation)
    finished(problem, 0.1, order=3, dt=1e-4, rtol=1e-4)
    modes = np.pi * (np.arange(50) + 0.5)
    assert mean(problem) == pytest.approx(
        np.sum(2 / modes**2 * np.exp(-(modes**2) * 0.1 / (0.1 + 1 / 3))) / 1.3, rel=5e-4
    )


@pytest.mark.parametrize("shape", ["triangles", "quadrilaterals"])
def test_a_well_along_the_axis_gives_theis_drawdown(shape):
    mesh = box(shape, 96, 8)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data ** [2, 1] * [12, 0.25]
    wells = [Well([(0, 0), (0, 0.25)], -np.pi)]
    problem = BiotProblem(
        mesh, Solid(1, 1), Network(0, 1, 1), bcs=[HELD], wells=wells, axisymmetric=True, flow="conservative"
    )
    finished(problem, 1, order=3, dt=0.02)
    radii = problem.pressure.copy(True).interpolate(fd.SpatialCoordinate(mesh)[0]).dat.data_ro
    near = (radii > 0.3) & (radii < 1)
    assert problem.pressure.dat.data_ro[near] == pytest.approx(-exp1(radii[near] ** 2 / 4), rel=0.01)
    weight, test = (
        2 * np.pi * fd.SpatialCoordinate(mesh)[0],
        fd.TestFunction(problem.pressure.function_space().collapse()),
    )
    assert fd.assemble(weight * problem.pressure * fd.dx) == pytest.approx(-np.pi)
    assert leaving(problem.darcy_flux(), test, weight).sum() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("shape", ["triangles", "quadrilaterals"])
def test_water_at_rest_stays_at_rest_in_a_cone(shape):
    mesh = box(shape, 4, 4)
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data[:, 1]
    p = 1e6 + 1e4 * (1 - fd.SpatialCoordinate(mesh)[1])
    options = {"gravity": (0, -10), "initial_pressure": p, "axisymmetric": True, "initial_stress": "equilibrium"}
    network = Network(1, 1e-9, 1e-6, density=1000)
    problem = BiotProblem(
        mesh,
        Solid(1e8, 1e8),
        network,
        bcs=[Displacement(3, 0), Pressure((2, 4), p)],
        flow="conservative",
        **options,
    )
    flux = problem.darcy_flux()
    assert fd.norm(flux) < 1e-12
    finished(problem, 3, order=2, dt=1)
    assert fd.norm(flux) < 1e-12 and fd.norm(problem.displacement) < 1e-13


def test_a_well_on_a_vertex_feeds_the_wet_cells_around_it_alike():
    wells = [Well((0.0, 0.5), 1), Well((0.5, 0.25), 2)]
    problem = BiotProblem(
        layers(4), Solid(1, 1), Network(0, 1, 0, regions=1), bcs=[HELD], wells=wells, flow="conservative"
    )
    assert sorted(finished(problem, 1, order=1, dt=1).pressure.dat.data_ro) == pytest.approx([0, 0, 4, 8])
    with pytest.raises(ValueError, match="reaches outside"):
        wells = [Well([(0.5, 0.1), (0.5, 0.6)], 1)]
        BiotProblem(
            layers(4), Solid(1, 1), Network(0, 1, 0, regions=1), bcs=[HELD], wells=wells, flow="conservative"
        )


def test_a_pressure_at_a_point_sets_the_level():
    bcs = [HELD, Flux(1, -1), Flux(2, 1), Pressure((0.0, 0.5), 3)]
    problem = tank(storage=0, bcs=bcs, mesh=layers(4), flow="conservative")
    stepper = BDFStepper(problem, 1, 1)
    stepper.advance()
    assert mean(problem) == pytest.approx(2.5) and stepper.outflow((0.0, 0.5)) == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="undetermined up to a constant"):
        BDFStepper(tank(storage=0, bcs=bcs[:3], mesh=layers(4), flow="conservative"), 1, 1)


@pytest.mark.parametrize("conductance", [4, np.inf])
def test_a_compartment_drains_through_its_wall(conductance):
    bcs = [HELD, Compartment(1, 0.1, inflow=2, conductance=conductance), Pressure(2, 0)]
    problem = tank(bcs=bcs, flow="conservative")
    steady_state(problem)
    assert float(problem.compartments["compartment"]) == pytest.approx(2 + 2 / conductance)
    assert problem.boundary_flux(1) == pytest.approx(-2)


def test_features_combined_agree_with_continuous_flow_and_balance():
    mesh = fd.RectangleMesh(48, 24, 2, 1, originX=1, quadrilateral=True)
    steppers = [BDFStepper(site(mesh, flow=flow), 3, 0.05) for flow in ("continuous", "conservative")]
    for stepper in steppers:
        stepper.run(0.6)
    continuous, conservative = (fluid_balance(stepper).to_numpy() for stepper in steppers)
    assert conservative == pytest.approx(continuous, abs=0.01 * abs(continuous).max())
    assert abs(conservative[:, -1]).max() < 1e-5
    problem = steppers[1].problem
    dry = fd.conditional(fd.SpatialCoordinate(problem.mesh)[1] > 0.5, 1, 0)
    assert fd.norm(dry * problem.pressure) == 0 == fd.norm(dry * problem.darcy_flux())
    assert jump(problem.darcy_flux(), problem.mesh) < 1e-10


def test_the_flux_follows_samples_jumps_and_a_moved_mesh():
    mesh, t = fd.UnitSquareMesh(2, 2), fd.Constant(0.0)
    bcs = [HELD, Flux(1, TimeSeries(t, [0, 1, 9], [-1, -3, -3], kind="step")), Pressure(2, 0)]
    problem = tank(storage=0, mesh=mesh, bcs=bcs, time=t, flow="conservative")
    through, stepper = problem.darcy_flux()[0] * fd.ds(2), BDFStepper(problem, 2, 0.25)
    assert [fd.assemble(through) for _ in stepper.sample([0.6, 1, 1.6])] == pytest.approx([1, 1, 3])
    mesh.coordinates.dat.data[:] *= 2
    stepper.run(3)
    assert fd.assemble(through) == pytest.approx(6) and mean(problem) == pytest.approx(4 * 3)


def test_a_singular_mobility_lets_fluid_move_one_way_only():
    y = fd.SpatialCoordinate(layers())[1]
    network = Network(0, 1, [[1, 0], [0, 0]])
    problem = BiotProblem(layers(), Solid(1, 1), network, bcs=[HELD, Pressure(1, y)], flow="conservative")
    finished(problem, 100, order=1, dt=10)
    assert sorted(problem.pressure.dat.data_ro) == pytest.approx((np.arange(8) + 0.5) / 8)


def test_multigrid_needs_about_as_many_iterations_on_a_finer_mesh():
    counts = []
    for cells in (16, 64):
        options = {"biot_block_solver": "multigrid", "fieldsplit_mechanics_pc_type": "cholesky"}
        step = BDFStepper(sealed_column(box("triangles", cells, cells)), 1, 1, solver_parameters=options).advance()
        counts.append(step.flow_iterations / step.sweeps)
    assert counts[1] < min(1.6 * counts[0], 8)


@pytest.mark.parametrize(
    "options",
    [presets.ACCELERATED, {"biot_tol": 1e-7}, {"biot_splitting": "undrained"}, {"biot_stabilization": 0.3}],
    ids=str,
)
def test_each_splitting_gives_the_coupled_answer(options):
    assert distance(*(solved(footing(flow="conservative"), **each) for each in (options, presets.COUPLED))) < 1e-4


def test_the_coupling_strength_keeps_its_bound():
    assert 0.4 < biotfd.analysis.coupling_strength(footing(flow="conservative")) <= 0.8**2 / 0.5 / 2


def test_a_state_passes_from_one_problem_to_another():
    first, second = finished(footing(flow="conservative"), 0.5, order=2, dt=0.125), footing(flow="conservative")
    second.time.assign(0.5)
    second.set_state(first.u, first.p)
    assert second.boundary_flux(4) == pytest.approx(first.boundary_flux(4))


def test_it_is_written_probed_and_drawn(tmp_path):
    problem = tank(bcs=[HELD, Pressure(1, 1), Pressure(2, 0)], mesh=square(), flow="conservative")
    extra = {"flux": problem.darcy_flux()}
    writer = biotfd.ParaViewWriter(problem, tmp_path / "run.pvd", extra=extra)
    recorder = Recorder(problem, probes={"a": (1 / 12, 1 / 12)}, extra=extra)
    steady_state(problem)
    writer.write()
    recorder.record()
    assert list(problem.fields) == ["displacement", "pressure"]
    assert recorder.table[["pressure@a", "flux_x@a"]].iloc[0].tolist() == pytest.approx([11 / 12, 1])
    assert read_series(tmp_path / "run.pvd")[0]["flux"][:, 0] == pytest.approx(1)
    drawn = biotfd.plot_field(problem.pressure, path=tmp_path / "p.png").collections[0]
    assert (drawn.zmin, drawn.zmax) == pytest.approx((1 / 12, 11 / 12))
    assert len(values(problem)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow": "mixed"}, "unknown flow"),
        ({"degree": (3, 2)}, "of lowest order"),
        ({"pressure_stabilization": True}, "needs none"),
        ({"mesh": fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2)}, "extruded"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tank(bcs=[HELD], **{"flow": "conservative"} | options)
