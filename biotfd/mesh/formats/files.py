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

# No real mesh compresses to more values a byte. A damaged header may claim more, and exhaust the memory.
_DENSEST = 10_000


def suffix(path: Path) -> str:
    """The suffix that tells a file's format: in lower case, and without ".gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def content(path: Path) -> bytes:
    """The file's bytes, unzipped; text with a byte-order mark comes as plain UTF-8."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise MeshError(f"its gzip stream is truncated or damaged ({error})") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = re.sub(r"^(<\?xml[^>]*?) encoding=\S+[\"']", r"\1", data.decode("utf-16")).encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if not data or data.isspace():
        raise MeshError("the file is empty")
    return data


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
        return ElementTree.fromstring(content(path).lstrip())
    except ElementTree.ParseError as error:
        raise MeshError(f"its XML is truncated or malformed ({error})") from None


def hdf5(data: bytes, name: str = "it") -> h5py.File:
    """Open bytes as an HDF5 file. An error calls it `name`."""
    try:
        return h5py.File(io.BytesIO(data), "r")
    except OSError as error:
        raise MeshError(f"{name} is truncated, or is not an HDF5 file ({error})") from None


def dataset(group: h5py.Group, name: str) -> np.ndarray:
    """Read an HDF5 dataset, once the file is known to hold its values."""
    if name not in group:
        raise MeshError(f"the HDF5 dataset {name} is missing")
    data = group[name]
    # HDF5 fills what was never written with zeros.
    unwritten = data.id.get_space_status() != h5py.h5d.SPACE_STATUS_ALLOCATED and not data.compression
    if data.size and (unwritten or data.size > _DENSEST * data.id.get_storage_size()):
        raise MeshError(f"the HDF5 dataset {name} claims {data.size} values, more than the file holds")
    return data[()]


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
