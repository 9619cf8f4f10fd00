"""`read_mesh`: rank 0 reads and checks the file, DMPlex takes it, and Firedrake distributes it."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from biotfd import checksums
from biotfd.adjoint.annotation import paused
from biotfd.errors import MeshError, positive_number
from biotfd.mesh import converted
from biotfd.mesh.arrays import array_names, assign_tags
from biotfd.mesh.cleaning import Cells, clean_cells
from biotfd.mesh.converted import Header
from biotfd.mesh.curvature import curved
from biotfd.mesh.formats import READERS, blaming, dolfin, files
from biotfd.mesh.marks import Marks, find_marks
from biotfd.mesh.raw import RawMesh
from biotfd.mesh.second_files import matched, take_tags
from biotfd.mesh.tags import NODE_SETS_LABEL
from biotfd.parallel import on_root

Files = str | os.PathLike | Sequence[str | os.PathLike] | None
_LABELS = (CELL_SETS_LABEL, FACE_SETS_LABEL, NODE_SETS_LABEL)
_VTK_TO_PLEX = {"tetra": [1, 0, 2, 3], "hexahedron": [0, 3, 2, 1, 4, 5, 6, 7]}


def read_mesh(
    path: str | os.PathLike,
    *,
    scale: float = 1.0,
    facets: Files = None,
    regions: Files = None,
    tags: str | Sequence[str] = (),
    comm: MPI.Comm = fd.COMM_WORLD,
) -> fd.MeshGeometry:
    """Read a Gmsh, XDMF, DOLFIN HDF5 or XML, MEDIT, VTK, Exodus or Abaqus file, gzipped or not.

    Rank 0 reads these whole. All ranks share in reading a file from `convert_mesh`.

    Args:
        path: The file. Its suffix tells the format.
        scale: A factor for the coordinates, such as 1e-3 from millimetres to metres.
        facets: One or more files that hold the facet tags. A file without tags is one boundary, named by its stem.
        regions: One or more files that hold the cell tags. A file without tags is one region, named by its stem.
        tags: The name of the array that holds the tags, or one for each file, where that is not clear.
        comm: The ranks that share the mesh.

    Returns:
        A Firedrake mesh with three more attributes from names to tags: ``boundary_names``, ``region_names`` and
        ``node_set_names``.

    Raises:
        MeshError: The file does not hold a usable mesh.
    """
    scale = positive_number("scale", scale)
    given = Path(path), _paths(facets), _paths(regions), _listed(tags)
    if header := on_root(comm, lambda: converted.header_of(Path(path)), share=True):
        if any(given[1:]):
            raise ValueError(
                f"{path} is a converted mesh, and has its tags. Give facets, regions and tags to convert_mesh"
            )
        plex = converted.read(Path(path), comm)
    else:
        plex, header = _plex(*given, comm)
    for label in _LABELS:
        plex.createLabel(label)
    coordinates = plex.getCoordinatesLocal()
    coordinates.scale(scale)
    plex.setCoordinatesLocal(coordinates)
    mesh = fd.Mesh(plex, comm=comm)
    if len(header.bends):
        with paused():
            mesh = curved(mesh, header.bends * scale, path)
    vars(mesh).update(header.names)
    return mesh


def convert_mesh(
    path: str | os.PathLike,
    target: str | os.PathLike,
    *,
    facets: Files = None,
    regions: Files = None,
    tags: str | Sequence[str] = (),
    comm: MPI.Comm = fd.COMM_WORLD,
) -> None:
    """Write a mesh to a file that `read_mesh` reads in parallel, so that no rank holds all of it.

    One rank does the work, and needs the memory for the whole mesh.

    Args:
        path: Any file that `read_mesh` reads. The coordinates keep its units.
        target: The new file, which is HDF5. Missing folders are made. It replaces no file but a converted mesh.
        facets: As for `read_mesh`.
        regions: As for `read_mesh`.
        tags: As for `read_mesh`.
        comm: The ranks that call this.
    """
    source = Path(path)
    new = Path(target)

    def convert() -> None:
        if converted.version_of(source):
            raise ValueError(f"{source} is a converted mesh already")
        if new.suffix.lower() == ".gz":
            raise ValueError(f"a converted mesh is never gzipped, so {new} should end in .h5")
        if blocking := [each for each in new.parents if each.is_file()]:
            raise NotADirectoryError(f"{new} cannot be written, since {blocking[0]} is a file")
        if new.is_file() and not converted.version_of(new):  # it may hold the data of an XDMF file
            raise FileExistsError(f"{new} exists, and is no converted mesh. Give another target, or remove it")
        checksums.prepare(new)
        try:
            converted.write(new, *_plex(source, _paths(facets), _paths(regions), _listed(tags), MPI.COMM_SELF))
        finally:
            checksums.partial_of(new).unlink(missing_ok=True)

    on_root(comm, convert)


def _plex(
    path: Path, facets: list[Path], regions: list[Path], wanted: list[str], comm: MPI.Comm
) -> tuple[PETSc.DMPlex, Header]:
    """The whole mesh on rank 0."""
    loaded = on_root(comm, lambda: _load(path, facets, regions, wanted))
    dim, header = comm.bcast(loaded and (len(loaded[0].axes), Header(loaded[1].names, loaded[0].bends)))
    if comm.rank:
        return plex_from_cell_list(dim, None, None, comm, "mesh_topology"), header
    cells, marks, notes = loaded
    for note in notes:
        warnings.warn(note, stacklevel=3)
    vertices = cells.vertices[:, _VTK_TO_PLEX.get(cells.shape, slice(None))]
    plex = plex_from_cell_list(dim, vertices, cells.points, comm, "mesh_topology")
    _label(plex, marks)
    return plex, header


def _listed(tags: str | Sequence[str]) -> list[str]:
    return [tags] if isinstance(tags, str) else list(tags)


def _paths(given: Files) -> list[Path]:
    if given is None:
        return []
    return [Path(given)] if isinstance(given, str | os.PathLike) else list(map(Path, given))


def _load(path: Path, facets: list[Path], regions: list[Path], wanted: list[str]) -> tuple[Cells, Marks, list[str]]:
    """Read and check the mesh and its files of tags, on one rank. Returns the cells, marks and warnings."""
    arrays: list[str] = []

    def read(file: Path) -> RawMesh:
        found = READERS[files.suffix(file)](file)
        arrays.extend(array_names(found))
        assign_tags(found, wanted)
        return found

    with blaming(path):
        raw = read(path)
        notes = []
    for paths, dim in ((facets, raw.dimension - 1), (regions, raw.dimension)):
        parts = []
        for second in paths:
            with blaming(second):
                other = dolfin.read_xml_tags(second, raw) if files.suffix(second) == ".xml" else read(second)
                parts.append((second, matched(other, raw, dim)))
            notes += [f"{second}: {note}" for note in other.notes + parts[-1][1].notes]
        if parts:
            take_tags(raw, dim, parts)
    with blaming(path):
        if unknown := [name for name in wanted if name not in arrays]:
            raise MeshError(f"it has no cell data {unknown[0]!r}; there are: {', '.join(arrays) or 'none'}")
        cells = clean_cells(raw)
        marks = find_marks(raw, cells, may_stray=bool(facets))
    return cells, marks, [f"{path}: {note}" for note in raw.notes] + notes


def _label(plex: PETSc.DMPlex, marks: Marks) -> None:
    """Write the regions, boundaries and node sets into the labels of the DMPlex."""

    def mark(label: str, tag: int, points: Sequence[int] | np.ndarray) -> None:
        indices = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        plex.getLabel(label).setStratumIS(tag, indices)

    def in_plex(vertices: np.ndarray) -> np.ndarray:
        return (vertices + plex.getDepthStratum(0)[0]).astype(PETSc.IntType)

    for label in _LABELS:
        plex.createLabel(label)
    for tag, cells in marks.regions.items():
        mark(CELL_SETS_LABEL, tag, cells)
    for tag, facets in marks.boundaries.items():
        mark(FACE_SETS_LABEL, tag, [plex.getFullJoin(facet)[0] for facet in in_plex(facets)])
    for tag, ends in marks.node_sets.items():
        edges = [edge for pair in in_plex(ends) if pair[0] != pair[1] for edge in plex.getJoin(pair)]
        mark(NODE_SETS_LABEL, tag, [*in_plex(ends).ravel(), *edges])
