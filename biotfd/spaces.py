"""Function spaces that several layers need."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from biotfd.parallel import on_any_rank

_CONTINUOUS = {"Lagrange", "Q"}


def cellwise(
    mesh: fd.MeshGeometry, degree: int = 0, shape: tuple[int, ...] = (), nodes: str | None = None
) -> fd.Function:
    """A Function that may jump between cells, on any kind of cell. `nodes` is a variant of Firedrake's."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    scalar = fd.FunctionSpace(mesh, family, degree, variant=nodes)
    return fd.Function(fd.TensorFunctionSpace(mesh, scalar.ufl_element(), shape=shape) if shape else scalar)


def parts(function: ufl.classes.FormArgument) -> list[ufl.classes.Expr]:
    """The fields of a function that may be mixed, as UFL."""
    return list(fd.split(function)) if len(function.function_space()) > 1 else [function]


def scalar_element(space: WithGeometry) -> fd.FiniteElementBase:
    element = space.ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.VectorElement | fd.TensorElement) else element


def _families(space: WithGeometry) -> set[str]:
    element = scalar_element(space)
    factors = getattr(element, "factor_elements", [element])
    moments = any(
        str(factor.variant()).startswith(("integral", "fdm", "demkowicz", "entities")) for factor in factors
    )
    return {"moments"} if moments else {factor.family() for factor in factors}


def is_nodal(space: WithGeometry) -> bool:
    """Whether the unknowns are values at points."""
    return _families(space) <= _CONTINUOUS | {"Discontinuous Lagrange", "DQ"}


def is_continuous_nodal(space: WithGeometry) -> bool:
    return _families(space) <= _CONTINUOUS


def at_nodes(space: WithGeometry, vector_field: ufl.classes.Expr) -> np.ndarray:
    """The values of a vector expression at the owned nodes of a Lagrange space, a row a node."""
    mesh = space.mesh()
    nodes = fd.VectorFunctionSpace(mesh, scalar_element(space))
    known = isinstance(vector_field, fd.Function) and vector_field.function_space() == nodes
    values = vector_field if known else fd.Function(nodes).interpolate(vector_field)
    return values.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def bounding_box(mesh: fd.MeshGeometry) -> tuple[np.ndarray, float]:
    """Its lowest corner and its longest side."""
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low, high = np.array(
        mesh.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    ).swapaxes(0, 1)
    return low.min(axis=0), float((high.max(axis=0) - low.min(axis=0)).max())


def is_finite(function: fd.Function | fd.Cofunction) -> bool:
    return not on_any_rank(function.comm, not all(np.isfinite(part.data_ro).all() for part in function.dat))


def is_real(space: WithGeometry) -> bool:
    return scalar_element(space).family() == "Real"


def unknowns_in(cells: fd.Function, space: WithGeometry) -> fd.Cofunction:
    """Positive at the unknowns of the cells that a cellwise Function marks."""
    return fd.assemble(cells * fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, diagonal=True)
