"""XDMF: one grid for the mesh, and perhaps more for tags and fields. Of a time series, the first time counts."""

import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.formats.xdmf_data import Document
from biotfd.mesh.raw import Arrays, ElementData, Elements, RawMesh
from biotfd.mesh.shapes import SHAPES, checked_shape

_SHAPES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "quadrilateral": "quad"}
_SHAPES |= {"tetrahedron": "tetra", "tri": "triangle", "tet": "tetra", "hex": "hexahedron"}
# The first three are followed by their number of nodes.
_MIXED = {1: "vertex", 2: "line", 3: "polygon", 4: "triangle", 5: "quad", 6: "tetra", 7: "pyramid", 8: "wedge"}
_MIXED |= {9: "hexahedron", 34: "line3", 35: "quad9", 36: "triangle6", 37: "quad8", 38: "tetra10"}
_MIXED |= {39: "pyramid13", 40: "wedge15", 41: "wedge18", 48: "hexahedron20", 50: "hexahedron27"}
_TENSOR6 = [0, 1, 2, 1, 3, 4, 2, 4, 5]


def read(path: Path) -> RawMesh:
    """Read all grids of an XDMF file, which must share their points."""
    document = Document(path)
    root = document.root
    series = [each.findall("Grid") for each in root.iter("Grid") if each.get("CollectionType") == "Temporal"]
    later = {grid for steps in series for step in steps[1:] for grid in step.iter("Grid")}
    uniform = [grid for grid in root.iter("Grid") if grid not in later and grid.find("Grid") is None]
    grids = [grid for grid in uniform if grid.find("Topology") is not None]
    if not grids or (geometry := root.find(".//Geometry[DataItem]")) is None:
        raise MeshError("it is not an XDMF mesh: it has no Topology or no Geometry")
    mesh = RawMesh(_points(geometry, document), [])
    for grid in grids:
        for own in grid.findall("Geometry[DataItem]"):
            if own is not geometry and not np.array_equal(_points(own, document), mesh.points):
                raise MeshError("its grids have different points; save the mesh in one piece")
        groups = _groups(document.resolved(grid.findall("Topology")[0]), document)
        mesh.elements += [elements for elements, _ in groups]
        is_result = grid is not grids[0] and any(grid in steps for steps in series)
        mesh.tables.append(
            ElementData(groups, _arrays(grid, "Cell", document), of_tags=False if is_result else None)
        )
    for grid in uniform:
        mesh.point_data |= _arrays(grid, "Node", document)
        if grid not in grids:  # it includes the first
            mesh.tables.append(ElementData(mesh.tables[0].groups, _arrays(grid, "Cell", document), of_tags=False))
    for information in root.iter("Information"):
        for entry in re.finditer(r'<map key="([^"]*)" dim="(\d)">(\d+)<', information.text or ""):
            mesh.names[int(entry[2]), ElementTree.fromstring(f"<a>{entry[1]}</a>").text or ""] = int(entry[3])
    return mesh


def _points(geometry: Element, document: Document) -> np.ndarray:
    """The coordinates in a <Geometry>, with a row for each point."""
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([document.values(item).ravel() for item in geometry.findall("DataItem")])
    if layout not in ("XY", "XYZ"):
        raise MeshError(f"the XDMF geometry type {layout} is not supported")
    return document.data(geometry).reshape(-1, len(layout))


def _arrays(grid: Element, centre: str, document: Document) -> Arrays:
    """A grid's attributes on the "Cell" or the "Node", with symmetric tensors written out in full."""

    def values(attribute: Element) -> np.ndarray:
        data = document.data(attribute)
        symmetric = attribute.get("AttributeType", attribute.get("Type")) == "Tensor6"
        return data.reshape(-1, 6)[:, _TENSOR6] if symmetric else data

    attributes = [each for each in grid.findall("Attribute") if each.get("Center", "Node") == centre]
    return {attribute.get("Name", ""): partial(values, attribute) for attribute in attributes}


def _groups(topology: Element, document: Document) -> list[tuple[Elements, np.ndarray]]:
    """The elements of a <Topology> by shape, each group with its rows in the grid's cell data."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    data = document.data(topology).ravel().astype(np.int64)
    name, _, size = kind.partition("_")
    if kind == "mixed":
        groups = _unmixed(data)
    else:
        name = _SHAPES.get(name, name)
        count = int(size or topology.get("NodesPerElement") or (SHAPES[name].corners if name in SHAPES else 0))
        groups = [(Elements(_shape(name, count), data.reshape(-1, count)), np.arange(len(data) // count))]
    for elements, _ in groups:
        elements.nodes = elements.nodes - int(topology.get("BaseOffset", 0))
    found = sum(len(rows) for _, rows in groups)
    if (claimed := int(topology.get("NumberOfElements", found))) != found:
        raise MeshError(f"its Topology claims {claimed} elements, and the file holds {found}")
    return groups


def _shape(name: str, nodes: int) -> str:
    return checked_shape({3: "triangle", 4: "quad"}.get(nodes, name) if name == "polygon" else name, nodes)


def _unmixed(data: np.ndarray) -> list[tuple[Elements, np.ndarray]]:
    """Group the elements of a mixed topology, in which each is a type code followed by its nodes."""
    values = data.tolist()
    at = 0
    found = []
    sizes = {
        code: int(re.sub(r"\D", "", name) or SHAPES[name].corners) for code, name in _MIXED.items() if code > 3
    }
    while at < len(values):
        if (code := values[at]) not in _MIXED:
            raise MeshError(f"it has cells of the XDMF type {code}, which is not supported")
        at += 2 if code <= 3 else 1
        size = sizes.get(code) or max(values[at - 1], 1)
        found.append((code, size, at))
        at += size
    if at != len(values):
        raise MeshError("its mixed Topology is truncated")
    table = np.array(found)
    groups = []
    for code, size in np.unique(table[:, :2], axis=0).tolist():
        rows = np.flatnonzero((table[:, :2] == (code, size)).all(axis=1))
        groups.append((Elements(_shape(_MIXED[code], size), data[table[rows, 2:] + np.arange(size)]), rows))
    return groups
