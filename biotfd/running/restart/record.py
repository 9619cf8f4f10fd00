"""A restart file's JSON record and its version. One rank does all of this."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from biotfd import checksums
from biotfd.errors import CheckpointError

FORMAT_VERSION = 5


def finish(path: Path, record: dict[str, Any]) -> None:
    with h5py.File(checksums.partial_of(path), "r+") as file:
        group = file.create_group("biotfd")
        group.attrs["format_version"] = FORMAT_VERSION
        group["record"] = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
    checksums.finish(path)


def read_record(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"the restart file {path} does not exist")
    damaged = CheckpointError(
        f"{path} is damaged, or is not a biotfd restart file: its checksum is wrong or missing"
    )
    intact = checksums.is_intact(path)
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
