"""MEDIT, which meshio parses. What it lets pass in silence is checked here."""

import re
from functools import partial
from pathlib import Path

import meshio
import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.formats import files
from biotfd.mesh.raw import Arrays, ElementData, Elements, RawMesh
from biotfd.mesh.shapes import checked_shape


def read_medit(path: Path) -> RawMesh:
    """Read a MEDIT file, as text or binary, with its references as tags."""
    data = files.content(path)
    suffix = files.suffix(path)
    if suffix == ".mesh":
        data = re.sub(rb"#[^\r\n]*", b"", data)
        sections = re.split(rb"(?<![\w.])([A-Za-z]{3,}\w*)(?<!nan)(?<!inf)", data)
        names = sections[1::2]
        bodies = [body.split() for body in sections[2::2]]
        if b"Vertices" not in names or b"End" not in names and not data[-1:].isspace():
            raise MeshError("it is truncated, or is not a MEDIT file: it has no Vertices, or stops within a line")
        data = b"".join(
            map(_medit_section, names, bodies, [int(bodies[names.index(b"Dimension")][0])] * len(names))
        )
    return _parse(data, suffix)


def _medit_section(name: bytes, words: list[bytes], dim: int) -> bytes:
    """A section in the one layout that meshio reads, or nothing if it has no bearing on the mesh."""
    widths = {b"Vertices": dim, b"Edges": 2, b"Triangles": 3, b"Quadrilaterals": 4, b"Tetrahedra": 4}
    widths |= {b"Pyramids": 5, b"Prisms": 6, b"Hexahedra": 8, b"Hexaedra": 8}
    if name in (b"MeshVersionFormatted", b"Dimension"):
        # Version 1 would round to single precision.
        return b"%s %s\n" % (name, words[0] if name == b"Dimension" else b"2")
    if name not in widths:
        if re.search(rb"[PQ]\d$", name):
            raise MeshError(f"it has higher-order cells ({name.decode()}), which are not supported in MEDIT files")
        return b""
    if not words or len(words) - 1 != int(words[0]) * (widths[name] + 1):
        raise MeshError(f"it is truncated, or the header of {name.decode()} claims another number of entries")
    return b"%s\n%s\n%s\n" % (name, words[0], b" ".join(words[1:])) if len(words) > 1 else b""


def _parse(data: bytes, suffix: str) -> RawMesh:
    """Convert what meshio makes of these bytes."""
    # Unlike meshio.read, a format's own reader raises where that would exit.
    with files.on_disk(data, suffix) as copy:
        try:
            mesh = meshio.medit.read(copy)
        except Exception as error:
            raise MeshError(f"it is truncated or malformed, or claims more than it holds ({error!r})") from None
    elements = [Elements(checked_shape(block.type, block.data.shape[1]), block.data) for block in mesh.cells]
    by_cell: Arrays = {name: partial(np.concatenate, parts) for name, parts in mesh.cell_data.items()}
    by_point: Arrays = {name: partial(np.array, values) for name, values in mesh.point_data.items()}
    table = ElementData.in_order(elements, by_cell, of_tags=list(by_cell) == ["medit:ref"])
    return RawMesh(mesh.points, elements, tables=[table], point_data=by_point)
