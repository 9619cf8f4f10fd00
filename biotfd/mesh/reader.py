"""`read_mesh`: rank 0 reads and checks the file, DMPlex takes it, and Firedrake distributes it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.spatial import KDTree

from biotfd.errors import MeshError, positive_number
from biotfd.mesh.cleaning import CleanMesh, clean
from biotfd.mesh.formats import READERS, dolfin, files
from biotfd.mesh.raw import SHAPES, UNTAGGED, Elements, RawMesh
from biotfd.parallel import on_root

_VTK_TO_PLEX = {"tetra": [1, 0, 2, 3], "hexahedron": [0, 3, 2, 1, 4, 5, 6, 7]}


def read_mesh(
    path: str | os.PathLike,
    *,
    scale: float = 1.0,
    facets: str | os.PathLike | None = None,
    regions: str | os.PathLike | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> fd.MeshGeometry:
    """Read a Gmsh, XDMF, DOLFIN HDF5 or XML, MEDIT, VTU, Exodus or Abaqus file, gzipped or not.

    Args:
        path: The file. Its suffix tells the format.
        scale: A factor for the coordinates, such as 1e-3 from millimetres to metres.
        facets: A second file that holds the facet tags.
        regions: A second file that holds the cell tags.
        comm: The ranks that share the mesh.

    Returns:
        A Firedrake mesh with two more attributes, ``boundary_names`` and ``region_names``, from names to tags.

    Raises:
        MeshError: The file does not hold a usable mesh.
    """
    scale = positive_number("scale", scale)
    mesh = on_root(comm, lambda: _load(Path(path), facets, regions))
    header = mesh and (mesh.points.shape[1], mesh.boundary_names, mesh.region_names)
    dim, boundary_names, region_names = comm.bcast(header)
    if comm.rank == 0:
        cells = mesh.cells[:, _VTK_TO_PLEX.get(mesh.shape, slice(None))]
        plex = plex_from_cell_list(dim, cells, mesh.points * scale, comm, "mesh_topology")
    else:
        plex = plex_from_cell_list(dim, None, None, comm, "mesh_topology")
    plex.createLabel(CELL_SETS_LABEL)
    plex.createLabel(FACE_SETS_LABEL)
    if comm.rank == 0:
        _label(plex, mesh)
    result = fd.Mesh(plex, comm=comm)
    result.boundary_names, result.region_names = boundary_names, region_names
    return result


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} {'is a folder' if path.is_dir() else 'does not exist'}")
    if files.suffix(path) not in READERS:
        raise MeshError(
            f"cannot read {path}: unknown format {files.suffix(path)!r}; known are {', '.join(READERS)}"
        )
    try:
        yield
    except MeshError as error:
        raise MeshError(f"cannot read {path}: {error}") from None
    except (FileNotFoundError, PermissionError):
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, OSError, RuntimeError) as error:
        raise MeshError(f"cannot read {path}: it is truncated or malformed ({error!r})") from error


def _load(path: Path, facets: str | os.PathLike | None, regions: str | os.PathLike | None) -> CleanMesh:
    with _blaming(path):
        raw = READERS[files.suffix(path)](path)
    for second, dim in ((facets, raw.dimension - 1), (regions, raw.dimension)):
        if second is not None:
            with _blaming(Path(second)):
                _take_tags(raw, Path(second), dim)
    with _blaming(path):
        return clean(raw)


def _take_tags(raw: RawMesh, path: Path, dim: int) -> None:
    """Replace the tags of one dimension by those of a second file."""

    def of_dimension(groups: list[Elements]) -> list[Elements]:
        return [group for group in groups if group.shape in SHAPES and SHAPES[group.shape][0] == dim]

    other = RawMesh(raw.points, dolfin.read_xml_tags(path, raw)) if files.suffix(path) == ".xml" else None
    other = other or READERS[files.suffix(path)](path)
    tagged = [group for group in of_dimension(other.elements) if np.any(np.asarray(group.tags) != UNTAGGED)]
    if not tagged:
        raise MeshError(f"it holds no tags for elements of dimension {dim}")
    if not np.array_equal(other.points, raw.points):
        used = np.unique(np.concatenate([group.vertices.ravel() for group in raw.elements])).astype(int)
        width = min(other.points.shape[1], raw.points.shape[1])
        distance, match = KDTree(raw.points[used, :width]).query(other.points[:, :width])
        for group in tagged:
            if distance[group.vertices].max() > 1e-6 * np.ptp(raw.points[used], axis=0).max():
                raise MeshError("its points are not those of the mesh")
            group.vertices = used[match[group.vertices]]
    if dim == raw.dimension:
        known = {tuple(row) for group in of_dimension(raw.elements) for row in np.sort(group.vertices).tolist()}
        if not all(tuple(row) in known for group in tagged for row in np.sort(group.vertices).tolist()):
            raise MeshError("its cells are not those of the mesh")
    else:
        raw.node_sets = {}
    for group in of_dimension(raw.elements):
        group.tags = UNTAGGED
    raw.elements += tagged
    raw.names |= {key: tag for key, tag in other.names.items() if key[0] == dim}


def _label(plex: PETSc.DMPlex, mesh: CleanMesh) -> None:
    def mark(label: str, tag: int, points: np.ndarray) -> None:
        indices = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        plex.getLabel(label).setStratumIS(tag, indices)

    for tag, cells in mesh.regions.items():
        mark(CELL_SETS_LABEL, tag, cells)
    first_vertex = plex.getDepthStratum(0)[0]
    for tag, facets in mesh.boundaries.items():
        vertices = (facets + first_vertex).astype(PETSc.IntType)
        mark(FACE_SETS_LABEL, tag, np.array([plex.getFullJoin(facet)[0] for facet in vertices]))
