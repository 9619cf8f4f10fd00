"""One module for each family of mesh files, each giving a RawMesh.

VTK reads its own files, and meshio reads MEDIT. For the other formats meshio drops what we need: second physical
groups in Gmsh files, further grids in XDMF, side sets and block numbers in Exodus, surfaces in Abaqus,
and DOLFIN's tags.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from biotfd.errors import MeshError
from biotfd.input_limits import LimitError
from biotfd.mesh.formats import abaqus, dolfin, exodus, files, gmsh, through_meshio, through_vtk, xdmf
from biotfd.mesh.raw import RawMesh

READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": gmsh.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".h5": dolfin.read_hdf5,
    ".hdf5": dolfin.read_hdf5,
    ".xml": dolfin.read_xml,
    ".mesh": through_meshio.read_medit,
    ".meshb": through_meshio.read_medit,
    ".vtu": through_vtk.read_xml,
    ".vtk": through_vtk.read_legacy,
    ".exo": exodus.read,
    ".e": exodus.read,
    ".g": exodus.read,
    ".ex2": exodus.read,
    ".inp": abaqus.read,
}


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """A context that turns any failure to read into an error that names the file."""
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} {'is a folder' if path.is_dir() else 'does not exist'}")
    if files.suffix(path) not in READERS:
        raise MeshError(
            f"cannot read {path}: unknown format {files.suffix(path)!r}; known are {', '.join(READERS)}"
        )
    try:
        yield
    except (MeshError, LimitError) as error:
        raise MeshError(f"cannot read {path}: {error}") from None
    except (FileNotFoundError, PermissionError):
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, OSError, RuntimeError) as error:
        raise MeshError(f"cannot read {path}: it is truncated or malformed ({error!r})") from error
