"""The views of a Gmsh file: values by the numbers of its nodes or elements. Of several times, the first counts."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from biotfd.errors import MeshError
from biotfd.mesh.formats import files
from biotfd.mesh.raw import Arrays

_LINE = re.compile(rb"\s*([^\n]*)\n")


class _View:
    """One $NodeData or $ElementData section. A view has one for each time and each partition."""

    def __init__(self, kind: str, body: bytes, binary: bool) -> None:
        self._kind = kind
        self._body = body
        self._binary = binary
        self._at = 0
        names, _, integers = self._tags(), self._tags(), list(map(int, self._tags()))
        if len(integers) < 3:
            raise MeshError(f"the header of ${kind} is incomplete")
        self.name = files.text(names[0]).strip('"') if names else ""
        self.step, self._components, self._count = integers[:3]

    def _line(self) -> bytes:
        if not (match := _LINE.match(self._body, self._at)):
            raise MeshError(f"the header of ${self._kind} claims more than the file holds")
        self._at = match.end()
        return match[1].strip()

    def _tags(self) -> list[bytes]:
        return [self._line() for _ in range(int(self._line()))]

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of its nodes or elements, and a row of values for each."""
        if self._kind == "ElementNodeData":
            raise MeshError(f"its data {self.name!r} are given by element and node; save them by one of the two")
        data = self._body[self._at :]
        width = self._components
        if self._binary and width > 0:
            size = self._count * (4 + 8 * width)
            if 0 < size <= len(data) and not data[size:].strip():
                table = np.frombuffer(data, [("id", "<i4"), ("values", "<f8", (width,))], self._count)
                return table["id"], table["values"]
        elif width > 0 and len(numbers := files.numbers(data)) == self._count * (1 + width) > 0:
            rows = numbers.reshape(self._count, -1)
            return rows[:, 0], rows[:, 1:]
        raise MeshError(f"the header of ${self._kind} claims another number of values than the file holds")


def arrays(sections: Sequence[tuple[str, bytes]], binary: bool, ids: np.ndarray, kind: str) -> Arrays:
    """The views in the sections of a kind, with a row for each of the `ids`: NaN where a view has no value."""
    views: dict[str, list[_View]] = {}
    for name, body in sections:
        if name.startswith(kind) and name.endswith("Data"):
            view = _View(name, body, binary)
            views.setdefault(view.name, []).append(view)
    return {name: partial(_values, each, ids, kind.lower()) for name, each in views.items()}


def _values(views: list[_View], ids: np.ndarray, kind: str) -> np.ndarray:
    first = min(view.step for view in views)
    given, rows = map(np.concatenate, zip(*(view.entries() for view in views if view.step == first), strict=True))
    known, places = np.unique(ids, return_inverse=True)
    values = np.full((len(known), rows.shape[1]), np.nan)
    at = files.indices_of(known, given, kind)
    values[at] = rows
    if not np.array_equal(values[at], rows, equal_nan=True):
        raise MeshError(f"its data {views[0].name!r} give two values to one {kind}")
    return values[places]
