"""Files as other programs write them. Each is made here, with one quirk."""

from dataclasses import replace

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mesh_files as files
from biotfd import BDFStepper, BiotProblem, Displacement, MeshError, Network, Pressure, Solid, Traction, read_mesh
from mesh_files import box
from support import distance, values
from test_meshes import assert_is_the_box

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def size(mesh, measure=fd.dx):
    return fd.assemble(fd.Constant(1) * measure(domain=mesh))


def region_sizes(mesh):
    return {int(tag): mesh.cell_subset(tag).size for tag in mesh.topology_dm.getLabelIdIS("Cell Sets").indices}


def written(path, points, cells, **data):
    format = {".msh": "gmsh22"}.get(path.suffix)
    meshio.write(path, meshio.Mesh(points, cells, **data), file_format=format)
    return path


@pytest.mark.parametrize(
    ("shape", "kind", "faces", "axes"),
    [
        *(("quad", "SHELL4", 2, axes) for axes in (2, 3)),
        ("triangle", "TRISHELL3", 2, 2),
        *(("quad", "QUAD4", faces, 3) for faces in (0, 2)),
    ],
)
def test_the_edges_of_an_exodus_shell_follow_its_two_faces(tmp_path, shape, kind, faces, axes):
    plain = box(shape)
    turned = replace(plain, cells=np.roll(plain.cells, 1, axis=1)) if shape == "quad" and not faces else plain
    files.exodus(turned, tmp_path / "shell.exo", kind=kind, faces=faces, axes=axes)
    assert_is_the_box(read_mesh(tmp_path / "shell.exo"), shape)


def test_side_numbers_that_fit_both_ways_are_read_as_a_shells_with_a_warning(tmp_path):
    files.exodus(box("triangle"), tmp_path / "shell.exo", kind="TRI3", faces=2, axes=3)
    with pytest.warns(UserWarning, match="read as a shell's"):
        assert_is_the_box(read_mesh(tmp_path / "shell.exo"), "triangle")


REGIONS, NUMBERS, OTHER = box("quad").regions, np.arange(6), np.array([7, 7, 7, 8, 8, 8])


@pytest.mark.parametrize(
    ("arrays", "found"),
    [
        ({"attribute": REGIONS, "Young": np.full(6, 15 * 10**9), "nu": 0 * REGIONS, "GLOBAL_IDS": NUMBERS}, True),
        ({"f": REGIONS, "Rank": OTHER}, True),
        ({"MaterialIDs": REGIONS, "bulk_elem_ids": NUMBERS, "layer": OTHER}, True),
        ({"bulk_element_ids": NUMBERS}, False),
        ({"anything": 10 + 3 * NUMBERS}, False),
        ({"Rank": 0 * REGIONS}, False),
        ({"pressure": np.zeros(6)}, False),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_regions_are_neither_lost_nor_invented(tmp_path, arrays, found):
    data = {name: [each] for name, each in arrays.items()}
    mesh = read_mesh(written(tmp_path / "box.vtu", box("quad").points, {"quad": box("quad").cells}, cell_data=data))
    assert region_sizes(mesh) == ({1: 2, 2: 4} if found else {})


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_where_it_is_not_clear_the_user_names_the_array(tmp_path, suffix):
    def saved(*names):
        data = {name: [each] for name, each in zip(names, (REGIONS, OTHER), strict=True)}
        return written(tmp_path / f"box{suffix}", box("quad").points, {"quad": box("quad").cells}, cell_data=data)

    with pytest.raises(MeshError, match="material.*region.*tags="):
        read_mesh(saved("material", "region"))
    with pytest.warns(UserWarning, match="'a', 'b'.*tags="):
        assert not region_sizes(read_mesh(path := saved("a", "b")))
    assert region_sizes(read_mesh(path, tags="b")) == {7: 3, 8: 3}
    with pytest.raises(MeshError, match="no cell data 'c'; there are: a, b"):
        read_mesh(path, tags="c")


def part_of_opengeosys(path, whole, shape, nodes, numbered=True):
    used, local = np.unique(nodes, return_inverse=True)
    data = {"bulk_element_ids": [np.arange(len(nodes))], "MaterialIDs": [np.arange(len(nodes)) % 2]}
    numbers = {"point_data": {"bulk_node_ids": used.astype(np.uint64)}, "cell_data": data} if numbered else {}
    return written(path, whole.points[used], {shape: local.reshape(np.shape(nodes))}, **numbers)


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("shape", ["quad", "tetra"])
def test_each_boundary_file_of_opengeosys_is_one_boundary(tmp_path, shape, numbered):
    whole, (facets, tags) = box(shape), box(shape).facets
    meshio.vtu.write(tmp_path / "domain.vtu", whole.as_meshio("MaterialIDs", facets=False))
    parts = {"left": (files.FACET[shape], facets[tags == 1]), "top.v2": (files.FACET[shape], facets[tags == 2])}
    parts["corner"] = ("vertex", [[0]])
    paths = [part_of_opengeosys(tmp_path / f"{name}.vtu", whole, *each, numbered) for name, each in parts.items()]
    mesh = read_mesh(tmp_path / "domain.vtu", facets=paths)
    assert_is_the_box(mesh, shape)
    assert (mesh.boundary_names, mesh.node_set_names) == ({"left": 1, "top.v2": 2}, {"corner": 3})
    assert read_mesh(tmp_path / "domain.vtu", facets=paths[1]).boundary_names == {"top.v2": 1}


@pytest.mark.parametrize("pruned", [False, True])
def test_a_facet_file_may_list_facets_that_the_mesh_has_lost(tmp_path, pruned):
    whole = box("triangle")
    facets, cells = files.xdmf_pair(whole, tmp_path / "whole.xdmf")["facets"], whole.cells[whole.regions == 2]
    used, local = np.unique(cells, return_inverse=True)
    kept = (whole.points[used], local.reshape(-1, 3)) if pruned else (whole.points, cells)
    with pytest.warns(UserWarning, match="3 .*left out"):
        mesh = read_mesh(written(tmp_path / "part.xdmf", kept[0], {"triangle": kept[1]}), facets=facets)
    assert mesh.topology_dm.getLabelIdIS("Face Sets").indices.tolist() == [2] and size(mesh, fd.ds(2)) == 2


XDMF = {
    "slices": """<Grid CollectionType="Temporal" GridType="Collection"><Grid>
        <Geometry Type="XYZ"><DataItem Dimensions="12 3" Format="HDF">d.h5:/x|0 0 0:1 1 1:1 12 3:2 12 3</DataItem>
        </Geometry><Topology Type="Mixed"><DataItem Dimensions="30" Format="HDF">d.h5:/mixed|0 0:1 1:1 30:2 30
        </DataItem></Topology></Grid><Grid><Time Value="1"/></Grid></Grid>""",
    "references": """<DataItem Name="cells" Dimensions="6 4" Format="HDF">d.h5:/cells</DataItem>
        <DataItem Name="xyz" ItemType="Function" Dimensions="12 3" Function="JOIN($0, $1, $2)">
        SLAB0 SLAB1 <DataItem ItemType="Function" Dimensions="12 1" Function="0*$0">
        <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="xyz"]/DataItem[@Name="0"]</DataItem></DataItem>
        </DataItem><Grid><Topology TopologyType="Quadrilateral"><DataItem Reference="/Xdmf/Domain/DataItem[1]"/>
        </Topology>
        <Geometry><DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="xyz"]</DataItem></Geometry></Grid>
        """,
    "axes": """<Grid><Topology TopologyType="Quadrilateral"><DataItem Format="HDF">d.h5:/cells</DataItem></Topology>
        <Geometry GeometryType="X_Y">SLAB0 SLAB1</Geometry></Grid>""",
}
SLAB = """<DataItem Name="{0}" ItemType="HyperSlab" Dimensions="12 1"><DataItem Dimensions="3 2">0 {0} 1 1 12 1
    </DataItem><DataItem Dimensions="12 1" Format="HDF">d.h5:/xy</DataItem></DataItem>"""


@pytest.mark.parametrize("kind", XDMF)
def test_xdmf_items_may_be_made_of_others(tmp_path, kind):
    whole = box("quad")
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file["x"], file["xy"], file["cells"] = [whole.points, 2 * whole.points], whole.points[:, :2], whole.cells
        file["mixed"] = [np.c_[np.full(6, 5), whole.cells].ravel()] * 2
    body = XDMF[kind].replace("SLAB0", SLAB.format(0)).replace("SLAB1", SLAB.format(1))
    (tmp_path / "mesh.xmf").write_text(f"<Xdmf><Domain>{body}</Domain></Xdmf>")
    mesh = read_mesh(tmp_path / "mesh.xmf")
    assert fd.assemble(fd.SpatialCoordinate(mesh)[0] * fd.dx) == pytest.approx(9)


@pytest.mark.parametrize("axes", [[0, 2, 1], [2, 0, 1]], ids=["x-z", "y-z"])
def test_a_flat_mesh_may_stand_upright(tmp_path, axes):
    mesh = box("triangle").as_meshio("marker")
    mesh.points = (mesh.points + [0, 0, 1.17])[:, axes]
    meshio.vtu.write(tmp_path / "box.vtu", mesh)
    assert_is_the_box(read_mesh(tmp_path / "box.vtu"), "triangle")


def test_medit_needs_no_end(tmp_path):
    files.medit(box("triangle"), path := tmp_path / "box.mesh")
    path.write_text(path.read_text().replace("End", ""))
    assert_is_the_box(read_mesh(path), "triangle")


def test_a_structured_vtk_grid_is_a_mesh(tmp_path):
    header = "# vtk DataFile Version 3.0\ngrid\nASCII\nDATASET STRUCTURED_POINTS\n"
    (tmp_path / "grid.vtk").write_text(header + "DIMENSIONS 3 2 2\nORIGIN 0 0 0\nSPACING 1 2 3\n")
    assert size(read_mesh(tmp_path / "grid.vtk")) == pytest.approx(12)


def mixed(seed, noise=0.2):
    """The box with its inner points moved, its numbers shuffled, and some hexahedra cut up."""
    random, whole = np.random.default_rng(seed), box("hexahedron")
    inner = ((whole.points > 0) & (whole.points < [3, 2, 2])) * random.uniform(-noise, noise, whole.points.shape)
    points, cells = whole.points + inner, whole.cells
    wedges = [cell[half] for cell in cells[:2] for half in ([0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7])]
    sides = [[int(digit) - 1 for digit in side] for side in files.EXODUS_SIDES["hexahedron"]]
    pyramids = np.c_[cells[-1][sides], np.full(6, len(points))]
    points = np.vstack([points, points[cells[-1]].mean(axis=0)])
    order = random.permutation(len(points))
    groups = {"wedge": np.array(wedges), "hexahedron": cells[2:-1], "pyramid": pyramids}
    groups["quad"] = whole.facets[0][whole.facets[1] == 1]
    tags = [np.full(len(each), tag) for tag, each in zip((1, 2, 2, 1), groups.values(), strict=True)]
    return points[order], {name: np.argsort(order)[each] for name, each in groups.items()}, tags


@given(st.integers(0, 2**16), st.sampled_from([".vtu", ".msh", ".xdmf"]))
def test_mixed_cells_are_split_so_that_they_fit(tmp_path_factory, seed, suffix):
    points, cells, tags = mixed(seed)
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    with pytest.warns(UserWarning, match="hexahedron, pyramid, wedge.*split into tetrahedra"):
        mesh = read_mesh(written(tmp_path_factory.mktemp("mixed") / f"box{suffix}", points, cells, cell_data=data))
    assert [size(mesh), size(mesh, fd.ds), size(mesh, fd.ds(1))] == pytest.approx([12, 32, 4])
    assert region_sizes(mesh)[1] >= 12


def test_so_are_a_dart_and_a_collapsed_quadrilateral(tmp_path):
    points = np.array([[0, 0], [2, 0], [0.8, 0.8], [0, 2], [2, 2.0]])[[1, 0, 2, 3, 4]]
    cells = {"quad": [[0, 2, 3, 1], [0, 4, 2, 2], [2, 4, 3, 3]]}
    with pytest.warns(UserWarning, match="split into triangles"):
        mesh = read_mesh(written(tmp_path / "square.xdmf", points, cells))
    assert [size(mesh), size(mesh, fd.ds)] == pytest.approx([4, 8])


# As VTK's manual lists the nodes after the corners.
MIDDLES = {
    "triangle6": "01 12 20",
    "quad8": "01 12 23 30",
    "quad9": "01 12 23 30 0123",
    "tetra10": "01 12 20 03 13 23",
    "hexahedron20": "01 12 23 30 45 56 67 74 04 15 26 37",
    "hexahedron27": "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 2376 0123 4567 01234567",
}


def bent(kind, bend=0.1):
    """The box under x → x + bend y², with second-order cells."""
    whole = box(kind.rstrip("0123456789"))
    corners = whole.points[whole.cells]
    middles = [corners[:, list(map(int, word))].mean(axis=1, keepdims=True) for word in MIDDLES[kind].split()]
    points, cells = np.unique(np.hstack([corners, *middles]).reshape(-1, 3), axis=0, return_inverse=True)
    points[:, 0] += bend * (points[:, 1] ** 2 + 2 * points[:, 2] ** 2)
    return points, cells.reshape(len(corners), -1)


def assert_is_bent(mesh):
    first_moment = 6 * (1.5 + 0.4 / 3) if mesh.geometric_dimension == 2 else 12 * (1.5 + 0.4)
    assert fd.assemble(fd.SpatialCoordinate(mesh)[0] * fd.dx(degree=4)) == pytest.approx(first_moment, rel=1e-10)


@pytest.mark.parametrize("suffix", [".vtu", ".msh", ".xdmf"])
@pytest.mark.parametrize("kind", MIDDLES)
def test_second_order_cells_keep_their_curvature(tmp_path, kind, suffix):
    points, cells = bent(kind)
    assert_is_bent(read_mesh(written(tmp_path / f"bent{suffix}", points, {kind: cells})))


def test_so_do_they_in_exodus_and_abaqus_and_when_split(tmp_path):
    points, cells = bent("hexahedron20")
    with h5py.File(tmp_path / "bent.exo", "w") as file:
        file["coord"], file["connect1"] = points.T, cells[:, [*range(12), *range(16, 20), *range(12, 16)]] + 1
        file["connect1"].attrs["elem_type"] = "HEX20"
    rows = [["*Node"], *([n + 1, *x] for n, x in enumerate(points)), ["*Element", "type=C3D20P"]]
    rows += [[n + 1, *cell + 1] for n, cell in enumerate(cells)]
    (tmp_path / "bent.inp").write_text("".join(", ".join(map(str, row)) + "\n" for row in rows))
    for name in ("bent.exo", "bent.inp"):
        assert_is_bent(read_mesh(tmp_path / name))
    points, cells = bent("quad9")
    halves = cells[0][[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]]]
    with pytest.warns(UserWarning, match="split"):
        assert_is_bent(
            read_mesh(written(tmp_path / "mixed.vtu", points, {"quad9": cells[1:], "triangle6": halves}))
        )


def test_straight_ones_are_linear_and_folded_or_cubic_ones_are_refused(tmp_path):
    points, cells = bent("triangle6", bend=0)
    assert (
        read_mesh(written(tmp_path / "a.vtu", points, {"triangle6": cells})).coordinates.ufl_element().degree() == 1
    )
    points[cells[0, 3], 1] += 1.5
    with pytest.raises(MeshError, match="fold over"):
        read_mesh(written(tmp_path / "b.vtu", points, {"triangle6": cells}))
    with pytest.raises(MeshError, match="triangle10"):
        read_mesh(written(tmp_path / "c.msh", points, {"triangle10": [np.arange(10)]}))


def test_a_curved_mesh_steps_and_restarts(tmp_path):
    points, cells = bent("triangle6")

    def stepper():
        mesh = read_mesh(written(tmp_path / "bent.vtu", points, {"triangle6": cells}), scale=2)
        bcs = [Displacement("on_boundary", 0), Pressure("on_boundary", 1)]
        return BDFStepper(BiotProblem(mesh, Solid(1, 1), Network(1, 1, 1), bcs=bcs), 2, 0.1)

    first, second = stepper(), stepper()
    first.run(0.3)
    first.save(tmp_path / "run.h5")
    second.restore(tmp_path / "run.h5")
    assert distance(values(second.problem), values(first.problem)) < 1e-12


def with_pins(path):
    """The origin, and the edge along x through it. Their tags are those of two boundaries."""
    whole, edge = box("tetra"), np.array([[0, 9], [9, 18], [18, 27]])
    if path.suffix == ".inp":
        files.abaqus(whole, path)
        sets = "*Nset, nset=origin\n1\n*Nset, nset=edge\n1, 10, 19, 28\n*End Part"
        path.write_text(path.read_text().replace("*End Part", sets))
        return path
    mesh = whole.as_meshio("gmsh:physical")
    mesh.cells += [meshio.CellBlock("vertex", np.array([[0]])), meshio.CellBlock("line", edge)]
    mesh.cell_data["gmsh:physical"] += [np.array([1]), np.array([1, 1, 1])]
    mesh.cell_data["gmsh:geometrical"] = mesh.cell_data["gmsh:physical"]
    mesh.field_data |= {"origin": np.array([1, 0]), "edge": np.array([1, 1])}
    meshio.gmsh.write(path, mesh, fmt_version="2.2")
    return path


@pytest.mark.parametrize("suffix", [".msh", ".inp"])
def test_node_sets_of_points_and_edges_can_be_pinned(tmp_path, suffix):
    mesh = read_mesh(with_pins(tmp_path / f"box{suffix}"))
    assert set(mesh.node_set_names) == {"origin", "edge"} and mesh.boundary_names == files.BOUNDARIES
    bcs = [Displacement("edge", 0), Displacement(["top", "origin"], 0, component=1), Pressure("origin", 2)]
    problem = BiotProblem(mesh, Solid(1, 1), Network(1, 1, 1), bcs=bcs, body_force=(0.1, 0, 1))
    stepper = BDFStepper(problem, 1, 0.1)
    stepper.advance()
    nodes = fd.Function(problem.displacement.function_space()).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    on_edge = abs(nodes[:, 1:]).max(axis=1) < 1e-12
    assert on_edge.sum() == 7 and np.array_equal(~problem.displacement.dat.data_ro.any(axis=1), on_edge)
    assert (problem.pressure.dat.data_ro == 2).sum() == 1 and stepper.outflow("origin") < 0
    assert problem.reaction("edge")[[0, 2]] == pytest.approx([-1.2, -12])
    with pytest.raises(ValueError, match="'edge' is a node set"):
        BiotProblem(mesh, Solid(1, 1), Network(1, 1, 1), bcs=[Traction("edge", (0, 0, 1))])


def test_duplicate_nodes_are_warned_of(tmp_path):
    whole = box("quad")
    size(fd.UnitSquareMesh(1, 1))  # after a compiled form, the search for them must still end
    cells = whole.cells + len(whole.points) * (whole.regions[:, None] == 2)
    with pytest.warns(UserWarning, match=r"3 duplicate nodes, the first at \(1, 0\)"):
        read_mesh(written(tmp_path / "cut.vtu", np.vstack([whole.points] * 2), {"quad": cells}))
