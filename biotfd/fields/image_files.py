"""Loading a NIfTI or MGZ image through nibabel, once the file is known to hold what its header claims."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from biotfd.input_limits import LimitError, check_limit

SUFFIXES = (".nii", ".mgz", ".mgh")


def load_image(path: Path) -> tuple[Any, np.ndarray]:
    """The nibabel image, and its voxels as an array."""
    try:
        import nibabel
        from nibabel.openers import ImageOpener
    except ImportError:
        raise ImportError(f'reading {path} needs nibabel: pip install "biotfd[images]"') from None
    if not path.is_file():
        raise FileNotFoundError(f"the image {path} does not exist")
    try:
        image: Any = nibabel.load(path)
        stored = image.dataobj
        size = math.prod(map(int, stored.shape)) * stored.dtype.itemsize
        check_limit("image_bytes", size, "the size of its voxels in bytes")
        with ImageOpener(str(path)) as file:  # seeking unzips without keeping
            file.seek(stored.offset + size - 1)
            if min(stored.shape) < 1 or not file.read(1):
                raise EOFError("its header claims more than the file holds")
        voxels = np.asarray(stored)
    except LimitError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except Exception as error:
        raise ValueError(f"cannot read {path}: it is truncated or malformed ({error!r})") from error
    if voxels.dtype.kind not in "biuf":
        raise ValueError(f"cannot read {path}: its voxels are colours or complex numbers")
    if not np.isfinite(image.affine).all() or not np.linalg.det(image.affine):
        raise ValueError(f"cannot read {path}: its affine does not place the voxels")
    return image, voxels
