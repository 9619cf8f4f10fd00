import codecs
import gc
import gzip
import re
from dataclasses import replace
from functools import partial

import firedrake as fd
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mesh_files as files
from biotfd import BDFStepper, BiotProblem, Displacement, MeshError, Network, Pressure, Solid, Traction, read_mesh
from mesh_files import BOUNDARIES, REGIONS, box
from support import COARSE_BRAIN

TEXT = {
    "gmsh2.msh": files.gmsh2,
    "gmsh4.msh": files.gmsh4,
    "box.xdmf": files.xdmf,
    "dolfin.xml": files.dolfin_xml,
    "medit.mesh": files.medit,
    "ascii.vtu": files.vtu,
    "ascii.vtk": files.legacy_vtk,
    "abaqus.inp": files.abaqus,
}
FORMATS = TEXT | {
    "binary2.msh": partial(files.gmsh2, binary=True),
    "binary4.msh": partial(files.gmsh4, binary=True),
    "heavy.xdmf": partial(files.xdmf, data_format="HDF"),
    "pair.xdmf": files.xdmf_pair,
    "dolfin.h5": files.dolfin_hdf5,
    "medit.meshb": files.medit,
    "binary.vtu": partial(files.vtu, binary=True),
    "binary.vtk": partial(files.legacy_vtk, binary=True),
    "raw.vtu": files.raw_vtu,
    "classic.exo": files.exodus,
    "hdf5.exo": partial(files.exodus, hdf5=True),
}
NAMED = (".msh", ".exo", ".inp", "box.xdmf")
EVERY_SHAPE = [
    (name, shape) for name in FORMATS for shape in files.FACET if "dolfin" not in name or shape[0] == "t"
]


def saved(folder, name, mesh):
    return folder / name, FORMATS[name](mesh, folder / name) or {}


def assert_is_the_box(mesh, shape):
    dim, x = box(shape).dim, fd.SpatialCoordinate(mesh)
    depth = 2 if dim == 3 else 1
    assert (mesh.geometric_dimension, mesh.comm.allreduce(mesh.cell_set.size)) == (dim, len(box(shape).cells))
    integrals = [fd.assemble((1 + x[0]) * measure) for measure in (fd.dx(1), fd.dx(2), fd.ds(1), fd.ds(2), fd.ds)]
    assert integrals == pytest.approx([3 * depth, 12 * depth, 2 * depth, 7.5 * depth, 80 if dim == 3 else 25])


@pytest.mark.parametrize(("name", "shape"), EVERY_SHAPE)
def test_every_format_keeps_cells_tags_and_names(tmp_path, name, shape):
    path, options = saved(tmp_path, name, box(shape))
    mesh = read_mesh(path, **options)
    assert_is_the_box(mesh, shape)
    if name.endswith(NAMED):
        assert (mesh.boundary_names, mesh.region_names) == (BOUNDARIES, REGIONS)


@pytest.mark.parametrize("name", FORMATS)
def test_gzip_and_upper_case_change_nothing(tmp_path, name):
    path, options = saved(tmp_path, name, box("tetra"))
    zipped = tmp_path / f"{name}.gz".upper()
    zipped.write_bytes(gzip.compress(path.read_bytes()))
    assert_is_the_box(read_mesh(zipped, **options), "tetra")


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_text_changes_nothing(tmp_path, name, encoding):
    path, options = saved(tmp_path, name, box("triangle"))
    path.write_bytes(codecs.encode(path.read_text().replace("\n", "\r\n"), encoding))
    assert_is_the_box(read_mesh(path, **options), "triangle")


@pytest.mark.parametrize("name", TEXT)
def test_nor_do_the_line_ends_of_an_old_mac(tmp_path, name):
    path, options = saved(tmp_path, name, box("triangle"))
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r"))
    assert_is_the_box(read_mesh(path, **options), "triangle")


@given(st.sampled_from(list(files.FACET)), st.integers(0, 2**16))
def test_order_orientation_unused_points_and_repeats_change_nothing(tmp_path_factory, shape, seed):
    random, plain = np.random.default_rng(seed), box(shape)
    mirror = {
        "triangle": [1, 0, 2],
        "quad": [3, 2, 1, 0],
        "tetra": [1, 0, 2, 3],
        "hexahedron": [4, 5, 6, 7, 0, 1, 2, 3],
    }
    cells = np.where(random.random((len(plain.cells), 1)) < 0.5, plain.cells, plain.cells[:, mirror[shape]])
    points = np.vstack([plain.points, 9 + random.random((3, 3))])
    order = random.permutation(len(points))
    cells = random.permutation(np.argsort(order)[np.vstack([cells, cells[:5]])])
    path, _ = saved(tmp_path_factory.mktemp("box"), "gmsh2.msh", replace(plain, points=points[order], cells=cells))
    assert_is_the_box(read_mesh(path), shape)


@pytest.mark.parametrize("shape", files.FACET)
def test_a_read_mesh_solves_by_names(tmp_path, shape):
    mesh = read_mesh(saved(tmp_path, "gmsh4.msh", box(shape))[0], scale=2)
    n = fd.FacetNormal(mesh)
    bcs = [Displacement("left wall", 0), Traction("on_boundary", -3 * n), Pressure("top", 3)]
    problem = BiotProblem(mesh, Solid({"soft": 1, "hard": 5}, 1), Network(1, 1, 1), bcs=bcs, degree=(1, 1))
    BDFStepper(problem, 1, 1e6).run(3e6)
    assert problem.pressure.dat.data_ro == pytest.approx(3) and fd.norm(problem.displacement) < 1e-6


def test_a_refined_mesh_keeps_the_names(tmp_path):
    path, _ = saved(tmp_path, "gmsh4.msh", box("triangle"))
    fine = fd.MeshHierarchy(coarse := read_mesh(path), 2)[-1]
    gc.collect()
    results = []
    for mesh in (coarse, fine):
        solid = Solid({"soft": 1, "hard": 3}, 1)
        problem = BiotProblem(
            mesh, solid, Network(1, {"soft": 1, "hard": 5}, 1), bcs=[Displacement("left wall", 0)]
        )
        problem.set_state(p=1)
        results.append(
            [fd.assemble(1 * problem.ds("top")), fd.assemble(fd.action(fd.action(problem.c, problem.p), problem.p))]
        )
    assert results[1] == pytest.approx(results[0]) and fine.num_cells() == 16 * coarse.num_cells()


def test_an_interior_facet_is_kept_but_is_no_boundary(tmp_path):
    mesh = box("triangle").as_meshio("gmsh:physical")
    mesh.cells[1].data = np.vstack([mesh.cells[1].data, [[3, 4], [4, 5]]])
    mesh.cell_data["gmsh:physical"][1] = np.append(mesh.cell_data["gmsh:physical"][1], [7, 7])
    meshio.gmsh.write(tmp_path / "box.msh", mesh, fmt_version="2.2")
    read = read_mesh(tmp_path / "box.msh")
    assert_is_the_box(read, "triangle")
    assert fd.assemble(fd.Constant(1) * fd.dS(7, domain=read)) == pytest.approx(2)
    with pytest.raises(ValueError, match="inside the mesh"):
        BiotProblem(read, Solid(1, 1), Network(1, 1, 1), bcs=[Traction(7, (0, 1))])


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("share", [0, 0.1, 0.35, 0.6, 0.9])
def test_a_truncated_file_is_refused(tmp_path, name, share):
    path, options = saved(tmp_path, name, box("tetra"))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(MeshError, match=f"{name}.*({'truncated|claims more' if share else 'empty'})"):
        read_mesh(path, **options)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("gmsh2.msh", rb"(?<=\$Nodes\n)\d+"),
        ("binary2.msh", rb"(?<=\$Elements\n)\d+"),
        ("gmsh4.msh", rb"(?<=3 51 0 )\d+"),
        ("box.xdmf", rb'(?<=Dimensions=")\d+'),
        ("dolfin.xml", rb'(?<=size=")\d+'),
        ("medit.mesh", rb"(?<=Vertices\n)\d+"),
        ("ascii.vtk", rb"(?<=POINTS )\d+"),
        ("ascii.vtu", rb'(?<=NumberOfPoints=")\d+'),
    ],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, name, count):
    path, options = saved(tmp_path, name, box("tetra"))
    path.write_bytes(re.sub(count, b"99999999999", path.read_bytes(), count=1))
    with pytest.raises(MeshError, match="claims"):
        read_mesh(path, **options)


SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [0, 0, 1.0]]


@pytest.mark.parametrize("suffix", [".vtu", ".msh", ".xdmf"])
@pytest.mark.parametrize(
    ("message", "cells"),
    [
        ("degenerate", {"triangle": [[0, 1, 2], [0, 1, 4]]}),
        ("degenerate", {"quad": [[0, 1, 3, 2]]}),
        ("degenerate", {"quad": [[0, 1, 3, 2]], "triangle": [[1, 4, 2]]}),
        ("no 2D or 3D cells", {"line": [[0, 1]]}),
        ("surface in 3D", {"triangle": [[0, 1, 2], [0, 1, 5]]}),
        ("does not (exist|define)", {"triangle": [[0, 1, 17]]}),
    ],
)
def test_an_unusable_mesh_is_refused(tmp_path, suffix, message, cells):
    path = tmp_path / f"bad{suffix}"
    meshio.write(path, meshio.Mesh(SQUARE, cells), file_format="gmsh22" if suffix == ".msh" else None)
    with pytest.raises(MeshError, match=message):
        read_mesh(path)


def test_facets_of_another_mesh_are_refused(tmp_path):
    path, options = saved(tmp_path, "pair.xdmf", box("tetra"))
    other = box("tetra").as_meshio("name_to_read", cells=False)
    other.points = other.points + 0.3
    meshio.xdmf.write(options["facets"], other)
    with pytest.raises(MeshError, match="facets.xdmf.*not those of the mesh"):
        read_mesh(path, **options)


def test_an_unknown_format_lists_the_known_ones(tmp_path):
    (tmp_path / "brain.stl").write_text("solid")
    with pytest.raises(MeshError, match=r"'\.stl'.*\.msh.*\.inp"):
        read_mesh(tmp_path / "brain.stl")


def test_the_shipped_brain():
    mesh = read_mesh(COARSE_BRAIN, scale=1e-3)
    assert (mesh.num_cells(), mesh.num_vertices()) == (19_493, 4_527)
    assert mesh.boundary_names == {"skull": 1, "ventricles": 2}
