"""One module for each family of mesh files, each giving a RawMesh.

meshio reads VTU and MEDIT. For the other formats it drops what we need: second physical groups in Gmsh files,
further grids in XDMF, side sets and block numbers in Exodus, surfaces in Abaqus, and DOLFIN's tags.
"""

from collections.abc import Callable
from pathlib import Path

from biotfd.mesh.formats import abaqus, dolfin, exodus, gmsh, through_meshio, xdmf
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
    ".vtu": through_meshio.read_vtu,
    ".exo": exodus.read,
    ".e": exodus.read,
    ".g": exodus.read,
    ".ex2": exodus.read,
    ".inp": abaqus.read,
}
