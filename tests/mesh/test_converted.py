"""Meshes that are converted once, to be read in parallel."""

import gzip
from pathlib import Path

import firedrake as fd
import h5py
import pytest

import mesh_files as files
from biotfd import MeshError, convert_mesh, read_mesh
from biotfd.mesh.tags import NodeSet
from test_mesh_quirks import bent, with_pins, written
from test_meshes import assert_is_the_box, saved


@pytest.mark.parametrize("shape", files.FACET)
@pytest.mark.parametrize("name", ["gmsh4.msh", "pair.xdmf"])
def test_it_keeps_cells_tags_and_names(tmp_path, name, shape):
    source, options = saved(tmp_path, name, files.box(shape))
    convert_mesh(source, target := tmp_path / "new" / "mesh.h5", **options)
    assert_is_the_box(mesh := read_mesh(target), shape)
    original = read_mesh(source, **options)
    assert (mesh.boundary_names, mesh.region_names) == (original.boundary_names, original.region_names)
    assert list(target.parent.iterdir()) == [target]


def test_it_keeps_curvature_and_node_sets_under_a_scale(tmp_path):
    def measures(path):
        mesh = read_mesh(path, scale=2)
        space = fd.FunctionSpace(mesh, "CG", 2)
        x = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)[0]).dat.data_ro
        return [
            fd.assemble(1 * fd.dx(mesh)),
            *(x[NodeSet(tag).nodes(space)].sum() for tag in mesh.node_set_names.values()),
        ]

    points, cells = bent("tetra10")
    written(tmp_path / "bent.vtu", points, {"tetra10": cells})
    with_pins(tmp_path / "pins.msh")
    for name in ("bent.vtu", "pins.msh"):
        convert_mesh(tmp_path / name, tmp_path / "mesh.h5")
        assert measures(tmp_path / "mesh.h5") == pytest.approx(expected := measures(tmp_path / name))
    assert len(expected) > 1


def test_a_file_of_the_first_format_opens():
    assert_is_the_box(mesh := read_mesh(Path(__file__).with_name("converted_version_1.h5")), "tetra")
    assert (mesh.boundary_names, mesh.region_names) == (files.BOUNDARIES, files.REGIONS)


def test_bad_input(tmp_path):
    source, _ = saved(tmp_path, "gmsh4.msh", files.box("tetra"))
    convert_mesh(source, target := tmp_path / "mesh.h5")
    intact = target.read_bytes()
    (tmp_path / "empty.msh").touch()
    (tmp_path / "mesh.h5.gz").write_bytes(gzip.compress(intact))
    saved(tmp_path, "heavy.xdmf", files.box("tetra"))
    for call, message in [
        (lambda: convert_mesh(source, source), "exists, and is no converted mesh"),
        (lambda: convert_mesh(tmp_path / "heavy.xdmf", tmp_path / "heavy.h5"), "exists, and is no converted mesh"),
        (lambda: read_mesh(tmp_path / "mesh.h5.gz"), "only unzipped"),
        (lambda: convert_mesh(source, tmp_path / "other.h5.gz"), "never gzipped"),
        (lambda: convert_mesh(source, source / "other.h5"), "gmsh4.msh is a file"),
        (lambda: convert_mesh(target, tmp_path / "other.h5"), "converted mesh already"),
        (lambda: convert_mesh(tmp_path / "empty.msh", target), "empty"),
        (lambda: read_mesh(target, facets=source), "has its tags"),
    ]:
        with pytest.raises((ValueError, FileExistsError, NotADirectoryError), match=message):
            call()
    assert target.read_bytes() == intact and not list(tmp_path.glob("*.partial"))
    for damaged in (intact[: len(intact) // 2], intact[:-200] + bytes([intact[-200] ^ 1]) + intact[-199:]):
        target.write_bytes(damaged)
        with pytest.raises(MeshError, match="truncated|damaged"):
            read_mesh(target)
    target.write_bytes(intact)
    with h5py.File(target, "r+") as file:
        file["biotfd_mesh"].attrs["format_version"] = 99
    with pytest.raises(MeshError, match="upgrade"):
        read_mesh(target)
