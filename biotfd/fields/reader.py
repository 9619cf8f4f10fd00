"""`read_field`: rank 0 reads the file, and samples it where every rank asks."""

import os
import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from biotfd.adjoint.annotation import paused
from biotfd.errors import at, positive_number
from biotfd.fields.image_files import SUFFIXES
from biotfd.fields.images import from_image
from biotfd.fields.mesh_data import from_mesh_file
from biotfd.fields.samples import FieldSampler, Request, is_finite, is_positive
from biotfd.mesh.formats import files
from biotfd.parallel import on_root
from biotfd.spaces import cellwise


def read_field(
    path: str | os.PathLike,
    mesh: fd.MeshGeometry,
    name: str | int | None = None,
    scale: float = 1,
    *,
    fill: Any = None,
    positive: bool = True,
    components: str | None = None,
    interpolate: bool | None = None,
) -> fd.Function:
    """A Function from the cell or point data of a mesh file, or from a NIfTI or MGZ image.

    Cell data and images give a value for each cell, taken at its centre. Point data give a linear Function.

    Args:
        path: The file. Its mesh need not be `mesh`, but must cover it.
        mesh: The mesh of the Function.
        name: The array's name, if there are several. For an image, the number of a volume; or the convention of
            its vectors or tensors: ``"fsl"``, ``"dipy"``, ``"mrtrix"`` or ``"nifti"``.
        scale: A factor for the file's coordinates, as in `read_mesh`. The values are not scaled.
        fill: The value where the file has no valid one. Without it that is an error. For tensors, a number
            stands for that multiple of the identity.
        positive: Whether a tensor must be symmetric and positive to be valid. Set it to False for a stress.
        components: The order of a mesh file's components, such as ``"xx yy zz yz xz xy"``. By default that of their
            names in the file, or else VTK's.
        interpolate: Whether an image is interpolated, or gives the nearest voxel. By default floats are.

    Raises:
        ValueError: Places lie outside the file, or have no valid value. It says how many, and where.
    """
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"mesh must be a Firedrake mesh, not {mesh!r}")
    path = Path(path)
    scale = positive_number("scale", scale)
    comm = mesh.comm
    dim = mesh.geometric_dimension
    reader = from_image if files.suffix(path) in SUFFIXES else from_mesh_file
    sampler = on_root(comm, lambda: reader(path, Request(dim, name, scale, positive, components, interpolate)))
    at_vertices = comm.bcast(sampler and sampler.at_vertices)
    with paused():
        vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh))
        places = vertices if at_vertices else cellwise(mesh, shape=(dim,)).interpolate(vertices)
    asked = comm.gather(places.dat.data_ro.reshape(-1, dim))
    found = on_root(comm, lambda: _sampled(sampler, np.concatenate(asked), path, fill, positive))
    for note in found[1] if found else ():
        warnings.warn(note, stacklevel=2)
    values = comm.scatter(found and np.split(found[0], np.cumsum(list(map(len, asked)))[:-1]))
    element = places.ufl_element().sub_elements[0]
    shape = values.shape[1:]
    space = fd.TensorFunctionSpace(mesh, element, shape=shape) if shape else fd.FunctionSpace(mesh, element)
    field = fd.Function(space, name=name if isinstance(name, str) else path.name.partition(".")[0])
    field.dat.data_wo[:] = values.reshape(field.dat.data_ro.shape)
    return field


def _sampled(
    sampler: FieldSampler, places: np.ndarray, path: Path, fill: Any, positive: bool
) -> tuple[np.ndarray, list[str]]:
    """The values at the places, with `fill` for the invalid ones, and the warnings for the user."""
    values, outside = sampler.sample(places)
    undefined = ~outside & ~is_finite(values)
    kinds = {
        f"lie outside it, which reaches from {at(sampler.box[0])} to {at(sampler.box[1])}": outside,
        "are NaN or infinite": undefined,
        "have a tensor that is not symmetric and positive": ~outside & ~undefined & ~is_positive(values) & positive,
    }
    faults = [
        f"{marked.sum()} of {len(places)} {'vertices' if sampler.at_vertices else 'cells'} {kind}, "
        f"the first at {at(min(places[marked].tolist()))}"
        for kind, marked in kinds.items()
        if marked.any()
    ]
    if faults and fill is None:
        advice = "Check scale=, or pass fill=" if outside.any() else "Pass fill="
        raise ValueError(f"in {path}, {'; '.join(faults)}. {advice} with a value for them")
    if faults:
        identity = values.ndim == 3 and not np.ndim(fill)
        values[np.any(list(kinds.values()), axis=0)] = fill * np.eye(values.shape[1]) if identity else fill
    return values, [*sampler.notes, *(f"in {path}, {fault}; they are filled" for fault in faults)]
