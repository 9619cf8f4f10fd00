"""NIfTI and MGZ images, through nibabel."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import polar

from biotfd.errors import integer_between, one_of
from biotfd.fields.samples import FieldSampler, is_finite, is_positive, tensors

SUFFIXES = (".nii", ".mgz", ".mgh")
_ORDERS = {"fsl": "xx xy xz yy yz zz", "nifti": "xx xy yy xz yz zz", "mrtrix": "xx yy zz xy xz yz"}
_SYMMETRIC_MATRIX = 1005  # NIfTI's intent code
# A point on the image's outer face is inside, up to this round-off in voxels.
_SLACK = 1e-9
# About so many voxels are enough to tell the order of a tensor's components.
_SAMPLE = 10_000


def from_image(path: Path, name: str | int | None, scale: float, dim: int) -> FieldSampler:
    """Read an image as a field in the mesh's coordinates, with vectors and tensors rotated to the mesh's axes."""
    image, data = _loaded(path)
    data = data.reshape(*(*data.shape, 1, 1)[:3], -1)
    affine = scale * image.affine[:3]
    rotation = polar(affine[:, :3])[0]
    notes = []
    if isinstance(name, int):
        data = data[..., [integer_between("the volume", name, 0, data.shape[-1] - 1)]]
    elif name is not None and data.shape[-1] not in (3, 6):
        raise ValueError(f"name={name!r} does not apply to {path}, which has {data.shape[-1]} values in a voxel")
    elif name is not None:
        rotation = _frames(rotation)[one_of("the name of an image's convention", name, tuple(_ORDERS))]
    if data.shape[-1] == 6:
        marked = "intent_code" in image.header and image.header["intent_code"] == _SYMMETRIC_MATRIX
        order = str(name or ("nifti" if marked else _positive_order(data, path)))
        if not np.allclose(_frames(rotation)[order], rotation) and name is None:
            notes.append(f"{path} is read along its voxels' axes. If {order} wrote it, pass name={order!r}")
        data = tensors(data, _ORDERS[order])
    elif data.shape[-1] not in (1, 3, 9):
        raise ValueError(f"{path} has {data.shape[-1]} volumes; give the number of one as name=")
    voxels = data.reshape(*data.shape[:3], *{1: (), 3: (3,), 9: (3, 3)}[int(np.prod(data.shape[3:]))])

    def sample(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at these points, and a mask of those outside the image."""
        indices = np.linalg.solve(affine[:, :3], (np.pad(places, [(0, 0), (0, 3 - dim)]) - affine[:, 3]).T).T
        if dim != 3 and voxels.shape[2] == 1:  # a single slice serves a 2D mesh at any height
            indices[:, 2] = 0
        outside = ((indices < -0.5 - _SLACK) | (indices > np.array(voxels.shape[:3]) - 0.5 + _SLACK)).any(axis=1)
        values = _interpolated(voxels, indices)
        turn = rotation[:dim]
        if values.ndim == 3:
            values = turn @ values @ turn.T
        elif values.ndim == 2:
            values = values @ turn.T
        return values, outside

    corners = (
        np.array(list(product(*((-0.5, size - 0.5) for size in voxels.shape[:3])))) @ affine[:, :3].T + affine[:, 3]
    )
    return FieldSampler(False, sample, np.array([corners.min(axis=0), corners.max(axis=0)])[:, :dim], tuple(notes))


def _loaded(path: Path) -> tuple[Any, np.ndarray]:
    """The nibabel image, and its voxels as an array."""
    try:
        import nibabel
    except ImportError:
        raise ImportError(f'reading {path} needs nibabel: pip install "biotfd[images]"') from None
    if not path.is_file():
        raise FileNotFoundError(f"the image {path} does not exist")
    try:
        image: Any = nibabel.load(path)
        return image, np.asarray(image.dataobj)
    except Exception as error:
        raise ValueError(f"cannot read {path}: it is truncated or malformed ({error!r})") from error


def _frames(rotation: np.ndarray) -> dict[str, np.ndarray]:
    """The axes along which each program gives components. FSL's are always left-handed."""
    return {"nifti": rotation, "fsl": rotation * [-np.sign(np.linalg.det(rotation)), 1, 1], "mrtrix": np.eye(3)}


def _positive_order(data: np.ndarray, path: Path) -> str:
    """The name of the component order in which most of the tensors are positive definite.

    In another order than its own, a diffusion tensor hardly ever is.
    """
    filled = data.reshape(-1, 6)[data.reshape(-1, 6).any(axis=1)]
    some = filled[:: 1 + len(filled) // _SAMPLE].astype(float)
    fitting = [name for name, order in _ORDERS.items() if 2 * is_positive(tensors(some, order)).sum() > len(some)]
    if len(fitting) != 1:
        raise ValueError(
            f"the order of the six components in {path} is not clear, since its tensors are mostly positive in "
            f"{len(fitting) or 'none'} of these. Give name= one of: {_ORDERS}"
        )
    return fitting[0]


def _interpolated(voxels: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The values at fractional voxel indices, interpolated trilinearly among the valid neighbours.

    Integers may be labels, so they are taken from the nearest voxel.
    """
    last = np.array(voxels.shape[:3]) - 1

    def at(rounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = voxels[tuple(np.clip(rounded, 0, last).astype(int).T)].astype(float)
        return values, is_finite(values) & is_positive(values)

    own, valid = at(np.round(indices))
    if voxels.dtype.kind != "f":
        return own
    below = np.floor(indices)
    total = np.zeros_like(own)
    weights = np.zeros(len(own))
    for corner in np.ndindex(2, 2, 2):
        values, usable = at(below + corner)
        weight = abs(1 - np.array(corner) - (indices - below)).prod(axis=1) * usable
        total[usable] += (values[usable].T * weight[usable]).T
        weights += weight
    own[valid] = (total[valid].T / weights[valid]).T
    return own
