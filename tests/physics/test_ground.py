"""Plates, reactions, bodies of revolution, dry rock, initial stress and floating bodies."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from scipy.special import exp1

import study
from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    ElasticSupport,
    Flux,
    Network,
    ParaViewWriter,
    Pressure,
    Recorder,
    RigidPlate,
    Robin,
    Solid,
    Traction,
    Well,
    fluid_balance,
    presets,
    steady_state,
)
from biotfd.reference import Mandel, Terzaghi
from support import column, distance, finished, layers, site, slope, square, sweep, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FORMULATIONS = pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
ROLLERS = [Displacement((1, 2), 0, component=0), Displacement(3, 0)]


def at(problem, point):
    recorder = Recorder(problem, probes={"": point})
    recorder.record()
    return recorder.table.iloc[0].rename(lambda name: name.rstrip("@"))


def mandel(**options):
    slab, mesh = Mandel(), fd.RectangleMesh(32, 2, 1, 0.1)
    bcs = [Displacement(1, 0, component=0), Displacement(3, 0, component=1), RigidPlate(4, -1, 1), Pressure(2, 0)]
    return BiotProblem(
        mesh, Solid(slab.lmbda, slab.mu), Network(slab.alpha, slab.storage, slab.mobility), bcs=bcs, **options
    )


@FORMULATIONS
@pytest.mark.parametrize(
    "options", [{}, {"biot_splitting": "undrained"}, {"biot_block_solver": "multigrid"}], ids=str
)
def test_a_rigid_plate_gives_mandels_displacements(formulation, options):
    published, problem = study.published("mandel_plate").query("t >= 1e-3"), mandel(formulation=formulation)
    stepper = BDFStepper(problem, 5, 1e-4, rtol=1e-3, solver_parameters=options)
    top = fd.DirichletBC(problem.displacement.function_space(), 0, 4).nodes
    for _, expected in zip(stepper.sample(published.t), published.plate_displacement, strict=True):
        assert problem.displacement.dat.data_ro[top, 1] == pytest.approx(expected, rel=2e-3)
    assert [*problem.reaction(4), *problem.reaction(3)] == pytest.approx([0, -1, 0, 1], abs=1e-4)


@pytest.mark.parametrize("axisymmetric", [False, True])
def test_reactions_balance_the_loads_and_share_a_corner_rightly(axisymmetric):
    problem, area = column(load=2, body_force=(0, -3), axisymmetric=axisymmetric), np.pi if axisymmetric else 1
    steady_state(problem)
    assert problem.reaction(3) == pytest.approx([0, 5 * area], abs=1e-9)
    assert problem.reaction(2) == pytest.approx([0 if axisymmetric else -3.5 / 3, 0], abs=1e-9)
    assert problem.reaction("on_boundary") == pytest.approx([0, 5 * area], abs=1e-9)


def test_pins_and_springs_bear_a_beam_by_the_lever_rule():
    bcs = [
        Displacement((0.0, 0.0), 0),
        Displacement((1.0, 0.0), 0, component=1),
        Traction(4, (0, -6 * square().coordinates[0])),
    ]
    problem = BiotProblem(square(), Solid(1, 1), Network(1, 1, 1), bcs=bcs, initial_displacement="equilibrium")
    assert [*problem.reaction((0.0, 0.0)), *problem.reaction((1.0, 0.0))] == pytest.approx([0, 1, 0, 2], abs=1e-10)
    sprung = BiotProblem(
        square(), Solid(1, 1), Network(1, 1, 1), bcs=[ElasticSupport(3, 2), bcs[2]], initial_stress="equilibrium"
    )
    assert sprung.reaction(3) == pytest.approx([0, 3], abs=1e-10)


def test_the_outflow_is_terzaghis_at_any_time_shown():
    exact, problem = Terzaghi(), Terzaghi().problem(64)
    stepper, width = BDFStepper(problem, 4, 0.05), fd.assemble(1 * problem.ds(4))
    for t in stepper.sample([0.52, 1.03, 2]):
        rate = (exact.settlement(t + 1e-5) - exact.settlement(t - 1e-5)) / 2e-5
        content = exact.alpha + exact.storage * (exact.lmbda + 2 * exact.mu) / exact.alpha
        assert stepper.outflow(4) == pytest.approx(width * content * rate, rel=1e-3)


def test_outflows_share_a_corner_rightly():
    x, y = fd.SpatialCoordinate(square())
    bcs = [Displacement(3, 0), Pressure((1, 3), x + 2 * y), Flux(2, -1), Robin(4, 2, x + 3)]
    problem = BiotProblem(square(), Solid(1, 1), Network(1, 1, 1), bcs=bcs)
    steady_state(problem)
    stepper = BDFStepper(problem, 1, 1.0)
    assert [stepper.outflow(where) for where in (1, 2, 3, 4, "on_boundary")] == pytest.approx(
        [1, -1, 2, -2, 0], abs=1e-9
    )


@pytest.mark.parametrize(
    ("case", "dim", "within"),
    [("plain", 2, 1e-4), ("axisymmetric", 2, 1e-4), ("softening_50", 2, 1e-4), ("plain", 3, 5e-3)],
)
def test_a_footing_agrees_with_opengeosys(case, dim, within):
    row = study.published("ogs_footing").set_index(["case", "dim"]).loc[case, dim]
    n = int(row.cells)
    mesh = fd.UnitSquareMesh(n, n, quadrilateral=True) if dim == 2 else fd.UnitCubeMesh(n, n, n, hexahedral=True)
    *across, _ = fd.SpatialCoordinate(mesh)
    load = fd.conditional(fd.max_value(across[0], across[-1]) < 0.5, -1e3, 0)
    bcs = [Displacement((2 * i + 1, 2 * i + 2), 0, component=i) for i in range(dim - 1)]
    bcs += [Displacement(2 * dim - 1, 0), Pressure(2 * dim, 0), Traction(2 * dim, [0] * (dim - 1) + [load])]
    mobility = (lambda state: 1e-7 * fd.exp(50 * fd.div(state.displacement))) if case == "softening_50" else 1e-7
    network = Network(0.9, 3.6e-6, mobility)
    problem = BiotProblem(mesh, Solid.from_young(3e4, 0.2), network, bcs=bcs, axisymmetric=case == "axisymmetric")
    finished(problem, 40, order=1, dt=4)
    assert at(problem, [0] * dim).pressure == pytest.approx(row.base_pressure, rel=within)
    assert -at(problem, [0] * (dim - 1) + [1]).iloc[dim] == pytest.approx(row.settlement, rel=within)


@pytest.mark.parametrize("stabilized", [False, True])
def test_a_well_along_the_axis_gives_theis_drawdown(stabilized):
    mesh = fd.RectangleMesh(96, 2, 1, 2)
    mesh.coordinates.dat.data[:, 0] = 12 * mesh.coordinates.dat.data[:, 0] ** 2
    options = {
        "wells": [Well([(0, 0), (0, 2)], -8 * np.pi)],
        "axisymmetric": True,
        "pressure_stabilization": stabilized,
    }
    problem = finished(
        BiotProblem(mesh, Solid(1, 1), Network(0, 1, 1), bcs=ROLLERS, **options), 1, order=3, dt=0.02
    )
    assert [at(problem, (r, 0.7)).pressure for r in (0.3, 1)] == pytest.approx(
        -exp1(np.array([0.3, 1]) ** 2 / 4), rel=5e-3
    )


@FORMULATIONS
def test_a_pressed_cylinder_has_its_stress_and_volume_even_on_the_axis(formulation):
    bcs = [Displacement(3, 0, component=1), Traction(2, (-2, 0)), Traction(4, (0, -5)), Pressure(4, 0)]
    problem = BiotProblem(
        square(), Solid.from_young(7, 0.2), Network(1, 1, 1), bcs=bcs, axisymmetric=True, formulation=formulation
    )
    steady_state(problem)
    recorder = Recorder(problem, probes={"axis": (0, 0.5)}, extra={"s": problem.stress()})
    recorder.record()
    assert recorder.table.filter(like="s_").to_numpy().reshape(3, 3) == pytest.approx(
        np.diag([-2, -5, -2]), abs=1e-9
    )
    assert problem.volume_change() == pytest.approx(-np.pi * 9 * 0.6 / 7)


def reservoir(network, **options):
    return BiotProblem(
        layers(16), Solid(1, 1), network, bcs=[*ROLLERS, Traction(4, (0, -1)), Pressure(3, 0)], **options
    )


@pytest.mark.parametrize(
    "options", [{}, {"biot_splitting": "undrained"}, {"biot_block_solver": "multigrid"}], ids=str
)
@pytest.mark.parametrize(
    "network",
    [Network(1, 0.1, {1: 1}, regions=1), Network({1: 1, 2: 0}, {1: 0.1, 2: 0}, {1: 1, 2: 0})],
    ids=["named", "zeros"],
)
def test_a_wet_layer_under_dry_rock_is_terzaghis_column(network, options):
    exact = Terzaghi(height=0.5, lmbda=1, mu=1, alpha=1, storage=0.1, mobility=1, load=1)
    problem, wet = (
        BDFStepper(each, 3, 0.002, solver_parameters=options)
        for each in (reservoir(network), reservoir(Network(1, 0.1, 1)))
    )
    for stepper in (problem, wet):
        stepper.run(0.05)
    assert at(problem.problem, (0.5, 0.5)).pressure == pytest.approx(exact.pressure([(0, 0)], 0.05)[0], rel=5e-3)
    assert -at(problem.problem, (0.5, 1)).displacement_y == pytest.approx(
        exact.settlement(0.05) + 0.5 / 3, rel=2e-3
    )
    assert at(problem.problem, (0.5, 0.6)).pressure == 0
    assert problem.log.sweeps.sum() <= 1.1 * wet.log.sweeps.sum()


def test_dry_rock_takes_no_source_flux_or_initial_pressure():
    networks = {"a": Network(0, 2, 1, source=1, regions=1), "b": Network(0, 1, 1, regions=2)}
    options = {"exchange": {("a", "b"): 5}, "initial_pressure": 3}
    problem = BiotProblem(layers(), Solid(1, 1), networks, bcs=[*ROLLERS, Flux((1, 2), -1, "a")], **options)
    finished(problem, 1, order=1, dt=0.5)
    assert [2 * fd.assemble(p * fd.dx(j)) for j, p in enumerate(problem.pressures.values(), 1)] == pytest.approx(
        [4.5, 3]
    )


@FORMULATIONS
@pytest.mark.parametrize("axisymmetric", sweep([False, True], True))
@pytest.mark.parametrize("kind", ["equilibrium", "tensor"])
def test_the_ground_rests_under_its_initial_stress_and_settles_under_more(formulation, axisymmetric, kind):
    depth, load = 1 - fd.SpatialCoordinate(layers())[1], fd.Constant(0.0)
    stress = -fd.diag(fd.as_vector([0.7, 1, 0.7][: 2 + axisymmetric])) * (25 * depth + 1)
    problem = BiotProblem(
        layers(),
        Solid(1, 1),
        Network({1: 1, 2: 0.6}, 0.1, 1, density=1),
        bcs=[*ROLLERS, Pressure(4, 0), Traction(4, (0, -1 - load))],
        gravity=(0, -10),
        body_force=(0, -25),
        initial_pressure=10 * depth,
        initial_stress=stress if kind == "tensor" else kind,
        formulation=formulation,
        axisymmetric=axisymmetric,
    )
    stepper = BDFStepper(problem, 2, 1.0)
    stepper.run(2)
    assert abs(problem.displacement.dat.data_ro).max() < 1e-11
    load.assign(3)
    stepper.run(30)
    assert at(problem, (0.5, 1)).displacement_y == pytest.approx(-1)
    assert problem.reaction(3)[1] == pytest.approx(29 * (np.pi if axisymmetric else 1))
    if formulation == "standard" or kind == "tensor":
        assert fd.norm(problem.stress()[1, 1] + 25 * depth + 4) < 0.05


@FORMULATIONS
@pytest.mark.parametrize("supports", [[], [Displacement(3, 0, component=1)]], ids=["free", "on a roller"])
@pytest.mark.parametrize(
    "options", [{}, presets.COUPLED, {"biot_splitting": "undrained"}, {"biot_block_solver": "multigrid"}], ids=str
)
def test_a_floating_body_shrinks_about_its_centre(formulation, supports, options):
    x = fd.SpatialCoordinate(square())
    bcs = [*supports, Traction("on_boundary", -fd.FacetNormal(square())), Pressure(4, 0)]
    problem = BiotProblem(
        square(),
        Solid(1, 1),
        Network(1, 0.1, 1),
        bcs=bcs,
        floating=True,
        formulation=formulation,
        initial_displacement=(1, 0),
    )
    finished(problem, 20, order=2, dt=1, solver_parameters=options)
    assert fd.errornorm(-(x - fd.as_vector([0.5, 0 if supports else 0.5])) / 4, problem.displacement) < 1e-7


def test_loads_that_stop_balancing_are_refused_with_their_force_and_torque():
    t = fd.Constant(0.0)
    bcs = [Traction(4, (fd.max_value(t - 1, 0), -1)), Traction(3, (0, 1))]
    stepper = BDFStepper(
        BiotProblem(square(), Solid(1, 1), Network(1, 1, 1), bcs=bcs, time=t, floating=True), 1, 1.0
    )
    with pytest.raises(ValueError, match=r"t = 2.*force is \(1, 0\).*torque about its centre \(-0.5\)"):
        stepper.run(3)
    assert stepper.t == 1


def test_an_auxetic_solid_widens_when_pulled():
    bcs = [Displacement(1, 0, component=0), Displacement(3, 0, component=1), Traction(4, (0, 1)), Pressure(4, 0)]
    problem = finished(
        BiotProblem(square(), Solid.from_young(2, -0.6), Network(1, 0, 1), bcs=bcs), 50, order=2, dt=1
    )
    assert at(problem, (1, 1)).iloc[1:3].tolist() == pytest.approx([0.6 * 0.4 / 2, 0.64 / 2])


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_probes_find_a_slanted_boundary_in_map_coordinates(quadrilateral):
    mesh, corner = fd.UnitSquareMesh(40, 40, quadrilateral=quadrilateral), np.array([512345.678, 6543210.987])
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ turn + corner
    problem, shares = column(mesh, initial_pressure=mesh.coordinates[0] - corner[0]), np.linspace(0, 1, 23)
    recorder = Recorder(problem, probes={str(share): corner + share * turn[0] for share in shares})
    recorder.record()
    assert recorder.table.filter(like="pressure").iloc[0].tolist() == pytest.approx(0.8 * shares, abs=1e-7)
    with pytest.raises(ValueError, match="outside"):
        Recorder(problem, probes={"": corner - 1e-3 * turn[1]})


@cache
def site_run(order, steps):
    return values(finished(site(), 0.5, order=order, dt=0.5 / steps))


@pytest.mark.parametrize("order", sweep(range(1, 6), 2, 5))
def test_all_features_together_keep_each_order(order):
    assert slope([2, 1], [distance(site_run(order, steps), site_run(5, 256)) for steps in (32, 64)]) > order - 0.3


def test_they_go_through_a_restart_file_and_error_control(tmp_path):
    unbroken, restarted = (BDFStepper(site(), 5, 0.01, rtol=1e-4) for _ in range(2))
    unbroken.run(0.3)
    unbroken.save(tmp_path / "run.h5")
    restarted.restore(tmp_path / "run.h5")
    for stepper in (unbroken, restarted):
        stepper.run(0.5)
        ParaViewWriter(stepper.problem, tmp_path / "run.pvd", extra={"stress": stepper.problem.stress()}).write()
    assert distance(values(restarted.problem), values(unbroken.problem)) < 1e-10
    assert distance(values(unbroken.problem), values(finished(site(), 0.5, order=5, dt=1 / 128))) < 3e-4
    assert fluid_balance(unbroken).defect.abs().max() < 1e-9


def test_a_block_that_may_slide_is_not_refused_for_a_load_across_that():
    def block(push):
        bcs = [Displacement(3, 0, component=1), Traction(4, (fd.Constant(push), -1))]
        return BDFStepper(BiotProblem(square(), Solid(1, 1), Network(1, 0.1, 1), bcs=bcs, floating=True), 1, 0.1)

    (stepper := block(0)).advance()
    assert stepper.problem.reaction(3) == pytest.approx([0, 1], abs=1e-6)
    with pytest.raises(ValueError, match="do not balance"):
        block(1e-8)
