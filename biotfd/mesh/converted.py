"""The file of a converted mesh, of which each rank reads a part. docs/meshes.md has the format."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager

from biotfd import checksums
from biotfd.errors import MeshError

FORMAT_VERSION = 1
GROUP = "biotfd_mesh"
_PLEX = "mesh_topology"
# PETSc reads its earlier formats on one rank.
_STORAGE = {"dm_plex_view_hdf5_storage_version": "3.0.0"}


@dataclass
class Header:
    """What every rank knows of a mesh."""

    #: See `Marks.names` and `curvature.bends`.
    names: dict[str, dict[str, int]]
    bends: np.ndarray


def write(path: Path, plex: PETSc.DMPlex, header: Header) -> None:
    """On one rank, and after `checksums.prepare`."""
    partial = checksums.partial_of(path)
    with OptionsManager(_STORAGE, "").inserted_options(), _viewer(partial, "w", MPI.COMM_SELF) as viewer:
        plex.setName(_PLEX)
        plex.view(viewer)
    with h5py.File(partial, "r+") as file:
        group = file.create_group(GROUP)
        group.attrs["format_version"] = FORMAT_VERSION
        group["names"] = np.frombuffer(json.dumps(header.names).encode(), dtype=np.uint8)
        group["bends"] = header.bends
    checksums.finish(path)


def version_of(path: Path) -> int | None:
    """None for any other file. One rank calls this."""
    try:
        with h5py.File(path, "r") as file:
            return int(file[GROUP].attrs["format_version"])
    except (OSError, KeyError, RuntimeError, ValueError, TypeError):
        return None


def header_of(path: Path) -> Header | None:
    """The same for its header."""
    if (version := version_of(path)) is None:
        return None
    if version > FORMAT_VERSION:
        raise MeshError(
            f"{path} has format version {version}, and this biotfd reads up to {FORMAT_VERSION}; upgrade it"
        )
    if not checksums.is_intact(path):
        raise MeshError(f"cannot read {path}: its checksum is wrong, so it is damaged. Convert the mesh again")
    with h5py.File(path, "r") as file:
        return Header(json.loads(file[GROUP]["names"][:].tobytes()), file[GROUP]["bends"][:])


def read(path: Path, comm: MPI.Comm) -> PETSc.DMPlex:
    """Each rank gets an equal run of the cells, whatever their places."""
    plex = PETSc.DMPlex().create(comm)
    plex.setName(_PLEX)
    with _viewer(path, "r", comm) as viewer:
        plex.load(viewer)
    return plex


@contextmanager
def _viewer(path: Path, mode: str, comm: MPI.Comm) -> Iterator[PETSc.Viewer]:
    viewer = PETSc.ViewerHDF5().create(str(path), mode, comm)
    try:
        viewer.pushFormat(PETSc.Viewer.Format.HDF5_PETSC)
        yield viewer
    finally:
        viewer.destroy()
