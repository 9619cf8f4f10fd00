"""Legacy DOLFIN's HDF5 and XML files."""

from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh import converted
from biotfd.mesh.formats import files
from biotfd.mesh.raw import ElementData, Elements, RawMesh
from biotfd.mesh.shapes import FACETS, checked_shape

_SHAPES = {"point": "vertex", "interval": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_BY_VERTEX_COUNT = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra", 8: "hexahedron"}
_TENSOR_TO_VTK = {"quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def read_hdf5(path: Path) -> RawMesh:
    """Read the mesh of a DOLFIN HDF5 file, with its mesh functions as data by element."""
    with files.hdf5(files.content(path)) as file:
        if converted.GROUP in file:
            raise MeshError("it is a converted mesh, which only read_mesh reads, and only unzipped")
        groups = {
            name: group for name, group in file.items() if isinstance(group, h5py.Group) and "topology" in group
        }
        located = [name for name, group in groups.items() if "coordinates" in group]
        if not located:
            raise MeshError(
                "it is not a DOLFIN mesh: no group has coordinates and topology. If it has an .xdmf file, read that"
            )
        main = "mesh" if "mesh" in located else min(located, key=lambda name: "values" in groups[name])
        mesh = RawMesh(files.dataset(groups[main], "coordinates"), [])
        for name, group in groups.items():
            if name != main and "values" not in group:
                continue
            vertices = files.dataset(group, "topology")
            kind = group["topology"].attrs.get("celltype", "")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            shape = _SHAPES.get(kind, kind) or _BY_VERTEX_COUNT[vertices.shape[1]]
            mesh.elements.append(Elements(checked_shape(shape, vertices.shape[1]), vertices))
            if "values" in group:
                values = files.dataset(group, "values")
                whole = bool((values == np.round(values)).all())
                mesh.tables.append(ElementData.in_order(mesh.elements[-1:], {name: values.ravel}, of_tags=whole))
    return mesh


def read_xml(path: Path) -> RawMesh:
    """Read a DOLFIN XML mesh, with the tags in its <domains>."""
    root = files.xml(path)
    vertices = root.find(".//mesh/vertices")
    cells = root.find(".//mesh/cells")
    if vertices is None or cells is None or not len(cells):
        raise MeshError(
            "it is not a DOLFIN XML mesh with vertices and cells. A file of tags goes in facets= or regions="
        )
    points = np.array([[float(vertex.get(axis, 0)) for axis in "xyz"] for vertex in _in_order(vertices)])
    if len(kinds := {cell.tag for cell in cells}) > 1:
        raise MeshError(f"it has mixed cells, which DOLFIN never writes: {' and '.join(sorted(kinds))}")
    shape = _SHAPES.get(cells[0].tag, cells[0].tag)
    keys = [f"v{i}" for i in range(len(cells[0].attrib) - 1)]
    table = np.array([[int(cell.attrib[key]) for key in keys] for cell in _in_order(cells)])
    mesh = RawMesh(
        points, [Elements(checked_shape(shape, len(keys)), table[:, _TENSOR_TO_VTK.get(shape, slice(None))])]
    )
    for collection in root.findall(".//domains/mesh_value_collection"):
        mesh.elements += _tagged(collection, mesh)
    return mesh


def read_xml_tags(path: Path, mesh: RawMesh) -> RawMesh:
    """Read a DOLFIN XML file of tags that belong to this mesh."""
    root = files.xml(path)
    for name in ("mesh_value_collection", "mesh_function", "meshfunction"):
        if (collection := root.find(f".//{name}")) is not None:
            return RawMesh(mesh.points, _tagged(collection, mesh))
    raise MeshError("it holds no DOLFIN mesh function")


def _check_size(parent: ElementTree.Element) -> None:
    if (claimed := int(parent.get("size", len(parent)))) != len(parent):
        raise MeshError(f"its <{parent.tag}> claims {claimed} entries, and the file holds {len(parent)}")


def _in_order(parent: ElementTree.Element) -> list[ElementTree.Element]:
    """The children of an XML element, sorted by their attribute "index"."""
    _check_size(parent)
    ids = np.array([int(child.attrib["index"]) for child in parent])
    return [parent[index] for index in files.indices_of(ids, np.arange(len(ids)), "index").tolist()]


def _tagged(collection: ElementTree.Element, mesh: RawMesh) -> list[Elements]:
    """The cells or facets that a mesh function or a value collection tags."""
    _check_size(collection)
    cells = mesh.elements[0]
    dim = int(collection.attrib["dim"])
    if not len(collection) or dim < mesh.dimension - 1:
        return []
    tags = np.array([float(entry.attrib["value"]) for entry in collection])
    by_cell = "cell_index" in collection[0].attrib
    index = np.array([int(entry.attrib["cell_index" if by_cell else "index"]) for entry in collection])
    if dim == mesh.dimension:
        return [Elements(cells.shape, cells.nodes[_checked(index, len(cells.nodes))], tags)]
    if not by_cell:
        raise MeshError(
            "it lists facets by DOLFIN's own numbers, which differ between versions. "
            "Load and save it once in DOLFIN, which then lists them by cell"
        )
    if cells.shape in _TENSOR_TO_VTK:
        raise MeshError("facet tags in DOLFIN XML are supported for triangles and tetrahedra only")
    # DOLFIN sorts the vertices of each cell, and its facet i lies opposite vertex i.
    sides = np.sort(cells.nodes, axis=1)[:, list(combinations(range(dim + 2), dim + 1))[::-1]]
    local = np.array([int(entry.attrib["local_entity"]) for entry in collection])
    return [Elements(FACETS[dim + 1], sides[_checked(index, len(sides)), _checked(local, dim + 2)], tags)]


def _checked(indices: np.ndarray, count: int) -> np.ndarray:
    if indices.min() < 0 or indices.max() >= count:
        raise MeshError("its tags refer to cells or facets that the mesh does not have")
    return indices
