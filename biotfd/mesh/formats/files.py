"""Opening files as users save them: gzipped, with a byte-order mark, in another encoding."""

import codecs
import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from biotfd.errors import MeshError
from biotfd.input_limits import check_expansion, check_limit

_CHUNK = 2**22
# An XML tag that opens or closes an element, and whether it does both.
_TAG = re.compile(rb"<(/?)[A-Za-z_][^<>]*?(/?)>")


def suffix(path: Path) -> str:
    """The suffix that tells a file's format: in lower case, and without ".gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def content(path: Path) -> bytes:
    """The file's bytes, unzipped; text with a byte-order mark comes as plain UTF-8."""
    data = raw_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _unzipped(data)
        except (OSError, EOFError, zlib.error) as error:
            raise MeshError(f"its gzip stream is truncated or damaged ({error})") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = re.sub(r"^(<\?xml[^>]*?) encoding=\S+[\"']", r"\1", data.decode("utf-16")).encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if not data or data.isspace():
        raise MeshError("the file is empty")
    return data


def raw_bytes(path: Path) -> bytes:
    if not path.is_file():  # a device might never end
        raise FileNotFoundError(f"the file {path} does not exist")
    check_limit("mesh_bytes", path.stat().st_size, f"the size of {path.name} in bytes")
    return path.read_bytes()


def _unzipped(data: bytes) -> bytes:
    """It is measured first, without keeping any of it."""
    with gzip.open(io.BytesIO(data)) as file:
        while file.read(_CHUNK):
            check_expansion(file.tell(), len(data), "its gzip stream")
    return gzip.decompress(data)


def with_newlines(data: bytes) -> bytes:
    """The text with LF for line ends, if it has CR alone, as from an old Mac."""
    return data if b"\n" in data.rstrip() else data.replace(b"\r", b"\n")


def text(data: bytes) -> str:
    """Decode UTF-8, or else Windows' Western code page."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def numbers(data: bytes | str) -> np.ndarray:
    """Parse numbers that are separated by white space."""
    try:
        return np.array(data.split(), dtype=float)
    except ValueError as error:
        raise MeshError(f"it has text where a number belongs ({str(error)[:80]})") from None


def xml(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(shallow(content(path).lstrip()))
    except ElementTree.ParseError as error:
        raise MeshError(f"its XML is truncated or malformed ({error})") from None


def shallow(data: bytes) -> bytes:
    """XML text, once its elements are known not to nest too deeply."""
    depth = 0
    deepest = 0
    for tag in _TAG.finditer(re.sub(rb"<!--.*?(-->|\Z)", b"", data, flags=re.S)):
        depth += -1 if tag[1] else 0 if tag[2] else 1
        if depth > deepest:
            check_limit("nesting", deepest := depth, "the depth of its XML")
    return data


def hdf5(data: bytes, name: str = "it") -> h5py.File:
    """Open bytes as an HDF5 file. An error calls it `name`."""
    try:
        return h5py.File(io.BytesIO(data), "r")
    except OSError as error:
        raise MeshError(f"{name} is truncated, or is not an HDF5 file ({error})") from None


def dataset(group: h5py.Group, name: str, *, first_row: bool = False) -> np.ndarray:
    """Read an HDF5 dataset or its first row, once the file is known to hold its values."""
    if name not in group:
        raise MeshError(f"the HDF5 dataset {name} is missing")
    data = group[name]
    # HDF5 fills what was never written with zeros.
    unwritten = data.id.get_space_status() != h5py.h5d.SPACE_STATUS_ALLOCATED and not data.compression
    if data.size and (unwritten and not first_row or not data.id.get_storage_size()):
        raise MeshError(f"the HDF5 dataset {name} claims {data.size} values, more than the file holds")
    size = data.nbytes // (max(len(data), 1) if first_row else 1)
    check_expansion(size, data.file.id.get_filesize(), f"the HDF5 dataset {name}")
    return data[:1] if first_row else data[()]


def indices_of(ids: np.ndarray, wanted: np.ndarray, kind: str = "node") -> np.ndarray:
    """Positions in `ids` of the file's own numbers, which may have gaps and come in any order."""
    order = np.argsort(ids, kind="stable")
    ranked = ids[order]
    if (repeated := ranked[1:][ranked[1:] == ranked[:-1]]).size:
        raise MeshError(f"the {kind} {repeated[0]:.0f} is defined twice")
    if (missing := wanted[~np.isin(wanted, ids)]).size:
        raise MeshError(f"it refers to the {kind} {missing[0]:.0f}, which it does not define")
    return order[np.searchsorted(ranked, wanted)]


@contextmanager
def on_disk(data: bytes, suffix: str) -> Iterator[str]:
    """The name of a temporary file with these bytes, for libraries that read only from disk."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(data)
        yield str(copy)
