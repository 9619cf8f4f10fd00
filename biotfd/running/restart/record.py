"""A restart file's JSON record, its version and its checksum. One rank does all of this."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from biotfd.errors import CheckpointError

FORMAT_VERSION = 5
# HDF5 ignores what follows its own end, so the checksum can go there and be tested before HDF5 reads a byte.
_SEAL = b"biotfd-sha256:"
_SEAL_SIZE = len(_SEAL) + hashlib.sha256().digest_size


def prepare(path: Path, partial: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"cannot save to {path}: it is a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.write_bytes(b"")  # an unwritable place fails here, in plain words and on every rank


def finish(partial: Path, path: Path, record: dict[str, Any]) -> None:
    with h5py.File(partial, "r+") as file:
        group = file.create_group("biotfd")
        group.attrs["format_version"] = FORMAT_VERSION
        group["record"] = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
    digest = _digest(partial, partial.stat().st_size)
    with partial.open("ab") as file:
        file.write(_SEAL + digest)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _digest(path: Path, size: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(min(size - file.tell(), 1 << 22)):
            digest.update(chunk)
    return digest.digest()


def read_record(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"the restart file {path} does not exist")
    size = max(path.stat().st_size - _SEAL_SIZE, 0)
    with path.open("rb") as raw:
        raw.seek(size)
        seal = raw.read()
    damaged = CheckpointError(
        f"{path} is damaged, or is not a biotfd restart file: its checksum is wrong or missing"
    )
    intact = seal == _SEAL + _digest(path, size)
    try:
        with h5py.File(path, "r") as file:
            version = int(file["biotfd"].attrs["format_version"])
            text = file["biotfd/record"][:].tobytes() if intact and version <= FORMAT_VERSION else b""
    except (OSError, KeyError, RuntimeError, ValueError, TypeError):
        raise damaged from None
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {version}, and this biotfd reads up to {FORMAT_VERSION}; upgrade it"
        )
    if not text:
        raise damaged
    return json.loads(text) | {"version": version}
