"""Function spaces that several layers need."""

import firedrake as fd


def cellwise(
    mesh: fd.MeshGeometry, degree: int = 0, shape: tuple[int, ...] = (), nodes: str | None = None
) -> fd.Function:
    """A Function that may jump between cells, on any kind of cell. `nodes` is a variant of Firedrake's."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    scalar = fd.FunctionSpace(mesh, family, degree, variant=nodes)
    return fd.Function(fd.TensorFunctionSpace(mesh, scalar.ufl_element(), shape=shape) if shape else scalar)
