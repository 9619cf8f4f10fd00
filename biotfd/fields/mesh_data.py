"""The cell or point data of a mesh file."""

from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import VTK_TETRA, VTK_TRIANGLE, vtkCellArray, vtkPolyData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkProbeFilter

from biotfd.errors import MeshError
from biotfd.fields.samples import FieldSampler, tensors
from biotfd.mesh.cleaning import Cells, clean_cells
from biotfd.mesh.formats import READERS, blaming, files, through_meshio
from biotfd.mesh.nearness import nearest
from biotfd.mesh.raw import RawMesh

# Shares of the file's extent, both for round-off: within the first a point is a node, and within the second it
# lies in a cell.
_SAME_NODE = 1e-10
_IN_CELL = 1e-7


def from_mesh_file(path: Path, name: str | None, scale: float, dim: int) -> FieldSampler:
    """Read an array of a mesh file as a field: constant by cell for cell data, and linear for point data."""
    with blaming(path):
        raw = (READERS | {".msh": through_meshio.read_gmsh_data})[files.suffix(path)](path)
        if raw.dimension != dim:
            raise MeshError(f"its cells are {raw.dimension}D, and those of the mesh {dim}D")
        tables = {each: table for table in raw.tables if table.dimension == dim for each in table.arrays}
        name = _chosen(name, [*tables, *raw.point_data])
        if name in tables:
            table = tables[name]
            raw.elements = [elements for elements, _ in table.groups if elements.dimension == dim]
            rows = np.concatenate([rows for elements, rows in table.groups if elements.dimension == dim])
            data = table.arrays[name]().reshape(table.count, -1)[rows]
        else:
            data = raw.point_data[name]().reshape(len(raw.points), -1)
        cells = clean_cells(raw, split=True)
        values = _shaped(data.astype(float), cells.axes, name)
    points = cells.points * scale

    def by_cell(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _containing(points, cells.vertices, places)
        parents = np.zeros(len(cells.vertices), dtype=int)
        parents[cells.origins[:, 1]] = cells.origins[:, 0]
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
    return FieldSampler(False, by_cell, box) if name in tables else FieldSampler(True, by_point, box)


def _chosen(name: str | None, names: list[str]) -> str:
    """The name of the array to read: the user's, or else the only one that is not the format's own."""
    own = [each for each in names if not each.startswith(("gmsh:", "medit:", "bulk_"))]
    if name in names or name is None and len(own) == 1:
        return name or own[0]
    fault = "name= is needed" if name is None else f"it has no data {name!r}"
    raise MeshError(f"{fault}; its cell and point data are: {', '.join(own) or 'none'}")


def _shaped(data: np.ndarray, axes: list[int], name: str) -> np.ndarray:
    """The rows as scalars, vectors or tensors, restricted to the file's axes that the mesh has."""
    count = data.shape[1]
    dim = len(axes)
    if count in (1, dim, dim * dim):
        return data.reshape(len(data), *{1: (), dim: (dim,)}.get(count, (dim, dim)))
    if count == 3:
        return data[:, axes]
    if count not in (6, 9):
        raise MeshError(f"its data {name!r} has {count} components, which make no scalar, vector or tensor")
    whole = tensors(data, "xx yy zz xy yz xz") if count == 6 else data.reshape(-1, 3, 3)
    return whole[:, axes][:, :, axes]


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
