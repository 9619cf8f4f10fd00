"""Files that are damaged, or that unfold to more than any memory holds."""

import gzip
import struct
import tracemalloc
import warnings

import firedrake as fd
import h5py
import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import biotfd
from biotfd import MeshError, TimeSeries, read_field, read_mesh
from mesh_files import box
from support import square
from test_components import with_views
from test_meshes import FORMATS, saved

LEGACY = "# vtk DataFile Version 3.0\ntitle\nASCII\nDATASET "
POINT = LEGACY + "UNSTRUCTURED_GRID\nPOINTS 1 float\n0 0 0\n"
VTU = '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{}</UnstructuredGrid></VTKFile>'
XDMF = "<Xdmf><Grid><Topology/><Geometry>{}</Geometry></Grid>{}</Xdmf>"
DECK = "*Node\n1,0,0\n2,1,0\n3,0,1\n*Element,type=CPE3,elset=A\n1,1,2,3\n"


def doubling_items(count):
    items = ['<DataItem Name="0">0 0 0</DataItem>']
    for level in range(1, count):
        reference = f"""<DataItem Reference="/Xdmf/DataItem[@Name='{level - 1}']"/>"""
        items.append(
            f'<DataItem Name="{level}" ItemType="Function" Function="JOIN($0;$1)">{2 * reference}</DataItem>'
        )
    return XDMF.format(items[-1], "".join(items[:-1]))


BOMBS = {
    "grid.vtk": (
        "expansion",
        LEGACY + "STRUCTURED_POINTS\ndimensions 1000 1000\n1000\nORIGIN 0 0 0\nSPACING 1 1 1\n",
    ),
    "cells.vtk": ("expansion", POINT + "CELLS 1 2000000000\n1 0\n"),
    "field.vtk": ("expansion", POINT + "FIELD data 1\nk 100000 100000 double\n1\n"),
    "tuples.vtu": ("expansion", VTU.format('<FieldData><DataArray NumberOfTuples="2000000000"/></FieldData>')),
    "offsets.vtu": (
        "expansion",
        VTU.format(
            '<Piece NumberOfPoints="0" NumberOfCells="1"><Cells>'
            '<DataArray type="Int64" Name="offsets" format="ascii">100000000000000</DataArray></Cells></Piece>'
        ),
    ),
    "deep.vtu": ("nesting", VTU.format("<a>" * 10**5 + "</a>" * 10**5)),
    "deep.xml": ("nesting", "<a>" * 10**5 + "</a>" * 10**5),
    "cycle.xdmf": (
        "nesting",
        XDMF.format('<DataItem Reference="/Xdmf/A"/>', '<A Reference="/Xdmf/B"/><B Reference="/Xdmf/A"/>'),
    ),
    "doubling.xdmf": ("expansion", doubling_items(40)),
    "sets.inp": ("expansion", DECK + "*Elset,elset=A\nA,A,A\n" * 40),
}


def refused_with_little_memory(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read()
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", BOMBS)
def test_a_small_file_that_claims_too_much_is_refused(tmp_path, name):
    limit, text = BOMBS[name]
    (tmp_path / name).write_text(text)
    refused_with_little_memory(lambda: read_mesh(tmp_path / name), f"{name}.*biotfd.limits.{limit}")


def test_so_is_one_that_unzips_to_too_much(tmp_path):
    (tmp_path / "a.msh.gz").write_bytes(gzip.compress(b"0 " * 2**21) * 1000)
    refused_with_little_memory(lambda: read_mesh(tmp_path / "a.msh.gz"), "biotfd.limits.expansion")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["mesh/topology"] = [[0, 1, 2]]
        file.create_dataset("mesh/coordinates", (10**9, 3), float, compression="gzip", chunks=(10**4, 3))[0] = 1
    refused_with_little_memory(lambda: read_mesh(tmp_path / "a.h5"), "biotfd.limits.expansion")


@pytest.mark.parametrize("name", ["cut.nii", "cut.nii.gz"])
def test_and_an_image_with_fewer_voxels_than_it_claims(tmp_path, name):
    data = nibabel.Nifti1Image(np.ones((2, 2, 2), "f4"), np.eye(4)).to_bytes()
    data = data[:42] + struct.pack("<3h", 600, 600, 600) + data[48:]
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    refused_with_little_memory(lambda: read_field(tmp_path / name, square()), "claims more than the file holds")


@pytest.mark.parametrize("limit", ["table_bytes", "mesh_bytes", "image_bytes", "nesting"])
def test_each_limit_can_be_set(tmp_path, monkeypatch, limit):
    (tmp_path / "a.csv").write_text("0,1\n1,2\n")
    nibabel.save(nibabel.Nifti1Image(np.ones((2, 2, 2), "f4"), np.eye(4)), tmp_path / "a.nii")
    read = {
        "table_bytes": lambda: TimeSeries.read(fd.Constant(0), tmp_path / "a.csv"),
        "image_bytes": lambda: read_field(tmp_path / "a.nii", square()),
    }.get(limit, lambda: read_mesh(saved(tmp_path, "dolfin.xml", box("triangle"))[0]))
    read()
    monkeypatch.setattr(biotfd.limits, limit, 2)
    with pytest.raises(ValueError, match=f"Raise biotfd.limits.{limit}"):
        read()


#: VTK and HDF5 parse the others.
OWN = [name for name in FORMATS if not name.endswith((".vtu", ".vtk", ".h5")) and "hdf" not in name]
WORDS = [
    b"",
    b"0",
    b"-1",
    b"7",
    b"99999999999",
    b"1e400",
    b"nan",
    b"x",
    b"\n",
    b" ",
    b"\xff\xff\xff\x7f",
    b"<",
    b"$",
    b"*",
]


def garbled(whole, data):
    start = data.draw(st.integers(0, len(whole) - 1))
    return whole[:start] + data.draw(st.sampled_from(WORDS)) + whole[start + data.draw(st.integers(0, 4)) :]


def volume_or_none(path, options):
    try:
        with warnings.catch_warnings(action="ignore"):
            return fd.assemble(1 * fd.dx(read_mesh(path, **options)))
    except (MeshError, FileNotFoundError) as error:
        assert path.name in str(error)
        return None


@pytest.mark.parametrize("name", OWN)
@given(data=st.data())
@settings(max_examples=20)
def test_a_file_that_is_cut_or_garbled_gives_a_mesh_or_a_clear_error(tmp_path_factory, name, data):
    path, options = saved(tmp_path_factory.mktemp("garbled"), name, box("tetra"))
    whole = path.read_bytes()
    path.write_bytes(whole[: data.draw(st.integers(0, len(whole)))])
    assert volume_or_none(path, options) in (None, pytest.approx(12))
    path.write_bytes(garbled(whole, data))
    assert (volume := volume_or_none(path, options)) is None or 0 < volume < np.inf


@given(st.sampled_from(["2.2", "4.1"]), st.data())
@settings(max_examples=100)
def test_so_do_the_data_in_a_gmsh_file(tmp_path_factory, version, data):
    path, whole = tmp_path_factory.mktemp("garbled") / "square.msh", with_views(version)
    cut = data.draw(st.booleans())
    path.write_bytes(whole[: data.draw(st.integers(0, len(whole)))] if cut else garbled(whole, data))
    try:
        values = read_field(path, square(1), "p").dat.data_ro
    except ValueError as error:
        assert "square.msh" in str(error)
    else:
        assert sorted(values) == [0, 1, 2, 3] if cut else np.isfinite(values).all()
