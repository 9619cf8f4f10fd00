import sys

import firedrake as fd
import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mesh_files as files
from biotfd import BiotProblem, Displacement, Network, Pressure, Solid, read_field, read_mesh, steady_state
from mesh_files import box
from test_mesh_quirks import mixed, written

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SLOPE, TENSOR = np.array([1.0, 2.0, 3.0]), np.array([[3, 0.5, -0.2], [0.5, 2, 0.1], [-0.2, 0.1, 1.0]])


def places(field):
    mesh, element = field.function_space().mesh(), (field.ufl_element().sub_elements or [field.ufl_element()])[0]
    return fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(mesh.coordinates).dat.data_ro


def with_data(path, shape):
    whole = box(shape)
    by_cell, by_point = whole.points[whole.cells].mean(axis=1) @ SLOPE, whole.points @ SLOPE
    if path.suffix == ".exo":
        more = {"name_elem_var": ["k"], "name_nod_var": ["p"], "vals_nod_var1": by_point[None]}
        files.exodus(
            whole, path, more=more | {f"vals_elem_var1eb{n}": by_cell[None, whole.regions == n] for n in (1, 2)}
        )
        return path
    data = {"k": [by_cell], "gmsh:physical": [whole.regions], "gmsh:geometrical": [whole.regions]}
    return written(path, whole.points, {shape: whole.cells}, cell_data=data, point_data={"p": by_point})


@pytest.mark.parametrize("shape", files.FACET)
@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".msh", ".exo"])
def test_cell_and_point_data_land_where_they_belong(tmp_path, suffix, shape):
    mesh = read_mesh(path := with_data(tmp_path / f"box{suffix}", shape), scale=1e-3)
    for name, degree in (("k", 0), ("p", 1)):
        field = read_field(path, mesh, name, 1e-3)
        assert field.ufl_element().degree() == degree and field.name() == name
        assert field.dat.data_ro == pytest.approx(1e3 * places(field) @ SLOPE[: box(shape).dim])


def test_another_mesh_inside_it_gets_the_values_there(tmp_path):
    path, mesh = with_data(tmp_path / "box.vtu", "hexahedron"), fd.BoxMesh(5, 3, 3, 3, 2, 1.3)
    k, p = (read_field(path, mesh, name) for name in "kp")
    clear = (abs(places(k) - places(k).round()) > 1e-6).all(axis=1)
    assert k.dat.data_ro[clear] == pytest.approx((np.floor(places(k)[clear]) + 0.5) @ SLOPE)
    assert p.dat.data_ro == pytest.approx(places(p) @ SLOPE)
    with pytest.raises(ValueError, match=r"270 of 270 cells lie outside it.*\(0.003, 0.002, 0.002\).*scale="):
        read_field(path, mesh, "k", 1e-3)
    for name in (None, "K"):
        with pytest.raises(ValueError, match="its cell and point data are: k, p"):
            read_field(path, mesh, name)


def test_the_pieces_of_a_split_cell_share_its_value(tmp_path):
    points, cells, tags = mixed(0)
    path = written(tmp_path / "mixed.vtu", points, cells, cell_data={"material": tags})
    with pytest.warns(UserWarning, match="split"):
        mesh = read_mesh(path)
    field = read_field(path, mesh)
    assert [fd.assemble((field - tag) ** 2 * fd.dx(tag)) for tag in (1, 2)] == [0, 0]


@pytest.mark.parametrize("entries", [[0, 4, 8, 1, 5, 2], range(9)], ids=["six", "nine"])
def test_a_tensor_of_an_upright_plane_drives_the_flow(tmp_path, entries):
    whole = box("quad")
    data = {"k": [np.tile(TENSOR.ravel()[entries], (6, 1))], "stress": [np.tile(-TENSOR.ravel(), (6, 1))]}
    mesh = read_mesh(
        path := written(tmp_path / "box.vtu", whole.points[:, [0, 2, 1]], {"quad": whole.cells}, cell_data=data)
    )
    bcs = [Displacement("on_boundary", 0), Pressure("on_boundary", fd.SpatialCoordinate(mesh)[0])]
    steady_state(problem := BiotProblem(mesh, Solid(1, 1), Network(1, 1, read_field(path, mesh, "k")), bcs=bcs))
    assert [fd.assemble(each * fd.dx) / 6 for each in problem.darcy_flux()] == pytest.approx([-3, 0.2])
    with pytest.raises(ValueError, match="6 of 6 cells have a tensor that is not symmetric and positive"):
        read_field(path, mesh, "stress")
    assert read_field(path, mesh, "stress", positive=False).dat.data_ro[0, 0, 0] == -3


def oblique(flipped=False):
    """Voxels of 2 × 3 × 4 mm, turned, around the cube from 0 to 10 mm."""
    affine = np.eye(4)
    rotation = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix() * [-1 if flipped else 1, 1, 1]
    affine[:3, :3] = rotation * [2, 3, 4]
    affine[:3, 3] = 5 - affine[:3, :3] @ [6, 5, 4]
    return affine, rotation


def image(path, values, affine, intent=None):
    kind = nibabel.MGHImage if path.suffix == ".mgz" else nibabel.Nifti1Image
    result = kind(values.astype(np.float32) if values.dtype.kind == "f" else values, affine)
    if intent:
        result.header.set_intent(intent)
    nibabel.save(result, path)
    return path


@pytest.fixture(scope="module")
def cube():
    return fd.CubeMesh(3, 3, 3, 0.01)


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("name", ["t1.nii", "t1.nii.gz", "t1.mgz"])
def test_an_image_is_placed_by_its_affine(tmp_path, cube, name, flipped):
    affine, _ = oblique(flipped)
    world = np.moveaxis(np.indices((13, 11, 9)), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    field = read_field(image(tmp_path / name, world @ SLOPE, affine), cube, scale=1e-3)
    assert field.dat.data_ro == pytest.approx(1e3 * places(field) @ SLOPE, rel=1e-5)


def test_labels_are_not_mixed(tmp_path, cube):
    labels = np.where(np.indices((13, 11, 9))[0] < 6, 2, 41).astype(np.int16)
    assert set(read_field(image(tmp_path / "a.nii", labels, oblique()[0]), cube, scale=1e-3).dat.data_ro) == {2, 41}


def test_labels_in_floats_are_marked_or_warned_of(tmp_path, cube):
    labels = np.where(np.indices((13, 11, 9))[0] < 6, 2.0, 41.0)
    plain, marked = (image(tmp_path / f"{intent}.nii", labels, oblique()[0], intent) for intent in (None, "label"))
    with pytest.warns(UserWarning, match="interpolate=False"):
        read_field(plain, cube, scale=1e-3)
    for field in (read_field(plain, cube, scale=1e-3, interpolate=False), read_field(marked, cube, scale=1e-3)):
        assert set(field.dat.data_ro) == {2, 41}
    assert len(set(read_field(plain, cube, scale=1e-3, interpolate=True).dat.data_ro)) > 2


def test_a_stress_is_interpolated_and_a_plane_tensor_stays_one(tmp_path):
    ramp = 10 + 10 * np.indices((2, 2, 2))[0, ..., None]
    path = image(tmp_path / "stress.nii", -ramp * TENSOR.ravel()[LOWER], np.eye(4))
    stress = read_field(path, fd.UnitCubeMesh(1, 1, 1), "nifti", positive=False)
    assert stress.dat.data_ro == pytest.approx(-(10 + 10 * places(stress)[:, :1, None]) * TENSOR)
    path = image(tmp_path / "plane.nii", np.tile([3, 0.5, 2], (2, 2, 1, 1, 1)), np.eye(4))
    plane = nibabel.load(path, mmap=False)
    plane.header.set_intent("symmetric matrix", (2,))
    nibabel.save(plane, path := tmp_path / "marked.nii")
    assert read_field(path, fd.UnitSquareMesh(1, 1)).dat.data_ro[0] == pytest.approx(TENSOR[:2, :2])
    with pytest.raises(ValueError, match="2×2 matrix"):
        read_field(path, fd.UnitCubeMesh(1, 1, 1))


UPPER, LOWER, DIAGONAL_FIRST = [0, 1, 2, 4, 5, 8], [0, 1, 4, 2, 5, 8], [0, 4, 8, 1, 2, 5]


@pytest.mark.parametrize(
    ("entries", "name", "flipped", "axes"),
    [
        (range(9), None, False, "voxels"),
        (LOWER, None, True, "voxels"),
        (LOWER, "nifti", False, "voxels"),
        (LOWER, "dipy", False, "mirrored"),
        (UPPER, None, True, "voxels"),
        (UPPER, "fsl", True, "voxels"),
        (UPPER, "fsl", False, "mirrored"),
        (DIAGONAL_FIRST, "mrtrix", False, "scanner"),
    ],
    ids=str,
)
def test_tensors_turn_with_the_image(tmp_path, cube, entries, name, flipped, axes):
    affine, rotation = oblique(flipped)
    path = image(tmp_path / "dti.nii", np.tile(TENSOR.ravel()[entries], (13, 11, 9, 1)), affine)
    turn = {"voxels": rotation, "mirrored": rotation * [-1, 1, 1], "scanner": np.eye(3)}[axes]
    assert abs(read_field(path, cube, name, 1e-3).dat.data_ro - turn @ TENSOR @ turn.T).max() < 1e-6


def test_where_the_convention_matters_the_user_hears_of_it(tmp_path, cube):
    def saved(entries, intent=None):
        return image(tmp_path / "dti.nii", np.tile(entries, (13, 11, 9, 1, 1)), oblique()[0], intent)

    with pytest.warns(UserWarning, match="name='fsl'"):
        read_field(saved(TENSOR.ravel()[UPPER]), cube, scale=1e-3)
    with pytest.warns(UserWarning, match="name='dipy'"):
        read_field(saved(TENSOR.ravel()[LOWER], "symmetric matrix"), cube, scale=1e-3)
    with pytest.warns(UserWarning, match="name='fsl' or name='mrtrix'"):
        read_field(saved(SLOPE), cube, scale=1e-3)
    mirrored = read_field(saved(SLOPE), cube, "fsl", 1e-3).dat.data_ro[0]
    assert mirrored == pytest.approx(oblique()[1] @ (SLOPE * [-1, 1, 1]))
    with pytest.raises(ValueError, match="order of the six components"):
        read_field(saved(-np.ones(6)), cube, scale=1e-3)
    with pytest.raises(ValueError, match="162 of 162 cells have a tensor"):
        read_field(saved(-np.ones(6), "symmetric matrix"), cube, scale=1e-3)


def test_bad_places_are_counted_and_located_and_may_be_filled(tmp_path):
    mesh, affine = (
        fd.BoxMesh(5, 1, 1, 5, 1, 1, hexahedral=True),
        np.eye(4) + np.outer([0.4, 0.5, 0.5, 0], np.eye(4)[3]),
    )
    voxels = np.tile(TENSOR.ravel(), (4, 1, 1, 1))
    voxels[1], voxels[2] = np.nan, 0
    path = image(tmp_path / "dti.nii", voxels, affine)
    expected = (
        r"1 of 5 cells lie outside.*\(4.5, 0.5, 0.5\); 1 .*NaN.*\(1.5, 0.5, 0.5\); 1 .*positive.*\(2.5, 0.5, 0.5\)"
    )
    with pytest.raises(ValueError, match=expected):
        read_field(path, mesh)
    with pytest.warns(UserWarning, match="filled"):
        field = read_field(path, mesh, fill=7)
    assert field.dat.data_ro[places(field)[:, 0].argsort(), 0, :2] == pytest.approx(
        np.array([[3, 0.5], [7, 0], [7, 0], [3, 0.5], [7, 0]])
    )


def test_a_broken_image_and_a_missing_nibabel_are_named(tmp_path, cube, monkeypatch):
    path = image(tmp_path / "t1.nii", np.ones((13, 11, 9)), oblique()[0])
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="t1.nii.*truncated"):
        read_field(path, cube)
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(ImportError, match="biotfd.images"):
        read_field(path, cube)
