"""Anisotropic solids, and tensors α."""

import firedrake as fd
import meshio
import numpy as np
import pytest

import biotfd
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, RigidPlate, Solid, Traction, presets
from biotfd.reference import Manufactured
from biotfd.reference.series import positive_roots
from solid_problems import confined, pressed, settlement
from support import distance, layers, slope, solved, square, sweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHALE = {"E": 20.6, "nu": 0.189, "E_axial": 17.3, "nu_axial": 0.246, "G_axial": 7.23}
PAIRS = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]


def about_y(E, nu, E_axial, nu_axial, G_axial):
    """The 6×6 stiffness, from the compliance that defines these constants."""
    compliance = np.diag([1 / E, 1 / E_axial, 1 / E, 1 / G_axial, 2 * (1 + nu) / E, 1 / G_axial])
    compliance[0, 2] = compliance[2, 0] = -nu / E
    compliance[1, [0, 2]] = compliance[[0, 2], 1] = -nu_axial / E_axial
    return np.linalg.inv(compliance)


def of_rank_4(stiffness):
    index = np.empty((3, 3), dtype=int)
    for k, (i, j) in enumerate(PAIRS):
        index[i, j] = index[j, i] = k
    return stiffness[index[:, :, None, None], index]


def triclinic():
    root = np.random.default_rng(1).uniform(-0.4, 0.4, (6, 6))
    return about_y(3, 0.2, 2, 0.3, 0.7) + root @ root.T


@pytest.mark.parametrize("flow", sweep(["continuous", "conservative"], "continuous"))
def test_mandels_problem_in_shale(flow):
    """Abousleiman, Cheng, Cui, Detournay and Roegiers (1996), Géotechnique 46, 187: for a unit width and load."""
    (M11, M13), (_, M33) = about_y(**SHALE)[:2, :2]
    a1, a3, M, k = 0.733, 0.6, 15.8, 0.1
    A2 = (a3 * M11 - a1 * M13) / M11
    A1 = (a1**2 * M33 - 2 * a1 * a3 * M13 + a3**2 * M11 + (M11 * M33 - M13**2) / M) / (A2 * M11)
    beta = positive_roots(lambda b: np.sin(b) - A1 / A2 * b * np.cos(b), 100)
    c = k * M * M11 / (M11 + a1**2 * M)

    mesh = fd.UnitSquareMesh(40, 1, quadrilateral=True)
    bcs = [Displacement(1, 0, component=0), Displacement(3, 0, component=1), RigidPlate(4, -1, 1), Pressure(2, 0)]
    network = Network([[a1, 0], [0, a3]], 1 / M, [[k, 0], [0, k / 5]])
    problem = BiotProblem(mesh, Solid.transversely_isotropic(**SHALE, axis=(0, 2)), network, bcs=bcs, flow=flow)
    x = fd.Function(problem.pressure.function_space()).interpolate(mesh.coordinates[0]).dat.data_ro
    for t in BDFStepper(problem, 3, 0.01, rtol=1e-4).sample([0.05, 0.2, 0.6]):
        weights = np.sin(beta) / (beta - np.sin(beta) * np.cos(beta)) * np.exp(-(beta**2) * c * t)
        exact = 2 / A1 * (np.cos(np.outer(x, beta)) - np.cos(beta)) @ weights
        assert abs(problem.pressure.dat.data_ro - exact).max() < 2e-3 * exact.max()


@pytest.mark.parametrize("dim", sweep([2, 3], 2))
def test_a_turned_problem_has_the_turned_solution(dim):
    def fields(turn):
        mesh = fd.UnitSquareMesh(4, 4) if dim == 2 else fd.UnitCubeMesh(2, 2, 2)
        R = turn[:dim, :dim]
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ R.T
        stiffness = np.einsum("ia,jb,kc,ld,abcd", *[turn] * 4, of_rank_4(triclinic()))
        alpha = turn @ [[0.9, 0.1, 0], [0.1, 0.5, 0.05], [0, 0.05, 0.7]] @ turn.T
        network = Network(fd.Constant(alpha), 0.1, fd.Constant(R @ np.diag([0.3, 0.1, 0.2][:dim]) @ R.T))
        bcs = [Displacement(3, 0), Traction(4, fd.Constant(R @ [0.3, -1, 0.2][:dim])), Pressure(4, 0)]
        problem = BiotProblem(mesh, Solid.anisotropic(fd.Constant(stiffness)), network, bcs=bcs)
        u, p = solved(problem, until=0.5, **presets.COUPLED)
        return u @ R, p

    c, s = np.cos(0.7), np.sin(0.7)
    turn = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    if dim == 3:
        turn = turn @ np.array([[1, 0, 0], [0, c, s], [0, -s, c]])
    assert distance(fields(turn), fields(np.eye(3))) < 1e-10


def test_an_axis_that_varies_gives_the_stiffness_about_it():
    mesh = square()
    x = fd.SpatialCoordinate(mesh)[0]
    angle = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(2 * x)
    stiffness = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=(6, 6)))
    for cell, (c, s) in enumerate(zip(np.cos(angle.dat.data_ro), np.sin(angle.dat.data_ro), strict=True)):
        turn = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
        turned = np.einsum("ia,jb,kc,ld,abcd", *[turn] * 4, of_rank_4(about_y(3, 0.2, 1, 0.3, 0.5)))
        stiffness.dat.data[cell] = [[turned[(*row, *column)] for column in PAIRS] for row in PAIRS]
    axis = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    axis.interpolate((1 + x) * fd.as_vector([-fd.sin(angle), fd.cos(angle)]))
    solids = Solid.transversely_isotropic(3, 0.2, 1, 0.3, 0.5, axis), Solid.anisotropic(stiffness)
    assert distance(*(solved(pressed(solid), until=0.5) for solid in solids)) < 1e-9


@pytest.mark.parametrize("order", sweep([1, 2, 3, 4, 5], 3))
def test_the_order_in_time_with_two_networks(order):
    mesh, t = square(), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([fd.sin(2 * t + 1) * (x * x + y), fd.exp(-t) * (x * y + y * y)])
    p = {"a": fd.cos(2 * t) * (1 + x - y), "b": fd.sin(t + 0.5) * (2 * y - x)}
    networks = {"a": Network([[0.6, 0.2], [0.2, 0.3]], 0.5, 0.2), "b": Network(0.3, 1.0, 0.05)}
    exact = Manufactured(mesh, Solid.anisotropic(triclinic()), networks, u, p, time=t)
    errors = []
    for dt in (steps := [1 / 32, 1 / 64]):
        t.assign(0)
        bcs = [Displacement((1, 3), u), Traction((2, 4), exact.traction)]
        problem = exact.problem(bcs=bcs + [Pressure("on_boundary", p[name], name) for name in p])
        errors.append(max(max(exact.errors(problem)) for _ in BDFStepper(problem, order, dt).steps(1)))
    assert slope(steps, errors) > order - 0.3


def test_a_tensor_alpha_by_region_and_from_a_file(tmp_path):
    """A drained column under a pore pressure swells by α_yy p over its constrained modulus."""
    mesh = layers()
    tensors = {1: np.diag([0.9, 0.4, 0.6]), 2: np.diag([0.2, 0.8, 0.5])}
    points = [[x, y, 0] for y in (0, 0.5, 1) for x in (0, 1)]
    data = {"alpha": [np.reshape(list(tensors.values()), (2, 9))]}
    meshio.write_points_cells(tmp_path / "a.vtu", points, {"quad": [[0, 1, 3, 2], [2, 3, 5, 4]]}, cell_data=data)
    solid = Solid.anisotropic({1: about_y(**SHALE), 2: of_rank_4(about_y(**SHALE) / 2)})
    for alpha in (tensors, biotfd.read_field(tmp_path / "a.vtu", mesh)):
        problem = confined(solid, Network(alpha, 0.1, 1), 0, mesh=mesh, drained=False, bcs=[Pressure(4, 3)])
        biotfd.steady_state(problem)
        assert -settlement(problem) == pytest.approx(3 * (0.4 + 2 * 0.8) / 2 / about_y(**SHALE)[1, 1], rel=1e-8)


def test_a_cylinder_of_shale_answers_with_its_constants():
    alpha = np.diag([0.7, 0.4, 0.7])
    bcs = [Displacement(1, 0, component=0), Displacement(3, 0, component=1), Traction(4, (0, -2)), Pressure(2, 1)]
    solid = Solid.transversely_isotropic(**SHALE, axis=(0, 1))
    problem = BiotProblem(square(2), solid, Network(alpha, 0.1, 1), bcs=bcs, axisymmetric=True)
    biotfd.steady_state(problem)
    strains = np.linalg.solve(about_y(**SHALE)[:3, :3], np.diag(alpha) + [0, -2, 0])
    assert problem.displacement.dat.data_ro[:, 0].max() == pytest.approx(strains[0], rel=1e-8)
    assert -settlement(problem) == pytest.approx(strains[1], rel=1e-8)
    stress = [fd.assemble(problem.stress(effective=True)[i, i] * fd.dx) for i in range(3)]
    assert stress == pytest.approx([0.7, -1.6, 0.7], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [np.diag([1, 0.05]), 1.0])
def test_the_sweeps_contract_without_storage_in_a_solid_of_fibres(alpha):
    def fields(**options):
        solid = Solid.transversely_isotropic(1, 0.3, 300, 0.3, 0.3, (1, 2))
        bcs = [Displacement(3, 0), Traction(4, (0.2, -1)), Pressure(4, 0)]
        return solved(BiotProblem(square(8), solid, Network(alpha, 0, 0.1), bcs=bcs), **options)

    assert distance(fields(), fields(**presets.COUPLED)) < 1e-3


def skewed():
    stiffness = about_y(**SHALE)
    stiffness[0, 5] = 1
    return stiffness


def soft_somewhere():
    return fd.as_matrix(about_y(**SHALE)) - 12 * fd.SpatialCoordinate(square())[0] * fd.Identity(6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Solid.anisotropic(skewed()), "stiffness must be symmetric"),
        (lambda: pressed(Solid.anisotropic(fd.Constant(skewed()))), "stiffness must be symmetric"),
        (lambda: Solid.anisotropic(np.ones((6, 6))), "positive definite"),
        (lambda: pressed(Solid.anisotropic(soft_somewhere())), "positive definite"),
        (lambda: Solid.anisotropic(np.eye(3)), "6×6 or 3×3×3×3"),
        (lambda: Solid.anisotropic(np.einsum("ik,jl", np.eye(3), np.eye(3))), "stiffness must be symmetric"),
        (lambda: Solid.transversely_isotropic(10, 0.3, 1, 0.3, 1, (0, 1)), "positive definite stiffness"),
        (lambda: pressed(Solid.transversely_isotropic(**SHALE, axis=(0, 0))), "length of the axis"),
        (lambda: pressed(Solid.anisotropic(np.eye(6)), formulation="total_pressure"), "has no lmbda"),
        (lambda: pressed(Solid(1, 1), alpha=[[0.5, 0.1], [0, 0.5]]), "symmetric"),
        (lambda: pressed(Solid(1, 1), alpha=np.eye(2), axisymmetric=True), "3×3"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
