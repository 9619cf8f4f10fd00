"""From the columns of an array to vectors and tensors."""

import re
from collections.abc import Sequence

import numpy as np

from biotfd.errors import MeshError
from biotfd.fields.samples import is_symmetric

#: The order of unnamed components, by their count: VTK's.
_USUAL = {3: "x y z", 6: "xx yy zz xy yz xz", 9: "xx xy xz yx yy yz zx zy zz"}
_OF_OPENGEOSYS = "xx yy zz xy"
_STRESS_OR_STRAIN = re.compile("sigma|epsilon|stress|strain", re.I)


def axes_of(names: Sequence[str]) -> list[str] | None:
    """The axes that end the names of components, such as "xy" for S12 or stress_XY. None if they name none."""
    names = [re.sub(r"(?<=[a-zA-Z\d])\s*[(\[](?![xyzXYZ\d]{1,2}[)\]]).*", "", name) for name in names]  # a unit
    endings = [re.search(r"(?<![xyz\d])[xyz]{1,2}$|(?<!\d)[0-3]{2}$", name.strip(" )]").lower()) for name in names]
    found = [each[0] for each in endings if each]
    digits = "012" if "0" in "".join(found) else "123"
    axes = [each.translate(str.maketrans(digits, "xyz")) for each in found]
    fits = len(set(axes)) == len(names) and len(set(map(len, axes))) == 1 and set("".join(axes)) <= set("xyz")
    return axes if fits else None


def shaped(
    data: np.ndarray, order: Sequence[str] | None, axes: list[int], name: str, notes: list[str]
) -> np.ndarray:
    """The rows as scalars, vectors or tensors, along those `axes` of the file that the mesh has.

    `order` holds the axes of each column, if they are known.
    """
    count = data.shape[1]
    if count == 1:
        return data[:, 0]
    if order is None and count == len(axes) == 2:
        return data
    if order is None and count == 4 and len(axes) == 2:
        whole = data.reshape(-1, 2, 2)
        if not _is_from_opengeosys(whole, name, notes):
            return whole
        return whole.reshape(-1, 4)[:, [[0, 3], [3, 1]]]
    if order is None and count not in _USUAL:
        raise MeshError(f"its data {name!r} has {count} components, which make no scalar, vector or tensor")
    order = list(order or _USUAL[count].split())
    letters = ["xyz"[axis] for axis in axes]

    def column(at: str) -> np.ndarray:
        """A symmetric tensor lists one of each pair, and a diagonal one neither."""
        if found := [order.index(each) for each in (at, at[::-1]) if each in order]:
            return data[:, found[0]]
        if len(set(at)) == 1:
            raise MeshError(f"its data {name!r} lack the component {at}; they have {' '.join(order)}")
        return np.zeros(len(data))

    if len(order[0]) == 1:
        return np.column_stack([column(i) for i in letters])
    return np.column_stack([column(i + j) for i in letters for j in letters]).reshape(-1, len(axes), len(axes))


def _is_from_opengeosys(whole: np.ndarray, name: str, notes: list[str]) -> bool:
    """Whether four numbers are its xx, yy, zz and xy of a stress, and not the rows of a tensor."""
    known = whole[np.isfinite(whole).all(axis=(1, 2))]
    # An even pressure, (p, p, p, 0), is symmetric too.
    is_stress = not is_symmetric(known).all() or bool(known[:, 0, 1].any() and not known[:, 1, 1].any())
    if name in ("sigma", "epsilon") and (is_stress or known[:, 0, 1].any()):
        return True
    is_clear = not is_stress and not _STRESS_OR_STRAIN.search(name)
    if not is_clear and known.reshape(-1, 4)[:, 1:].any():
        read, other = (_OF_OPENGEOSYS, "xx xy yx yy")[:: 1 if is_stress else -1]
        notes.append(f"the four components of {name!r} are read as {read}. Pass components={read!r} or {other!r}")
    return is_stress
