"""Exodus II, in classic NetCDF or in HDF5."""

import io
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

from biotfd.errors import MeshError
from biotfd.mesh.formats import files
from biotfd.mesh.raw import SHAPES, SIDE_SHAPE, SIDES, Elements, RawMesh

_SHAPES = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron", "WED": "wedge"}
_SHAPES |= {"BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line", "SPH": "vertex", "PYR": "pyramid"}


def read(path: Path) -> RawMesh:
    arrays, kinds = _variables(files.content(path))
    if "coord" not in arrays and "coordx" not in arrays:
        raise MeshError("it is not an Exodus mesh: it has no coordinates")
    axes = arrays["coord"] if "coord" in arrays else [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays]
    mesh = RawMesh(np.transpose(axes), [])
    # meshio counts blocks from 0, where Exodus counts from 1.
    numbers = sorted(int(name.removeprefix("connect")) for name in kinds)
    ids, names = _labels(arrays, "eb", len(numbers))
    for number, position in zip(numbers, np.array(numbers) - (0 not in numbers), strict=True):
        vertices, kind = arrays[f"connect{number}"].astype(np.int64) - 1, kinds[f"connect{number}"]
        shape = "triangle" if kind.startswith("SHE") and vertices.shape[1] == 3 else _SHAPES.get(kind[:3], kind)
        if shape in SHAPES and vertices.shape[1] != SHAPES[shape][1]:
            shape += str(vertices.shape[1])
        mesh.elements.append(Elements(shape, vertices, ids[position]))
        if names[position] and shape in SHAPES:
            mesh.names[SHAPES[shape][0], names[position]] = ids[position]

    blocks, facet_dim, used = list(mesh.elements), mesh.dimension - 1, set()
    for number, (tag, name) in enumerate(zip(*_labels(arrays, "ss", _count(arrays, "elem_ss")), strict=True), 1):
        if f"elem_ss{number}" in arrays:
            flat_in_3d = facet_dim == 1 and len(axes) == 3
            mesh.elements += _sides(
                blocks, arrays[f"elem_ss{number}"] - 1, arrays[f"side_ss{number}"] - 1, tag, flat_in_3d
            )
            used.add(tag)
            mesh.names |= {(facet_dim, name): tag} if name else {}
    tags, names = _labels(arrays, "ns", _count(arrays, "node_ns"))
    for number, (tag, name) in enumerate(zip(tags, names, strict=True), 1):
        if f"node_ns{number}" in arrays and (facet_dim, name) not in mesh.names and (name or tag not in used):
            tag = max(*used, *tags, *mesh.node_sets) + 1 if tag in used else tag
            mesh.node_sets[tag] = arrays[f"node_ns{number}"].astype(np.int64) - 1
            mesh.names |= {(facet_dim, name): tag} if name else {}
    return mesh


def _variables(data: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays that describe the mesh, and the element type of each block."""
    wanted = ("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns")
    if data.startswith(b"CDF\x05"):
        raise MeshError("it is in NetCDF's CDF-5 format; convert it with nccopy -k nc4")
    if data.startswith(b"CDF"):
        try:
            with netcdf_file(io.BytesIO(data), mmap=False) as file:
                variables = {name: v for name, v in file.variables.items() if name.startswith(wanted)}
        except (ValueError, IndexError, KeyError, TypeError, MemoryError):
            raise MeshError("it is truncated, or its header claims more than the file holds") from None
        arrays = {name: variable.data for name, variable in variables.items()}
        kinds = {name: v.elem_type for name, v in variables.items() if name.startswith("connect")}
    else:
        with files.hdf5(data) as file:
            names = [name for name in file if name.startswith(wanted) and isinstance(file[name], h5py.Dataset)]
            arrays = {name: files.dataset(file, name) for name in names if file[name].id.get_storage_size()}
            kinds = {name: file[name].attrs["elem_type"] for name in names if name.startswith("connect")}
    return arrays, {
        name: (kind.decode() if isinstance(kind, bytes) else kind).upper() for name, kind in kinds.items()
    }


def _count(arrays: dict[str, np.ndarray], prefix: str) -> int:
    return sum(name.startswith(prefix) for name in arrays)


def _labels(arrays: dict[str, np.ndarray], kind: str, count: int) -> tuple[list[int], list[str]]:
    ids = arrays.get(f"{kind}_prop1", np.arange(1, count + 1)).tolist()
    rows = arrays.get(f"{kind}_names", np.zeros((len(ids), 1), "S1"))
    return ids, [files.text(row.tobytes().split(b"\0")[0]).strip() for row in rows]


def _sides(blocks: list[Elements], cells: np.ndarray, sides: np.ndarray, tag: int, shells: bool) -> list[Elements]:
    result, start = [], 0
    for block in blocks:
        here = (cells >= start) & (cells < start + len(block.vertices))
        if here.any() and block.shape in SIDES:
            local = sides[here] - 2 * shells  # a shell's first two sides are its faces
            if local.min() < 0 or local.max() >= len(SIDES[block.shape]):
                raise MeshError(f"the side set {tag} names a side that is no facet of a {block.shape} cell")
            vertices = np.take_along_axis(
                block.vertices[cells[here] - start], np.array(SIDES[block.shape])[local], 1
            )
            result.append(Elements(SIDE_SHAPE[block.shape], vertices, tag))
        start += len(block.vertices)
    if cells.min() < 0 or cells.max() >= start:
        raise MeshError(f"the side set {tag} refers to cells that the mesh does not have")
    return result
