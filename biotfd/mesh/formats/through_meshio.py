"""VTU and MEDIT, which meshio parses. What it lets pass in silence is checked here."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.formats import files
from biotfd.mesh.raw import Elements, RawMesh


def read_vtu(path: Path) -> RawMesh:
    data = files.content(path).lstrip()
    if b"</VTKFile>" not in data[-1000:]:
        raise MeshError("it is truncated, or is not a VTU file: </VTKFile> is missing")
    pieces = re.findall(rb"<Piece\b[^>]*NumberOfCells=\"\s*(\d+)", data)
    if len(pieces) > 1:
        raise MeshError("it has several pieces; merge them in ParaView first")
    if pieces and int(pieces[0]) == 0:
        raise MeshError("it has no cells")
    # meshio knows no version after 1.0. The later ones differ only for higher-order hexahedra.
    data = re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d+', rb"\g<1>1.0", data, count=1)
    mesh = _parse(data, ".vtu", meshio.vtu.read)
    if sum(len(group.vertices) for group in mesh.elements) != int(pieces[0]):
        raise MeshError("it has mixed cells, some of a type that is not supported")
    return mesh


def read_medit(path: Path) -> RawMesh:
    data, suffix = files.content(path), files.suffix(path)
    if suffix == ".mesh":
        data = re.sub(rb"#.*", b"", data)
        sections = re.split(rb"(?<![\w.])([A-Za-z]{3,}\w*)(?<!nan)(?<!inf)", data)
        names, bodies = sections[1::2], [body.split() for body in sections[2::2]]
        if b"Vertices" not in names or b"End" not in names:
            raise MeshError("it is truncated, or is not a MEDIT file: Vertices or End is missing")
        data = b"".join(
            map(_medit_section, names, bodies, [int(bodies[names.index(b"Dimension")][0])] * len(names))
        )
    return _parse(data, suffix, meshio.medit.read)


def _medit_section(name: bytes, words: list[bytes], dim: int) -> bytes:
    """A section in the one layout that meshio reads, or nothing if it has no bearing on the mesh."""
    widths = {b"Vertices": dim, b"Edges": 2, b"Triangles": 3, b"Quadrilaterals": 4, b"Tetrahedra": 4}
    widths |= {b"Pyramids": 5, b"Prisms": 6, b"Hexahedra": 8, b"Hexaedra": 8}
    if name in (b"MeshVersionFormatted", b"Dimension"):
        return b"%s %s\n" % (
            name,
            words[0] if name == b"Dimension" else b"2",
        )  # version 1 would round to single precision
    if name not in widths:
        if re.search(rb"[PQ]\d$", name):
            raise MeshError(f"it has higher-order cells ({name.decode()}), which are not supported")
        return b""
    if not words or len(words) - 1 != int(words[0]) * (widths[name] + 1):
        raise MeshError(f"the header of {name.decode()} claims another number of entries than the file holds")
    return b"%s\n%s\n%s\n" % (name, words[0], b" ".join(words[1:])) if len(words) > 1 else b""


def _parse(data: bytes, suffix: str, reader: Callable[[str], meshio.Mesh]) -> RawMesh:
    # meshio's format readers want a real file. Unlike meshio.read, they raise where it would exit.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(data)
        try:
            mesh = reader(str(copy))
        except Exception as error:
            raise MeshError(f"it is truncated or malformed, or claims more than it holds ({error!r})") from None
    counts = [len(block) for block in mesh.cells]
    tags = files.tags_among({name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}, sum(counts))
    parts = np.split(np.broadcast_to(tags, sum(counts)), np.cumsum(counts)[:-1])
    names = {
        (int(v[1]), name): int(v[0])
        for name, v in mesh.field_data.items()
        if np.shape(v) == (2,) and v.dtype.kind == "i"
    }
    return RawMesh(
        mesh.points, [Elements(b.type, b.data, part) for b, part in zip(mesh.cells, parts, strict=False)], names
    )
