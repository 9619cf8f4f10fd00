"""The cell or point data of a mesh file."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import VTK_TETRA, VTK_TRIANGLE, vtkCellArray, vtkPolyData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkProbeFilter

from biotfd.errors import MeshError
from biotfd.fields.components import axes_of, shaped
from biotfd.fields.samples import FieldSampler, Request, is_finite
from biotfd.mesh.cleaning import Cells, clean_cells
from biotfd.mesh.formats import READERS, blaming, files, gmsh
from biotfd.mesh.nearness import nearest
from biotfd.mesh.raw import Arrays, RawMesh

# Shares of the file's extent, both for round-off: within the first a point is a node, and within the second it
# lies in a cell.
_SAME_NODE = 1e-10
_IN_CELL = 1e-7


def from_mesh_file(path: Path, request: Request) -> FieldSampler:
    """Read an array of a mesh file as a field: constant by cell for cell data, and linear for point data."""
    if request.interpolate is not None:
        raise ValueError("interpolate= applies to images")
    dim = request.dim
    scale = request.scale
    notes: list[str] = []
    with blaming(path):
        raw = (READERS | {".msh": partial(gmsh.read, with_data=True)})[files.suffix(path)](path)
        if raw.dimension != dim:
            raise MeshError(f"its cells are {raw.dimension}D, and those of the mesh {dim}D")
        own = [table for table in raw.tables if table.dimension == dim]
        for arrays in [raw.point_data, *(table.arrays for table in own)]:
            _join_components(arrays, request.name, raw)
        tables = {each: table for table in own for each in table.arrays}
        name = _chosen(request.name, [*tables, *raw.point_data])
        if name in tables:
            table = tables[name]
            raw.elements = [elements for elements, _ in table.groups if elements.dimension == dim]
            rows = np.concatenate([rows for elements, rows in table.groups if elements.dimension == dim])
            data = table.arrays[name]().reshape(table.count, -1)[rows]
        else:
            data = raw.point_data[name]().reshape(len(raw.points), -1)
        cells = clean_cells(raw, split=True)
        order = _order(request.components, raw.components.get(name, ()), data.shape[1], notes)
        values = shaped(data.astype(float), order, cells.axes, name, notes)
    points = cells.points * scale

    def by_cell(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _containing(points, cells.vertices, places)
        parents = np.zeros(len(cells.vertices), dtype=int)
        # A cell that is listed twice may have its value once.
        rows, pieces = cells.origins[np.argsort(is_finite(values)[cells.origins[:, 0]], kind="stable")].T
        parents[pieces] = rows
        return values[parents[found]], found < 0

    def by_point(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate by barycentric coordinates. Also returns a mask of the points outside the file."""
        found = _containing(points, cells.vertices, places)
        at_vertices = _at_vertices(values, raw, cells)
        corners = points[cells.vertices[found]]
        shares = np.linalg.solve((corners[:, 1:] - corners[:, :1]).mT, (places - corners[:, 0])[..., None])[..., 0]
        result = np.einsum(
            "nk,nk...->n...", np.c_[1 - shares.sum(axis=1), shares], at_vertices[cells.vertices[found]]
        )
        # A node of the file itself keeps its value to the last digit, on a curved side too.
        distances, rows = nearest(raw.points[:, cells.axes] * scale, places)
        same = distances <= _SAME_NODE * np.ptp(points, axis=0).max()
        result[same] = values[rows[same]]
        return result, (found < 0) & ~same

    box = np.array([points.min(axis=0), points.max(axis=0)])
    return FieldSampler(
        name not in tables, by_cell if name in tables else by_point, box, [f"in {path}, {each}" for each in notes]
    )


def _chosen(name: object, names: list[str]) -> str:
    """The name of the array to read: the user's, or else the only one that is not the format's own."""
    own = [each for each in names if not each.startswith(("gmsh:", "medit:", "bulk_"))]
    if name in names or name is None and len(own) == 1:
        return own[0] if name is None else str(name)
    fault = "name= is needed" if name is None else f"it has no data {name!r}"
    raise MeshError(f"{fault}; its cell and point data are: {', '.join(own) or 'none'}")


def _join_components(arrays: Arrays, name: object, raw: RawMesh) -> None:
    """Add the array of this name, if it comes as one for each component, as in Exodus."""
    parts = {
        each: read for each, read in arrays.items() if re.fullmatch(rf"{re.escape(str(name))}[_ .]?[xyzXYZ]+", each)
    }
    if isinstance(name, str) and name not in arrays and len(parts) > 1:
        arrays[name] = lambda: np.column_stack([read().ravel() for read in parts.values()])
        raw.components[name] = [each[len(name) :] for each in parts]


def _order(given: str | None, named: Sequence[str], count: int, notes: list[str]) -> list[str] | None:
    """The axes of each component, as the user or else the file names them."""
    if given is None:
        order = axes_of(named) if len(named) == count else None
        if named and count > 3 and not order and not all(map(str.isdigit, named)):
            notes.append(f"the names {', '.join(named)} give no order of the components; pass components=")
        return order
    if not (order := axes_of(str(given).replace(",", " ").split())) or len(order) != count:
        raise MeshError(f"components={given!r} must name the axes of its {count} components, as in 'xx yy xy'")
    return order


def _at_vertices(values: np.ndarray, raw: RawMesh, cells: Cells) -> np.ndarray:
    """Point data on the vertices of the clean cells.

    A vertex that was added at the centre of a split cell gets the mean of its neighbours.
    """
    result = np.zeros((len(cells.points), *values.shape[1:]))
    known = cells.numbers[: len(raw.points)]
    result[known[known >= 0]] = values[known >= 0]
    for centre in np.setdiff1d(cells.numbers[len(raw.points) :], [-1]):
        result[centre] = result[np.setdiff1d(cells.vertices[(cells.vertices == centre).any(axis=1)], centre)].mean(
            axis=0
        )
    return result


def _containing(points: np.ndarray, simplices: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The simplex that holds each place, or -1."""
    low = points.min(axis=0)
    extent = np.ptp(points, axis=0).max()

    def in_vtk(coordinates: np.ndarray) -> vtkPoints:
        result = vtkPoints()
        result.SetData(numpy_to_vtk(np.pad((coordinates - low) / extent, [(0, 0), (0, 3 - len(low))]), deep=True))
        return result

    grid = vtkUnstructuredGrid()
    cells = vtkCellArray()
    cloud = vtkPolyData()
    probe = vtkProbeFilter()
    cells.SetData(simplices.shape[1], numpy_to_vtkIdTypeArray(simplices.ravel().astype(np.int64), deep=True))
    grid.SetPoints(in_vtk(points))
    grid.SetCells(VTK_TETRA if len(low) == 3 else VTK_TRIANGLE, cells)
    numbers = numpy_to_vtk(np.arange(1, len(simplices) + 1), deep=True)
    numbers.SetName("number")
    grid.GetCellData().AddArray(numbers)
    cloud.SetPoints(in_vtk(places))
    probe.SetSourceData(grid)
    probe.SetInputData(cloud)
    probe.ComputeToleranceOff()
    probe.SetTolerance(_IN_CELL)
    probe.Update()
    return vtk_to_numpy(probe.GetOutput().GetPointData().GetArray("number")) - 1
