"""VTU and legacy VTK files, which VTK parses."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkCellTypeUtilities, vtkDataSet
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from biotfd.errors import MeshError
from biotfd.input_limits import check_expansion
from biotfd.mesh.formats import files
from biotfd.mesh.raw import Arrays, ElementData, Elements, RawMesh
from biotfd.mesh.shapes import FACETS, checked_shape

_CODES = {
    "vertex": (1,),
    "line": (3, 4, 21, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "pyramid": (14, 27),
    "wedge": (13, 26, 32, 73),
    "hexahedron": (11, 12, 25, 29, 72),
}
_SHAPES = {code: shape for shape, codes in _CODES.items() for code in codes}
_POLYGON = 7
_PIXEL_AND_VOXEL = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_INTEGERS = {b"8": b"char", b"16": b"short", b"32": b"int"}
# VTK asks for the memory that a header claims before it reads on, and aborts if there is none.
_VALUE_BYTES = 8
_NO_PIECE = b'<Piece NumberOfPoints="0" NumberOfCells="0"><Cells><DataArray/></Cells></Piece>'
_OFFSETS = re.compile(rb"<DataArray\b[^>]*\bName\s*=\s*[\"']offsets[\"'][^>]*>")
# In a legacy file, the numbers behind a keyword or the name of an array, which multiply to a count of values.
_LEGACY_COUNTS = re.compile(
    rb"(?:^|\s)(?:DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)"
    rb"|(?:POINTS|CELL_TYPES|CELL_DATA|POINT_DATA|[XYZ]_COORDINATES|(?:FIELD|LOOKUP_TABLE)[ \t]+\S+)[ \t]+(\d+)"
    rb"|(?:CELLS|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS)\s+(\d+\s+\d+)"
    rb"|(\d+)[ \t]+(\d+)[ \t]+(?:bit|char|short|int|long|float|double|string|unsigned|signed|vtk))",
    re.I,
)
_LEGACY_WIDTHS = re.compile(
    rb"(?:SCALARS[ \t]+\S+[ \t]+\S+|(?:COLOR_SCALARS|TEXTURE_COORDINATES)[ \t]+\S+)[ \t]+(\d+)", re.I
)


def read_xml(path: Path) -> RawMesh:
    """Read a VTU file. Several pieces are merged into one mesh."""
    data = files.content(path).lstrip()
    if b"</VTKFile>" not in data[-1000:]:
        raise MeshError("it is truncated, or is not a VTU file: </VTKFile> is missing")
    head = files.shallow(data.partition(b"<AppendedData")[0])
    counts, tuples, widths = (
        list(map(int, re.findall(rb"\bNumberOf(?:%s)\s*=\s*[\"']\s*\+?(\d+)" % kind, head)))
        for kind in (b"Points|Cells", b"Tuples", b"Components")
    )
    values = max([sum(counts), *tuples]) * max([3, *widths])
    check_expansion(_VALUE_BYTES * values, len(data), "its header")
    values = max(values, _largest_offset(data))
    return _read(vtkXMLUnstructuredGridReader(), data, values, merge=len(counts) > 2)


def _largest_offset(data: bytes) -> int:
    """The offsets of a VTU file claim the size of its connectivity. VTK reads them here as plain field data."""
    head, mark, appended = data.partition(b"<AppendedData")
    arrays: list[bytes] = []
    for piece in re.split(rb"<Piece\b", head)[1:]:
        cells = re.search(rb"NumberOfCells\s*=\s*[\"']\s*\+?(\d+)", piece)
        for tag in _OFFSETS.finditer(piece) if cells and int(cells[1]) else ():
            end = (
                tag.end()
                if tag[0].endswith(b"/>")
                else piece.find(b"</DataArray>", tag.end()) + len(b"</DataArray>")
            )
            own = re.sub(
                rb"\b(Name|NumberOfTuples)\s*=\s*(\"[^\"]*\"|'[^']*')", b"", tag[0].removeprefix(b"<DataArray")
            )
            start = b'<DataArray Name="%d" NumberOfTuples="%s"' % (len(arrays), cells[1])  # type: ignore[index]
            arrays.append(start + own + piece[tag.end() : end])
    if not arrays:
        return 0
    grid = b"<UnstructuredGrid><FieldData>%s</FieldData>%s</UnstructuredGrid>" % (b"".join(arrays), _NO_PIECE)
    probe = head.partition(b"<UnstructuredGrid")[0] + grid + (mark + appended or b"</VTKFile>")
    fields = _parsed(vtkXMLUnstructuredGridReader(), probe, merge=False).GetFieldData()
    return max((int(abs(read().astype(float)).max(initial=0)) for read in _arrays(fields).values()), default=0)


def read_legacy(path: Path) -> RawMesh:
    """Read a legacy VTK file, whatever its kind of grid."""
    data = files.with_newlines(files.content(path))
    reader = vtkDataSetReader()
    # meshio writes names for the smaller integers that VTK does not know.
    data = re.sub(
        rb"vtktype(u?)int(8|16|32)\b", lambda name: (b"unsigned_" if name[1] else b"") + _INTEGERS[name[2]], data
    )
    for kind in ("Scalars", "Vectors", "Tensors", "Normals", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    body = data.split(b"\n", 2)[-1]  # the title is free text
    claims = [
        math.prod(max(map(int, each.split())) for each in found if each) for found in _LEGACY_COUNTS.findall(body)
    ]
    values = max(claims, default=0) * max([3, *map(int, _LEGACY_WIDTHS.findall(body))])
    return _read(reader, data, values, merge=False)


def _read(reader: Any, data: bytes, values: int, merge: bool) -> RawMesh:
    """Convert what a VTK reader makes of these bytes. Their headers claim up to so many `values` for one array."""
    check_expansion(_VALUE_BYTES * values, len(data), "its header")
    grid = _parsed(reader, data, merge)
    if not grid.GetNumberOfCells():
        raise MeshError("it has no cells, or is truncated")
    cells = grid.GetCells()
    codes = vtk_to_numpy(grid.GetCellTypes())
    nodes = vtk_to_numpy(cells.GetConnectivityArray())
    offsets = vtk_to_numpy(cells.GetOffsetsArray())
    groups = []
    for code, size in np.unique(np.column_stack([codes, np.diff(offsets)]), axis=0).tolist():
        rows = np.flatnonzero((codes == code) & (np.diff(offsets) == size))
        name = FACETS.get(size) if code == _POLYGON else _SHAPES.get(code)
        shape = checked_shape(name or vtkCellTypeUtilities.GetClassNameFromTypeId(code), size)
        groups.append(
            (Elements(shape, nodes[offsets[rows, None] + _PIXEL_AND_VOXEL.get(code, np.arange(size))]), rows)
        )
    mesh = RawMesh(vtk_to_numpy(grid.GetPoints().GetData()).copy(), [elements for elements, _ in groups])
    mesh.tables = [ElementData(groups, _arrays(grid.GetCellData()))]
    mesh.point_data = _arrays(grid.GetPointData())
    for array in [*_numeric(grid.GetPointData()), *_numeric(grid.GetCellData())]:
        names = map(array.GetComponentName, range(array.GetNumberOfComponents()))
        mesh.components[array.GetName()] = [name for name in names if name]
    for name, read in _arrays(grid.GetFieldData()).items():  # as meshio keeps Gmsh's names
        if (pair := read().ravel()).shape == (2,) and pair.dtype.kind == "i" and not name.startswith("OGS"):
            mesh.names[int(pair[1]), name] = int(pair[0])
    return mesh


def _parsed(reader: Any, data: bytes, merge: bool) -> Any:
    """The unstructured grid that a VTK reader makes of these bytes.

    VTK only prints its errors and goes on, so its messages are caught and raised.
    """
    messages = vtkStringOutputWindow()
    window = vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(messages)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        with files.on_disk(data, ".vtk") as copy:
            reader.SetFileName(copy)
            reader.Update()
    finally:
        vtkOutputWindow.SetInstance(window)
        vtkLogger.SetStderrVerbosity(verbosity)
    grid = reader.GetOutput()
    said = re.sub(r"^.*, line \d+$|vtk\w+ \(0x\w+\):", "", messages.GetOutput(), flags=re.M)
    if said.strip() or not isinstance(grid, vtkDataSet):
        first = said.strip().partition("\n")[0].replace(copy, "the file")[:200]
        raise MeshError(f"it is truncated or malformed, or claims more than it holds ({first})")
    if merge or not grid.IsA("vtkUnstructuredGrid"):
        unstructured = vtkAppendFilter()
        unstructured.SetMergePoints(merge)
        unstructured.AddInputData(grid)
        unstructured.Update()
        return unstructured.GetOutput()
    return grid


def _arrays(data: Any) -> Arrays:
    """The numeric arrays of VTK's cell, point or field data."""
    return {array.GetName() or "": partial(np.array, vtk_to_numpy(array)) for array in _numeric(data)}


def _numeric(data: Any) -> list:
    return [each for each in map(data.GetArray, range(data.GetNumberOfArrays())) if each is not None]
