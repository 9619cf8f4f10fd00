"""The numbers behind an XDMF DataItem: in the text, in another file, or made from other items."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from biotfd.errors import MeshError
from biotfd.input_limits import check_expansion, check_limit
from biotfd.mesh.formats import files

# What the evaluation of an item costs at least, counted in bytes.
_ITEM_BYTES = 10_000


class Document:
    """An XDMF file's XML tree, and access to the arrays that it describes."""

    def __init__(self, path: Path) -> None:
        self.root = files.xml(path)
        self._path = path
        self._held = {path: path.stat().st_size}
        self._unfolded = 0

    def resolved(self, element: Element, depth: int = 0) -> Element:
        """The element itself, or the one that its attribute "Reference" leads to."""
        if (reference := element.get("Reference")) is None:
            return element
        target = ((element.text or "") if reference == "XML" else reference).strip()
        found = self.root.find(re.sub(r"^/Xdmf", ".", target))
        if found is None or found is element:
            raise MeshError(f"it refers to {target}, which it does not hold")
        check_limit("nesting", depth + 1, "the depth of its references")
        return self.resolved(found, depth + 1)

    def data(self, parent: Element) -> np.ndarray:
        """The array of an element's first DataItem."""
        if (item := self.resolved(parent).find("DataItem")) is None:
            raise MeshError(f"its {parent.tag} has no DataItem")
        return self.values(item)

    def values(self, item: Element, depth: int = 0) -> np.ndarray:
        """The array of a DataItem, which may be stored, a slice of another item, or a function of others."""
        check_limit("nesting", depth, "the depth of its items")
        if not depth:
            self._unfolded = 0
        item = self.resolved(item)
        kind = item.get("ItemType", item.get("Type", "")).lower()
        parts = item.findall("DataItem")
        if kind == "hyperslab":
            # Writers give the source the dimensions of the slab, so these are not checked.
            source = self.resolved(parts[1])
            data = self._stored(source) if source.get("Format") == "HDF" else self.values(source, depth + 1)
            data = _slab(data, self.values(parts[0], depth + 1).reshape(3, -1))
        elif kind == "function":
            formula = item.get("Function", item.text or "")
            operands = [self.values(part, depth + 1) for part in parts]
            self._unfold(formula.count("$") * max((each.nbytes for each in operands), default=0))
            data = _function(formula, operands)
        else:
            data = self._stored(item)
        self._unfold(data.nbytes + _ITEM_BYTES)
        shape = [int(size) for size in item.get("Dimensions", "").split()] or data.shape
        if math.prod(shape) != data.size:
            raise MeshError(f"a DataItem claims {math.prod(shape)} values, and the file holds {data.size}")
        return data.reshape(shape)

    def _unfold(self, size: int) -> None:
        """Count the bytes that go into one array."""
        self._unfolded += size
        check_expansion(self._unfolded, sum(self._held.values()), "a DataItem")

    def _stored(self, item: Element) -> np.ndarray:
        """The values of a DataItem that lie in its text, in an HDF5 file or in a binary file."""
        body = (item.text or "").strip()
        storage = item.get("Format", "XML")
        number_type = item.get("DataType", item.get("NumberType", "Float"))
        if storage == "XML":
            return files.numbers(body) if number_type == "Float" else files.numbers(body).astype(np.int64)
        if storage == "HDF":
            body, _, slab = body.partition("|")  # OpenGeoSys adds start:stride:count:whole
            name, _, inner = body.rpartition(":")
            with files.hdf5(files.content(self._companion(name)), f"its data file {name}") as file:
                data = files.dataset(file, inner)
            return _slab(data, np.array([files.numbers(row) for row in slab.split(":")[:3]])) if slab else data
        code = {"Float": "f", "Int": "i"}.get(number_type, "u") + item.get("Precision", "4")
        return np.frombuffer(
            files.raw_bytes(self._companion(body)), (">" if item.get("Endian") == "Big" else "<") + code
        )

    def _companion(self, name: str) -> Path:
        """The path of a data file, which may since have been gzipped or moved beside the XDMF file."""
        folder = self._path.parent
        for candidate in (name, name + ".gz", Path(name.replace("\\", "/")).name):
            if (folder / candidate).is_file():
                self._held[folder / candidate] = (folder / candidate).stat().st_size
                return folder / candidate
        raise FileNotFoundError(f"{self._path} keeps its data in {folder / name}, which does not exist")


def _slab(data: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """A hyperslab of an array. The rows of `limits` are the start, the stride and the count along each axis."""
    data = data.reshape(data.shape + (1,) * (limits.shape[1] - data.ndim))
    return data[tuple(slice(start, start + step * count, step) for start, step, count in limits.T.astype(int))]


def _function(formula: str, parts: list[np.ndarray]) -> np.ndarray:
    """Evaluate an XDMF function of the items $0, $1, ...: a multiple of one, or a JOIN of such terms."""
    if joined := re.fullmatch(r"\s*JOIN\s*\((.*)\)\s*", formula):
        terms = [_function(term, parts).ravel() for term in re.split("[,;]", joined[1])]
        return np.concatenate(terms) if ";" in formula else np.column_stack(terms)
    if not (term := re.fullmatch(r"\s*(?:([-+.\de]+)\s*\*\s*)?\$(\d+)\s*(?:\*\s*([-+.\de]+)\s*)?", formula)):
        raise MeshError(f"the XDMF function {formula!r} is not supported")
    return float(term[1] or 1) * float(term[3] or 1) * parts[int(term[2])]
