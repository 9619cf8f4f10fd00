"""A checksum at the end of an HDF5 file. HDF5 ignores what follows its own end, so it is tested before any read."""

import hashlib
import os
from pathlib import Path

_MARK = b"biotfd-sha256:"
_SIZE = len(_MARK) + hashlib.sha256().digest_size


def partial_of(path: Path) -> Path:
    """The name under which a file is written, until it is complete."""
    return path.with_name(path.name + ".partial")


def prepare(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"cannot save to {path}: it is a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_of(path).write_bytes(b"")  # an unwritable place fails here, in plain words and on every rank


def finish(path: Path) -> None:
    """Append the checksum to the partial file, and give that its name."""
    partial = partial_of(path)
    digest = _digest(partial, partial.stat().st_size)
    with partial.open("ab") as file:
        file.write(_MARK + digest)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def is_intact(path: Path) -> bool:
    size = max(path.stat().st_size - _SIZE, 0)
    with path.open("rb") as raw:
        raw.seek(size)
        return raw.read() == _MARK + _digest(path, size)


def _digest(path: Path, size: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(min(size - file.tell(), 1 << 22)):
            digest.update(chunk)
    return digest.digest()
