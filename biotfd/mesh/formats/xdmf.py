"""XDMF as meshio, DOLFIN and DOLFINx write it: one grid for the mesh, and perhaps more for tags."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.formats import files
from biotfd.mesh.raw import SHAPES, UNTAGGED, Elements, RawMesh

_SHAPES = {"polyvertex": "vertex", "polyline": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_MIXED = {1: "vertex", 2: "line", 4: "triangle", 5: "quad", 6: "tetra", 9: "hexahedron"}
_UNSUPPORTED = {3: "polygon", 7: "pyramid", 8: "wedge"}


def read(path: Path) -> RawMesh:
    root = files.xml(path)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = root.find(".//Geometry")
    if not grids or geometry is None:
        raise MeshError("it is not an XDMF mesh: it has no Topology or no Geometry")
    if any(grid.get("CollectionType") == "Temporal" and grids[0] in list(grid) for grid in root.iter("Grid")):
        grids = grids[:1]
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    if layout not in ("XY", "XYZ"):
        raise MeshError(f"the XDMF geometry type {layout} is not supported")
    mesh = RawMesh(_data(geometry, path).reshape(-1, len(layout)), [])
    for grid in grids:
        for own in grid.findall("Geometry[DataItem]"):
            if own is not geometry and not np.array_equal(_data(own, path).ravel(), mesh.points.ravel()):
                raise MeshError("its grids have different points; save the mesh in one piece")
        mesh.elements += _elements(grid, path)
    for information in root.iter("Information"):
        for entry in re.finditer(r'<map key="([^"]*)" dim="(\d)">(\d+)<', information.text or ""):
            mesh.names[int(entry[2]), ElementTree.fromstring(f"<a>{entry[1]}</a>").text or ""] = int(entry[3])
    return mesh


def _elements(grid: ElementTree.Element, path: Path) -> list[Elements]:
    (topology, *_) = grid.findall("Topology")
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    data, shape = _data(topology, path).ravel(), _SHAPES.get(kind, kind)
    if kind == "mixed":
        groups = _unmix(data.astype(np.int64))
    elif shape in SHAPES and int(topology.get("NodesPerElement", SHAPES[shape][1])) == SHAPES[shape][1]:
        vertices = data.reshape(-1, SHAPES[shape][1])
        groups = [(shape, vertices, np.arange(len(vertices)))]
    else:
        return [Elements(kind, np.zeros((1, 0), dtype=int))]
    count = sum(len(vertices) for _, vertices, _ in groups)
    if (claimed := int(topology.get("NumberOfElements", count))) != count:
        raise MeshError(f"its Topology claims {claimed} elements, and the file holds {count}")
    arrays = {a.get("Name", ""): _data(a, path) for a in grid.findall("Attribute") if a.get("Center") == "Cell"}
    tags = files.tags_among(arrays, count)
    return [
        Elements(shape, vertices, UNTAGGED if isinstance(tags, int) else tags[rows])
        for shape, vertices, rows in groups
    ]


def _unmix(data: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each shape's vertices, and its positions among all elements."""
    values, at, codes, starts = data.tolist(), 0, [], []
    while at < len(values):
        code = values[at]
        if code not in _MIXED:
            found = _UNSUPPORTED.get(code, f"XDMF type {code}")
            raise MeshError(f"it has mixed cells, among them {found} cells, which are not supported")
        at += 2 if code <= 2 else 1  # points and lines carry their vertex count
        codes.append(code)
        starts.append(at)
        at += SHAPES[_MIXED[code]][1]
    if at != len(values):
        raise MeshError("its mixed Topology is truncated")
    groups = []
    for code in sorted(set(codes)):
        shape, rows = _MIXED[code], np.flatnonzero(np.array(codes) == code)
        groups.append((shape, data[np.array(starts)[rows, None] + np.arange(SHAPES[shape][1])], rows))
    return groups


def _data(parent: ElementTree.Element, path: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None:
        raise MeshError(f"its {parent.tag} has no DataItem")
    body, storage = (item.text or "").strip(), item.get("Format", "XML")
    number_type = item.get("DataType", item.get("NumberType", "Float"))
    if storage == "XML":
        data = files.numbers(body)
        data = data if number_type == "Float" else data.astype(np.int64)
    elif storage == "HDF":
        name, _, inner = body.rpartition(":")
        with files.hdf5(files.content(_companion(path, name)), f"its data file {name}") as file:
            data = files.dataset(file, inner)
    else:
        code = {"Float": "f", "Int": "i"}.get(number_type, "u") + item.get("Precision", "4")
        data = np.fromfile(_companion(path, body), (">" if item.get("Endian") == "Big" else "<") + code)
    if (claimed := math.prod(map(int, item.get("Dimensions", str(data.size)).split()))) != data.size:
        raise MeshError(f"its {parent.tag} claims {claimed} values, and the file holds {data.size}")
    return data


def _companion(path: Path, name: str) -> Path:
    for candidate in (name, name + ".gz", Path(name.replace("\\", "/")).name):
        if (path.parent / candidate).is_file():
            return path.parent / candidate
    raise FileNotFoundError(f"{path} keeps its data in {path.parent / name}, which does not exist")
