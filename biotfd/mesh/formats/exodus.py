"""Exodus II, in classic NetCDF or in HDF5."""

import io
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

from biotfd.errors import MeshError
from biotfd.mesh.formats import files
from biotfd.mesh.raw import Arrays, ElementData, Elements, RawMesh
from biotfd.mesh.shapes import SHAPES, checked_shape, in_vtk_order, sides_of

_SHAPES = {"TRI": "triangle", "QUA": "quad", "TET": "tetra", "HEX": "hexahedron", "WED": "wedge"}
_SHAPES |= {"BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line", "SPH": "vertex", "PYR": "pyramid"}
_SHELLS = {2: "line", 3: "triangle", 6: "triangle"}
_EDGES = {"wedge": "01 12 20 03 14 25 34 45 53", "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74"}


def read(path: Path) -> RawMesh:
    """Read an Exodus file, with its blocks as regions and its side sets and node sets as boundaries."""
    arrays, kinds = _variables(files.content(path))
    if "coord" not in arrays and "coordx" not in arrays:
        raise MeshError("it is not an Exodus mesh: it has no coordinates")
    axes = arrays["coord"] if "coord" in arrays else [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays]
    mesh = RawMesh(np.transpose(axes), [])
    # meshio counts blocks from 0, where Exodus counts from 1.
    numbers = sorted(int(name.removeprefix("connect")) for name in kinds)
    ids, names = _labels(arrays, "eb", len(numbers))
    for number in numbers:
        position = number if 0 in numbers else number - 1
        nodes = arrays[f"connect{number}"].astype(np.int64) - 1
        kind = kinds[f"connect{number}"]
        shape = _SHELLS.get(nodes.shape[1], "quad") if kind.startswith("SHE") else _SHAPES.get(kind[:3], kind)
        shape = checked_shape(shape, nodes.shape[1])
        mesh.elements.append(Elements(shape, in_vtk_order(shape, nodes, _EDGES), ids[position]))
        if names[position]:
            mesh.names[SHAPES[shape].dimension, names[position]] = ids[position]
    _add_variables(mesh, arrays, numbers)
    _add_sets(mesh, arrays, _faces_before_edges(mesh, arrays, [kinds[f"connect{number}"] for number in numbers]))
    return mesh


def _faces_before_edges(mesh: RawMesh, arrays: dict[str, np.ndarray], kinds: list[str]) -> list[int]:
    """For each block, how many side numbers come before those of its edges.

    A shell counts its two faces first, and with three coordinates any flat cell may do so.
    """
    sides = [each for name, each in arrays.items() if name.startswith("side_ss")]
    shells = ["SHELL" in kind for kind in kinds]
    if sides and mesh.dimension == 2 < mesh.points.shape[1] and not any(shells):
        used = np.concatenate(sides)
        shells = [bool(used.min() > 2)] * len(kinds)
        if shells[0] and used.max() <= min(each.corners.shape[1] for each in mesh.of_dimension(2)):
            mesh.notes.append("its side sets could count the edges from 1, and are read as a shell's, from 3")
    return [2 if shell else 0 for shell in shells]


def _add_sets(mesh: RawMesh, arrays: dict[str, np.ndarray], skipped: list[int]) -> None:
    """Add the side sets to the mesh, and the node sets that do not repeat one of them."""
    blocks = list(mesh.elements)
    facet_dim = mesh.dimension - 1
    used = set()
    for number, (tag, name) in enumerate(zip(*_labels(arrays, "ss", _count(arrays, "elem_ss")), strict=True), 1):
        if f"elem_ss{number}" in arrays:
            cells = arrays[f"elem_ss{number}"] - 1
            sides = arrays[f"side_ss{number}"] - 1
            mesh.elements += _sides(blocks, skipped, cells, sides, tag)
            used.add(tag)
            mesh.names |= {(facet_dim, name): tag} if name else {}
    tags, names = _labels(arrays, "ns", _count(arrays, "node_ns"))
    for number, (tag, name) in enumerate(zip(tags, names, strict=True), 1):
        if f"node_ns{number}" in arrays and (facet_dim, name) not in mesh.names and (name or tag not in used):
            tag = max(*used, *tags, *mesh.node_sets) + 1 if tag in used else tag
            mesh.node_sets[tag] = arrays[f"node_ns{number}"].astype(np.int64) - 1
            mesh.names |= {(facet_dim, name): tag} if name else {}


def _variables(data: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays that describe the mesh, and the element type of each block."""
    wanted = ("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns", "name_", "vals_")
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
            arrays = {
                name: files.dataset(file, name, first_row=name.startswith("vals_"))
                for name in names
                if file[name].id.get_storage_size()
            }
            kinds = {name: file[name].attrs["elem_type"] for name in names if name.startswith("connect")}
    return arrays, {
        name: (kind.decode() if isinstance(kind, bytes) else kind).upper() for name, kind in kinds.items()
    }


def _count(arrays: dict[str, np.ndarray], prefix: str) -> int:
    return sum(name.startswith(prefix) for name in arrays)


def _labels(arrays: dict[str, np.ndarray], kind: str, count: int) -> tuple[list[int], list[str]]:
    """The ids and names of the blocks ("eb"), side sets ("ss") or node sets ("ns")."""
    ids = arrays.get(f"{kind}_prop1", np.arange(1, count + 1)).tolist()
    return ids, _words(arrays.get(f"{kind}_names", np.zeros((len(ids), 1), "S1")))


def _words(rows: Iterable[np.ndarray]) -> list[str]:
    """Decode NetCDF's rows of characters, which are padded with zeros."""
    return [files.text(row.tobytes().split(b"\0")[0]).strip() for row in rows]


def _add_variables(mesh: RawMesh, arrays: dict[str, np.ndarray], blocks: list[int]) -> None:
    """Add the node and element variables of the first time. None holds tags, since the blocks are the tags."""

    def first(*keys: str) -> np.ndarray:
        return np.concatenate([arrays[key][0] for key in keys])

    for index, name in enumerate(_words(arrays.get("name_nod_var", [])), 1):
        mesh.point_data[name] = partial(first, f"vals_nod_var{index}")
    own: Arrays = {
        name: partial(first, *(f"vals_elem_var{index}eb{block}" for block in blocks))
        for index, name in enumerate(_words(arrays.get("name_elem_var", [])), 1)
    }
    mesh.tables.append(ElementData.in_order(mesh.elements, own, of_tags=False))


def _sides(
    blocks: list[Elements], skipped: list[int], cells: np.ndarray, sides: np.ndarray, tag: int
) -> list[Elements]:
    """The facets of a side set. `cells` count through all blocks, and `sides` within a cell, both from 0."""
    result = []
    start = 0
    dim = max(block.dimension for block in blocks)
    for block, skip in zip(blocks, skipped, strict=True):
        here = (cells >= start) & (cells < start + len(block.nodes))
        nodes = block.corners[cells[here] - start]
        local = sides[here] - skip
        if block.dimension == dim - 1:  # its own two faces are one facet
            result.append(Elements(block.shape, nodes[sides[here] < 2], tag))
        elif here.any() and block.dimension == dim:
            if local.min() < 0 or local.max() >= len(SHAPES[block.shape].sides):
                raise MeshError(f"the side set {tag} names a side that is no facet of a {block.shape} cell")
            result += [Elements(*facets, tag) for facets in sides_of(block.shape, nodes, local)]
        start += len(block.nodes)
    if cells.min() < 0 or cells.max() >= start:
        raise MeshError(f"the side set {tag} refers to cells that the mesh does not have")
    return result
