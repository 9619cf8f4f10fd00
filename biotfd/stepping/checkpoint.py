"""Restart files. docs/output.md describes the format."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from biotfd.errors import CheckpointError
from biotfd.parallel import on_root
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.fixed import FixedSteps
from biotfd.stepping.history import History, Level
from biotfd.stepping.identity import check_same_problem, describe, transfer
from biotfd.stepping.log import Step
from biotfd.stepping.scheme import Scheme

FORMAT_VERSION = 1
# HDF5 ignores what follows its own end, so the checksum can go there and be tested before HDF5 reads a byte.
_SEAL = b"biotfd-sha256:"
_SEAL_SIZE = len(_SEAL) + hashlib.sha256().digest_size


def save(
    path: str | os.PathLike, scheme: Scheme, history: History, steps: FixedSteps | AdaptiveSteps, log: list[Step]
) -> None:
    problem, path = scheme.system.problem, Path(path)
    comm, partial = problem.mesh.comm, path.with_name(path.name + ".partial")
    record = {
        "problem": describe(problem, history.t),
        "mesh_name": problem.mesh.name,
        "order": steps.order,
        "adaptive": isinstance(steps, AdaptiveSteps),
        "steps": steps.state(),
        "levels": [{"t": level.t, "order": level.order, "substep": level.substep} for level in history.levels],
        "peaks": scheme.norm.peaks.tolist(),
        "amplification": float(scheme.solver.test.amplification),
        "log": {field.name: [getattr(step, field.name) for step in log] for field in dataclasses.fields(Step)},
    }
    on_root(comm, lambda: _prepare(path, partial))
    with fd.CheckpointFile(str(partial), "w", comm=comm) as file:
        file.save_mesh(problem.mesh)
        for index, level in enumerate(history.levels):
            for number, part in enumerate(level.state.subfunctions):
                field = fd.Function(part.function_space().collapse(), val=part.dat)
                file.save_function(field, idx=index, name=f"field_{number}")
    comm.barrier()
    on_root(comm, lambda: _finish(partial, path, record))


def restore(
    path: str | os.PathLike, scheme: Scheme, steps: FixedSteps | AdaptiveSteps, check_materials: bool
) -> tuple[History, list[Step]]:
    """Nothing is changed before the whole file has been read and checked."""
    problem, path = scheme.system.problem, Path(path)
    record = on_root(problem.mesh.comm, lambda: _read_record(path), share=True)
    try:
        if record["adaptive"] != isinstance(steps, AdaptiveSteps):
            raise CheckpointError(f"its stepper ran {'with' if record['adaptive'] else 'without'} rtol")
        check_same_problem(record["problem"], describe(problem, record["levels"][0]["t"]), check_materials)
        states = [fd.Function(problem.solution.function_space()) for _ in record["levels"]]
        with fd.CheckpointFile(str(path), "r", comm=problem.mesh.comm) as file:
            mesh = file.load_mesh(record["mesh_name"])
            for number in range(len(problem.solution.subfunctions)):
                stored = [file.load_function(mesh, f"field_{number}", idx=index) for index in range(len(states))]
                transfer(stored, [state.subfunctions[number] for state in states])
    except CheckpointError as difference:
        raise CheckpointError(f"{path} belongs to another problem: {difference}") from None

    steps.order = record["order"]
    steps.load(record["steps"])
    scheme.norm.peaks, scheme.solver.test.amplification = np.array(record["peaks"]), record["amplification"]
    scheme.latest = None
    levels = [
        Level(state=state, vector=scheme.system.to_vector(state), **level)
        for state, level in zip(states, record["levels"], strict=True)
    ]
    columns = record["log"]
    return History(levels), [
        Step(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)
    ]


def _prepare(path: Path, partial: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"cannot save to {path}: it is a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.write_bytes(b"")  # an unwritable place fails here, in plain words and on every rank


def _finish(partial: Path, path: Path, record: dict[str, Any]) -> None:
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


def _read_record(path: Path) -> dict[str, Any]:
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
            text = file["biotfd/record"][:].tobytes() if intact and version == FORMAT_VERSION else b""
    except (OSError, KeyError, RuntimeError, ValueError, TypeError):
        raise damaged from None
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {version}, and this biotfd reads {FORMAT_VERSION}; upgrade it"
        )
    if not text:
        raise damaged
    return json.loads(text)
