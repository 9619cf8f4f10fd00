"""Which of a file's arrays of cell data holds its tags."""

import re
from collections.abc import Sequence

import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.raw import TAG_LIMIT, UNTAGGED, UNTAGGED_UINT32, UNTAGGED_UINT64, ElementData, RawMesh

# Names of arrays that hold tags, the surest first.
_TELLING = [
    re.compile(r"gmsh:physical"),
    re.compile(r"physical|ref$|material|region|domain|tag|marker|label|boundar|facet|name_to_read|entityid", re.I),
    re.compile(r"attribute|zone|layer|block|group|facies|mat_?id|^part|^unit", re.I),
]
_BOOKKEEPING = re.compile(
    r"original|global|geometrical|bulk_|^vtk|ghost|partition|"
    r"^(mpi.?)?rank|^proc|^pid$|^(cell|elem\w*).?(id|num|ind)",
    re.I,
)
# So many elements may each have a tag of their own, as the sides of a polygon do.
_FEW = 20


def array_names(mesh: RawMesh) -> list[str]:
    return [name for table in mesh.tables for name in table.arrays]


def assign_tags(mesh: RawMesh, wanted: Sequence[str]) -> None:
    """Set the elements' tags from the arrays that the user names in `wanted`, or else from the likeliest."""
    for dimension in range(4):
        tables = [table for table in mesh.tables if table.dimension == dimension]
        named: list[tuple[ElementData, str | None]] = [
            (table, name) for table in tables for name in wanted if name in table.arrays
        ]
        if not named and len(rivals := [name for table in tables if table.of_tags for name in table.arrays]) > 1:
            raise MeshError(f"its tags could be any of {rivals}; name one with tags=")
        for table, name in named or [(table, _likeliest(table, mesh.notes)) for table in tables]:
            if name is None:
                continue
            if (tags := table.arrays[name]().ravel()).size != table.count:
                raise MeshError(f"its array {name!r} has {tags.size} values for {table.count} elements")
            for elements, rows in table.groups:
                elements.tags = np.where(tags > 0, tags, UNTAGGED)[rows] if name == "gmsh:physical" else tags[rows]


def _likeliest(table: ElementData, notes: list[str]) -> str | None:
    """The name of the array that most likely holds tags, judged by names and then by values, or None."""
    if table.of_tags is not None:
        return next(iter(table.arrays)) if table.of_tags else None
    arrays = {name: read().ravel() for name, read in table.arrays.items() if not _BOOKKEEPING.search(name)}
    whole = {name: data for name, data in arrays.items() if _could_be_tags(data, table.count)}
    for pattern in _TELLING:
        if likely := [name for name in whole if pattern.search(name) and not _counts(whole[name], _FEW)]:
            if not _alike(whole, likely):
                raise MeshError(f"its tags could be any of the cell data {likely}; name one with tags=")
            return likely[0]
    alone = len(table.arrays) == 1
    others = [
        name
        for name, data in whole.items()
        if (data.dtype.kind in "iu" or alone and data.any())
        and not _counts(data, _FEW if table.dimension < 2 else 3)
    ]
    if not _alike(whole, others):
        notes.append(f"none of its cell data {others} is taken as tags; name one with tags=")
        return None
    return next(iter(others), None)


def _could_be_tags(data: np.ndarray, count: int) -> bool:
    """Whether an array has one whole number for each element, each a valid tag or a mark for none."""
    if data.size != count or not (data == np.round(data)).all():
        return False
    return bool(((data < TAG_LIMIT) | (data == UNTAGGED_UINT32) | (data >= UNTAGGED_UINT64)).all())


def _counts(data: np.ndarray, few: int) -> bool:
    """Whether an array merely numbers the elements: there are more than `few`, and all values differ."""
    return len(np.unique(data)) == len(data) > few


def _alike(arrays: dict[str, np.ndarray], names: list[str]) -> bool:
    return all(np.array_equal(arrays[name], arrays[names[0]]) for name in names)
