"""Tensors of one, two and three dimensions, and Voigt's notation."""

import firedrake as fd
from ufl.classes import Expr

#: The index pairs in Voigt's order: xx, yy, zz, yz, xz, xy.
VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


def voigt_index(i: int, j: int) -> int:
    return VOIGT.index((min(i, j), max(i, j)))


def cropped(tensor: Expr, size: int) -> Expr:
    """Its first rows and columns."""
    if tensor.ufl_shape == (size, size):
        return tensor
    return fd.as_matrix([[tensor[i, j] for j in range(size)] for i in range(size)])


def padded(tensor: Expr, diagonal: int = 0) -> Expr:
    """It as a 3×3 tensor, which has this value on the rest of its diagonal."""
    size = tensor.ufl_shape[0]
    if size == 3:
        return tensor
    rest = [[diagonal if i == j else 0 for j in range(3)] for i in range(3)]
    return fd.as_matrix([[tensor[i, j] if max(i, j) < size else rest[i][j] for j in range(3)] for i in range(3)])


def as_tensor(value: Expr, size: int) -> Expr:
    """A scalar stands for that multiple of the identity."""
    return value if value.ufl_shape else value * fd.Identity(size)


def engineering_strains(strain: Expr) -> Expr:
    """The six components of a strain, with its shears doubled."""
    whole = padded(strain)
    return fd.as_vector([whole[i, j] if i == j else 2 * whole[i, j] for i, j in VOIGT])


def from_voigt(stress: Expr, size: int) -> Expr:
    """The tensor of a stress with six components."""
    return fd.as_matrix([[stress[voigt_index(i, j)] for j in range(size)] for i in range(size)])


def voigt_matrix(stiffness: Expr) -> Expr:
    """The 6×6 matrix of a stiffness, which may be of rank 4."""
    if len(stiffness.ufl_shape) == 2:
        return stiffness
    return fd.as_matrix([[stiffness[(*row, *column)] for column in VOIGT] for row in VOIGT])
