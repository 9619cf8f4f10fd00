"""Gmsh 2.2 and 4.1, ASCII and binary."""

import re
import string
from collections import defaultdict
from pathlib import Path

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from biotfd.errors import MeshError
from biotfd.input_limits import check_expansion
from biotfd.mesh.formats import files, gmsh_data
from biotfd.mesh.raw import UNTAGGED, ElementData, Elements, RawMesh
from biotfd.mesh.shapes import SHAPES, checked_shape, in_vtk_order

_TYPES = gmsh_to_meshio_type | {18: "wedge15", 19: "pyramid13"}
_EDGES = {
    "tetra": "01 12 20 03 23 13",
    "pyramid": "01 03 04 12 14 23 24 34",
    "wedge": "01 02 03 12 14 25 34 35 45",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67",
}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_FORMAT = re.compile(rb"\s*(\S+)\s+([01])\s+([48])[ \t]*\r?\n")
#: Elements, with a row for each that holds its number and that of its entity.
_Group = tuple[Elements, np.ndarray]


class _Section:
    """The numbers of one section, as text or as bytes. Never hands out more than the section holds."""

    def __init__(self, name: str, body: bytes, binary: bool, size_type: str) -> None:
        self.name = name
        self.size = len(body)
        self.binary = binary
        self.size_type = size_type
        self._data = body if binary else files.numbers(body)
        self._at = 0

    def take(self, count: int, dtype: str | np.dtype) -> np.ndarray:
        """The next `count` numbers. `dtype` is their type in a binary file."""
        start = self._at
        self._at += int(count) * (np.dtype(dtype).itemsize if self.binary else 1)
        if count < 0 or self._at > len(self._data):
            raise MeshError(f"the header of ${self.name} claims more than the file holds")
        if isinstance(self._data, bytes):
            return np.frombuffer(self._data, dtype, int(count), start)
        return self._data[start : self._at]

    def sizes(self, count: int) -> list[int]:
        return [int(size) for size in self.take(count, self.size_type)]

    def ints(self, count: int) -> list[int]:
        return [int(number) for number in self.take(count, "<i4")]

    def count_line(self) -> int:
        """The count that opens a section of format 2, which is text even in a binary file."""
        if not isinstance(self._data, bytes):
            return self.ints(1)[0]
        self._at = self._data.index(b"\n") + 1
        return int(self._data[: self._at])

    def rest(self) -> np.ndarray:
        """All remaining numbers, which in a binary file are 4-byte integers."""
        return self.take((len(self._data) - self._at) // (4 if self.binary else 1), "<i4")

    def finish(self) -> None:
        """Raise if the section holds more than has been read."""
        left = self._data[self._at :]
        if len(left.strip() if isinstance(left, bytes) else left):
            raise MeshError(f"${self.name} holds more than its header says")


def read(path: Path, *, with_data: bool = False) -> RawMesh:
    """Read a Gmsh file, with its physical groups as tags, and `with_data` its views as well."""
    sections = _sections(files.with_newlines(files.content(path)))
    bodies = dict(sections)
    header = _FORMAT.match(bodies.get("MeshFormat", b""))
    if header is None:
        raise MeshError("it is not a Gmsh file: $MeshFormat is missing or malformed")
    version = header[1].decode()
    binary = header[2] == b"1"
    size_type = f"<u{header[3].decode()}"
    if version.split(".")[0] != "2" and version != "4.1":
        raise MeshError(f"Gmsh format {version} is not supported; export it as 4.1 or 2.2")
    if binary and bodies["MeshFormat"][header.end() :][:4] != b"\1\0\0\0":
        raise MeshError("big-endian binary Gmsh files are not supported; export it as ASCII")
    if "PartitionedEntities" in bodies:
        raise MeshError("it is partitioned; export it from Gmsh in one piece")

    def section(name: str) -> _Section:
        if name not in bodies:
            raise MeshError(f"it has no ${name} section; it may be truncated")
        return _Section(name, bodies[name], binary, size_type)

    if version == "4.1":
        ids, points = _nodes_4(section("Nodes"))
        groups = _elements_4(
            section("Elements"), _physical_tags(section("Entities")) if "Entities" in bodies else {}
        )
    else:
        ids, points = _nodes_2(section("Nodes"))
        groups = _elements_2(section("Elements"))
    elements = [group for group, _ in groups]
    for group in elements:
        group.shape = checked_shape(group.shape, group.nodes.shape[1])
        nodes = files.indices_of(ids.astype(np.int64), group.nodes.astype(np.int64))
        group.nodes = in_vtk_order(group.shape, nodes, _EDGES)
    lines = re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', files.text(bodies.get("PhysicalNames", b"")), re.M)
    mesh = RawMesh(points, elements, {(int(dim), name): int(tag) for dim, tag, name in lines})
    if with_data and groups:
        numbers, entities = np.concatenate([labels for _, labels in groups]).T
        physical = np.concatenate([np.broadcast_to(group.tags, len(group.nodes)) for group in elements]).clip(0)
        by_element = gmsh_data.arrays(sections, binary, numbers, "Element")
        by_element |= {"gmsh:physical": physical.copy, "gmsh:geometrical": entities.copy}
        mesh.tables = [ElementData.in_order(elements, by_element)]
        mesh.point_data = gmsh_data.arrays(sections, binary, ids, "Node")
    return mesh


def _sections(data: bytes) -> list[tuple[str, bytes]]:
    """Each name, with the bytes between $Name and $EndName."""
    sections = []
    at = 0
    while opening := _SECTION.match(data, at):
        name = opening[1].decode()
        closing = b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise MeshError(f"it is truncated: ${name} has no $End{name}")
        sections.append((name, data[opening.end() : end]))
        at = end + len(closing)
    return sections


def _shape(code: int) -> tuple[str, int]:
    """The name and the number of nodes of a Gmsh element type."""
    if code not in _TYPES:
        raise MeshError(f"it has elements of the unknown Gmsh type {code}")
    name = _TYPES[code]
    return name, SHAPES[name].corners if name in SHAPES else int(name.lstrip(string.ascii_letters))


def _nodes_2(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and coordinates of the nodes, in format 2."""
    count = section.count_line()
    if section.binary:
        table = section.take(count, np.dtype([("id", "<i4"), ("x", "<f8", 3)]))
        ids = table["id"]
        points = table["x"]
    else:
        table = section.take(4 * count, "<f8").reshape(-1, 4)
        ids = table[:, 0]
        points = table[:, 1:]
    section.finish()
    return ids, points


def _elements_2(section: _Section) -> list[_Group]:
    """The elements in format 2, grouped by type. An element's first tag is its physical group."""
    left = section.count_line()
    data = section.rest().astype(np.int64)
    values = data.tolist()
    at = 0
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)  # where each element's tags begin
    while left > 0 and at + 3 <= len(values):
        if section.binary:
            code, count, tag_count = values[at : at + 3]
            first = at + 4
            stride = 1 + tag_count + _shape(code)[1]
        else:
            _, code, tag_count = values[at : at + 3]
            count = 1
            first = at + 3
            stride = tag_count + _shape(code)[1]
        at += 3 + count * stride
        if count < 1 or tag_count < 0 or at > len(values):
            break
        starts[code, tag_count] += range(first, first + count * stride, stride)
        left -= count
    if left or at != len(values):
        raise MeshError(
            f"the header of $Elements claims {'more' if left > 0 else 'fewer'} elements than the file holds"
        )
    elements = []
    for (code, tag_count), first_tags in starts.items():
        shape, size = _shape(code)
        table = data[np.array(first_tags)[:, None] + np.arange(tag_count + size)]
        numbers = data[np.array(first_tags) - (1 if section.binary else 3)]
        tags = np.where(table[:, 0] > 0, table[:, 0], UNTAGGED) if tag_count else UNTAGGED
        entities = table[:, 1] if tag_count > 1 else 0 * numbers
        elements.append((Elements(shape, table[:, tag_count:], tags), np.column_stack([numbers, entities])))
    return elements


def _physical_tags(section: _Section) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and number, in format 4.1."""
    tags = {}
    for dim, count in enumerate(section.sizes(4)):
        for _ in range(count):
            (entity,) = section.ints(1)
            section.take(6 if dim else 3, "<f8")  # the bounding box
            tags[dim, entity] = [abs(tag) for tag in section.ints(*section.sizes(1)) if tag]
            if dim:
                section.ints(*section.sizes(1))  # the bounding entities
    return tags


def _nodes_4(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and coordinates of the nodes, in format 4.1."""
    blocks, total, _, _ = section.sizes(4)
    ids = [np.zeros(0)]
    points = [np.zeros((0, 3))]
    for _ in range(blocks):
        dim, _, parametric = section.ints(3)
        (count,) = section.sizes(1)
        ids.append(section.take(count, section.size_type))
        width = 3 + dim if parametric else 3
        points.append(section.take(count * width, "<f8").reshape(count, width)[:, :3])
    _check_total(section, total, sum(map(len, ids)))
    return np.concatenate(ids), np.concatenate(points)


def _elements_4(section: _Section, physical: dict[tuple[int, int], list[int]]) -> list[_Group]:
    """The elements in format 4.1, grouped by type, each once for every physical group of its entity."""
    blocks, total, _, _ = section.sizes(4)
    groups: dict[str, list[tuple[np.ndarray, ...]]] = defaultdict(list)
    found = 0
    listed = 0
    for _ in range(blocks):
        dim, entity, code = section.ints(3)
        (count,) = section.sizes(1)
        shape, size = _shape(code)
        table = section.take(count * (1 + size), section.size_type).reshape(count, 1 + size)
        tags = physical.get((dim, entity)) or [UNTAGGED]
        listed += table.nbytes * len(tags)
        check_expansion(listed, section.size, "$Elements, with all physical groups,")
        labels = np.column_stack([table[:, 0].astype(np.int64), np.full(count, entity)])
        groups[shape] += [(table[:, 1:], np.full(count, tag), labels) for tag in tags]
        found += count
    _check_total(section, total, found)
    joined = {shape: list(map(np.concatenate, zip(*parts, strict=True))) for shape, parts in groups.items()}
    return [(Elements(shape, nodes, tags), labels) for shape, (nodes, tags, labels) in joined.items()]


def _check_total(section: _Section, claimed: int, found: int) -> None:
    section.finish()
    if claimed != found:
        raise MeshError(f"the header of ${section.name} claims {claimed} entries, and the file holds {found}")
