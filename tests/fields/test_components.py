"""Data that a file ties to its cells by number, and to the axes by name."""

import re
import struct

import firedrake as fd
import numpy as np
import pytest

import mesh_files as files
from biotfd import read_field, read_mesh
from mesh_files import box
from test_fields import SLOPE, TENSOR, places
from test_mesh_quirks import written

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def view(kind, name, entries, step=0, binary=False):
    head = f'${kind}Data\n1\n"{name}"\n1\n{step}.5\n3\n{step}\n1\n{len(entries)}\n'.encode()
    rows = [struct.pack("<id", *each) if binary else b"%d %r\n" % each for each in entries]
    return head + b"".join(rows) + f"\n$End{kind}Data\n".encode()


def with_views(version="2.2"):
    """Two triangles and a line, numbered in no order. k is 1 below the diagonal and 2 above, and p is x + 2y."""
    nodes = {70: "0 0 0", 5: "1 0 0", 1000000007: "1 1 0", 9: "0 1 0"}
    if version == "2.2":
        body = "$Nodes\n4\n" + "".join(f"{tag} {x}\n" for tag, x in nodes.items()) + "$EndNodes\n$Elements\n3\n"
        body += "8 2 2 1 1 70 5 1000000007\n4 1 2 7 1 70 5\n3 2 2 1 1 70 1000000007 9\n"
    else:
        body = "$Nodes\n1 4 5 1000000007\n2 1 0 4\n" + "\n".join([*map(str, nodes), *nodes.values()])
        body += "\n$EndNodes\n$Elements\n2 3 3 8\n1 1 1 1\n4 70 5\n2 1 2 2\n8 70 5 1000000007\n3 70 1000000007 9\n"
    views = [view("Element", "k", [(3, 9.0), (8, 9.0)], step=1), view("Element", "k", [(3, 2.0), (4, 7.0)])]
    views += [view("Element", "k", [(8, 1.0)]), view("Element", "half", [(8, 1.0)])]
    views.append(view("Node", "p", [(9, 2.0), (70, 0.0), (1000000007, 3.0), (5, 1.0)]))
    return f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n{body}$EndElements\n".encode() + b"".join(views)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_data_go_by_number_and_are_those_of_the_first_time(tmp_path, version):
    (path := tmp_path / "square.msh").write_bytes(with_views(version))
    k, p = (read_field(path, mesh := read_mesh(path), name) for name in "kp")
    assert k.dat.data_ro.tolist() == [1 if x > y else 2 for x, y in places(k)]
    assert p.dat.data_ro == pytest.approx(places(p) @ SLOPE[:2])
    with pytest.raises(ValueError, match="1 of 2 cells are NaN"):
        read_field(path, mesh, "half")


@pytest.mark.parametrize("writer", [files.gmsh2, files.gmsh4])
def test_so_do_binary_ones(tmp_path, writer):
    writer(whole := box("tetra"), path := tmp_path / "box.msh", binary=True)
    values = (whole.points @ SLOPE).tolist()
    entries = [(3 * n + 7 if writer is files.gmsh4 else n + 1, value) for n, value in enumerate(values)][::-1]
    path.write_bytes(path.read_bytes() + view("Node", "p", entries, binary=True))
    p = read_field(path, read_mesh(path))
    assert p.dat.data_ro == pytest.approx(places(p) @ SLOPE)


def first_value(tmp_path, shape, row, names=(), name="k", **options):
    whole = box(shape)
    data = {name: [np.tile(np.array(row, dtype=float), (len(whole.cells), 1))]}
    path = written(tmp_path / "box.vtu", whole.points, {shape: whole.cells}, cell_data=data)
    labels = " ".join(f'ComponentName{index}="{each}"' for index, each in enumerate(names))
    path.write_text(re.sub(f'Name="{name}"', rf"\g<0> {labels}", path.read_text()))
    return read_field(path, read_mesh(path), name, positive=False, **options).dat.data_ro[0]


@pytest.mark.parametrize("names", ["XX YY ZZ YZ XZ XY", "S11 S22 S33 S12 S13 S23", "s_zx s_xx s_yy s_zz s_yx s_zy"])
def test_components_follow_their_names(tmp_path, names):
    axes = [["xyz123".index(letter) % 3 for letter in name[-2:].lower()] for name in names.split()]
    row = [TENSOR[i, j] for i, j in axes]
    assert first_value(tmp_path, "tetra", row, names.split()) == pytest.approx(TENSOR)
    assert first_value(tmp_path, "tetra", row, components=names) == pytest.approx(TENSOR)
    assert first_value(tmp_path, "quad", row, names.split()) == pytest.approx(TENSOR[:2, :2])


def test_four_components_in_a_plane(tmp_path):
    assert first_value(tmp_path, "quad", [3, 0.5, 0.5, 2]).tolist() == [[3, 0.5], [0.5, 2]]
    assert first_value(tmp_path, "quad", [-3, -5, -5, 1], name="sigma").tolist() == [[-3, 1], [1, -5]]
    assert first_value(tmp_path, "quad", [1, 2, 3, 4], components="xx xy yx yy").tolist() == [[1, 2], [3, 4]]
    with pytest.warns(UserWarning, match="read as xx xy yx yy"):
        assert first_value(tmp_path, "quad", [2, 0, 0, 3], name="sigma").tolist() == [[2, 0], [0, 3]]
    for row in ([-3, -5, -2, 0], [-3, -5, -5, 0]):
        with pytest.warns(UserWarning, match="read as xx yy zz xy"):
            assert first_value(tmp_path, "quad", row).tolist() == [[-3, 0], [0, -5]]
    with pytest.raises(ValueError, match="components=.*its 4 components"):
        first_value(tmp_path, "quad", [1, 2, 3, 4], components="xx yy xy")


def test_an_array_for_each_component_makes_one_tensor(tmp_path):
    whole = box("quad")
    data = {f"k_{axes}": [np.full(6, value)] for axes, value in {"xy": 0.5, "xx": 3.0, "yy": 2.0}.items()}
    path = written(tmp_path / "box.vtu", whole.points, {"quad": whole.cells}, cell_data=data)
    assert read_field(path, fd.UnitSquareMesh(1, 1), "k").dat.data_ro[0] == pytest.approx(TENSOR[:2, :2])


def test_names_with_units_count_and_those_that_give_no_order_are_warned_of(tmp_path):
    row = TENSOR[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    names = [f"K{axes}[m2]" for axes in ("xx", "yy", "zz", "xy", "xz", "yz")]
    assert first_value(tmp_path, "tetra", row, names) == pytest.approx(TENSOR)
    with pytest.warns(UserWarning, match="give no order"):
        first_value(tmp_path, "tetra", row, ["Sx", "Sy", "Sz", "Sxy", "Sxz", "Syz"])
