"""An image as a field: its voxels' places, and the conventions for vectors and tensors."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import polar

from biotfd.errors import integer_between, one_of
from biotfd.fields.image_files import load_image
from biotfd.fields.samples import FieldSampler, Request, is_finite, is_positive, tensors

#: The order of a tensor's components in the files of each program.
_ORDERS = {"fsl": "xx xy xz yy yz zz", "nifti": "xx xy yy xz yz zz", "mrtrix": "xx yy zz xy xz yz"}
_ORDERS["dipy"] = _ORDERS["nifti"]
# NIfTI's intent codes.
_LABELS = (1002, 1003)
_MATRIX = 1004
_SYMMETRIC_MATRIX = 1005
# A point on the image's outer face is inside, up to this round-off in voxels.
_SLACK = 1e-9
# About so many voxels are enough to tell the order of a tensor's components.
_SAMPLE = 10_000


def from_image(path: Path, request: Request) -> FieldSampler:
    """Read an image as a field in the mesh's coordinates, with vectors and tensors rotated to the mesh's axes."""
    if request.components is not None:
        raise ValueError("components= applies to mesh files; for an image, give its convention as name=")
    image, data = load_image(path)
    intent = int(image.header["intent_code"]) if "intent_code" in image.header else 0
    dim = request.dim
    affine = request.scale * image.affine[:3]
    notes: list[str] = []
    if "sform_code" in image.header and not (image.header["sform_code"] or image.header["qform_code"]):
        notes.append("neither an sform nor a qform places the voxels, so they are centred, with x reversed")
    data = data.reshape(*(*data.shape, 1, 1)[:3], -1)
    voxels, rotation = _shaped(data, intent, polar(affine[:, :3])[0], request, path, notes)
    # Integers may be labels.
    blended = (
        voxels.dtype.kind == "f" and intent not in _LABELS if request.interpolate is None else request.interpolate
    )

    def sample(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at these points, and a mask of those outside the image."""
        indices = np.linalg.solve(affine[:, :3], (np.pad(places, [(0, 0), (0, 3 - dim)]) - affine[:, 3]).T).T
        if dim != 3 and voxels.shape[2] == 1:  # a single slice serves a 2D mesh at any height
            indices[:, 2] = 0
        outside = ((indices < -0.5 - _SLACK) | (indices > np.array(voxels.shape[:3]) - 0.5 + _SLACK)).any(axis=1)
        values = _interpolated(voxels, indices, request.positive) if blended else _at(voxels, np.round(indices))
        if (
            blended
            and request.interpolate is None
            and voxels.ndim == 3
            and _is_whole(voxels)
            and not _is_whole(values)
        ):
            notes.append(f"{path} holds whole numbers only. If they are labels, pass interpolate=False; else True")
        turn = rotation[:dim]
        if values.ndim == 3:
            values = turn @ values @ turn.T
        elif values.ndim == 2:
            values = values @ turn.T
        return values, outside

    corners = np.array(list(product(*((-0.5, size - 0.5) for size in voxels.shape[:3]))))
    corners = corners @ affine[:, :3].T + affine[:, 3]
    return FieldSampler(False, sample, np.array([corners.min(axis=0), corners.max(axis=0)])[:, :dim], notes)


def _shaped(
    data: np.ndarray, intent: int, rotation: np.ndarray, request: Request, path: Path, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """A scalar, a vector or a tensor for each voxel; and the axes of their components, in the scanner's."""
    name = request.name
    count = data.shape[-1]
    if not isinstance(name, str | None):
        return data[..., integer_between("the volume", name, 0, count - 1)], rotation
    if (intent, count) in ((_SYMMETRIC_MATRIX, 3), (_MATRIX, 4)):
        if request.dim != 2:
            raise ValueError(f"{path} holds a 2×2 matrix in each voxel, and the mesh is {request.dim}D")
        plane = data[..., [[0, 1], [count - 2, count - 1]]]
        return np.pad(plane, [(0, 0)] * 3 + [(0, 1)] * 2), _frames(rotation)[_convention(name or "nifti")]
    if name is not None and count not in (3, 6):
        raise ValueError(f"name={name!r} does not apply to {path}, which has {count} values in a voxel")
    if count not in (1, 3, 6, 9):
        raise ValueError(f"{path} has {count} volumes; give the number of one as name=")
    writers = list(_ORDERS) if count == 3 else []
    if count == 6:
        order = _ORDERS[
            _convention(name or ("nifti" if intent == _SYMMETRIC_MATRIX else _positive_order(data, path)))
        ]
        writers = [each for each in _ORDERS if _ORDERS[each] == order]
        data = tensors(data, order)
    if name is None and (
        others := [each for each in writers if not np.allclose(_frames(rotation)[each], rotation)]
    ):
        choices = " or ".join(f"name={each!r}" for each in others)
        silencing = "" if "nifti" not in writers else "; if no such program did, name='nifti'"
        notes.append(
            f"{path} is read along its voxels' axes. If {' or '.join(others)} wrote it, pass {choices}{silencing}"
        )
    shape = {1: (), 3: (3,)}.get(count, (3, 3))
    return data.reshape(*data.shape[:3], *shape), _frames(rotation)[_convention(name or "nifti")]


def _convention(name: Any) -> str:
    return one_of("the name of an image's convention", name, tuple(_ORDERS))


def _frames(rotation: np.ndarray) -> dict[str, np.ndarray]:
    """The axes along which each program gives components. FSL's are always left-handed.

    DIPY fits along the axes of the gradient table as it stands, which is FSL's as a rule.
    """
    mirrored = rotation * [-np.sign(np.linalg.det(rotation)), 1, 1]
    return {"nifti": rotation, "fsl": mirrored, "mrtrix": np.eye(3), "dipy": mirrored}


def _positive_order(data: np.ndarray, path: Path) -> str:
    """The name of the component order in which most of the tensors are positive definite.

    In another order than its own, a diffusion tensor hardly ever is.
    """
    filled = data.reshape(-1, 6)[data.reshape(-1, 6).any(axis=1)]
    some = filled[:: 1 + len(filled) // _SAMPLE].astype(float)
    fitting = [
        name
        for name in ("fsl", "nifti", "mrtrix")
        if 2 * is_positive(tensors(some, _ORDERS[name])).sum() > len(some)
    ]
    if len(fitting) != 1:
        raise ValueError(
            f"the order of the six components in {path} is not clear, since its tensors are mostly positive in "
            f"{len(fitting) or 'none'} of these. Give name= one of: {_ORDERS}"
        )
    return fitting[0]


def _is_whole(values: np.ndarray) -> bool:
    """But for the round-off of a mean."""
    return not (abs(values - np.round(values)) > _SLACK).any()


def _at(voxels: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The values at whole voxel indices. Those outside get the nearest."""
    return voxels[tuple(np.clip(indices, 0, np.array(voxels.shape[:3]) - 1).astype(int).T)].astype(float)


def _interpolated(voxels: np.ndarray, indices: np.ndarray, positive: bool) -> np.ndarray:
    """The values at fractional voxel indices, interpolated trilinearly among the valid neighbours."""

    def is_valid(values: np.ndarray) -> np.ndarray:
        return is_finite(values) & (is_positive(values) if positive else True)

    own = _at(voxels, np.round(indices))
    valid = is_valid(own)
    below = np.floor(indices)
    total = np.zeros_like(own)
    weights = np.zeros(len(own))
    for corner in np.ndindex(2, 2, 2):
        usable = is_valid(values := _at(voxels, below + corner))
        weight = abs(1 - np.array(corner) - (indices - below)).prod(axis=1) * usable
        total[usable] += (values[usable].T * weight[usable]).T
        weights += weight
    own[valid] = (total[valid].T / weights[valid]).T
    return own
