"""Checking the values that depend on the solution, at every iterate."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.classes import Expr

from biotfd.physics.coefficients import Law
from biotfd.physics.ranges import complaint
from biotfd.spaces import cellwise
from biotfd.system.expressions import with_degree


class RangeCheck:
    """A check that a law stays in its valid range.

    `expression` is the law at the iterate, and `degree` is the degree of its quadrature.
    """

    def __init__(self, law: Law, expression: Expr, mesh: fd.MeshGeometry, degree: int) -> None:
        self._law = law
        self._comm = mesh.comm
        self._samples = (
            _on_wall(expression, mesh, law.wall, degree) if law.wall else _in_cells(expression, mesh, degree)
        )

    def fault(self) -> str | None:
        """The message for a value outside the range at the current iterate, or None."""
        return complaint(self._law.name, self._law.valid, self._samples(), self._comm)


def _in_cells(expression: Expr, mesh: fd.MeshGeometry, degree: int) -> Callable[[], np.ndarray]:
    """A function that evaluates the expression at the cells' quadrature points."""
    cell = mesh.ufl_cell()
    shape = expression.ufl_shape
    if cell.is_simplex:
        points = fd.FiniteElement("Quadrature", cell, degree, quad_scheme="default")
        values = fd.Function(fd.FunctionSpace(mesh, fd.TensorElement(points, shape) if shape else points))
    else:
        values = cellwise(mesh, degree // 2, shape, nodes="gl")
    interpolate = fd.get_interpolator(fd.interpolate(expression, values.function_space()))._get_callable(
        tensor=values
    )
    return lambda: interpolate().dat.data_ro.reshape(-1, *shape)


def _on_wall(expression: Expr, mesh: fd.MeshGeometry, wall: ufl.Measure, degree: int) -> Callable[[], np.ndarray]:
    """A function that samples the expression on a boundary, with one value for each cell there.

    That value is the mean of the expression's negative part if it has one, and else its mean.
    """
    test = fd.TestFunction(cellwise(mesh, shape=(3,)).function_space())
    form = fd.inner(fd.as_vector([1, expression, (expression - abs(expression)) / 2]), test) * wall
    assembler = get_assembler(ufl.Form([with_degree(each, degree) for each in form.integrals()]))
    sums = fd.Cofunction(test.function_space().dual())

    def samples() -> np.ndarray:
        sums.dat.zero()
        assembler.execute_parloops(sums)
        area, whole, negative = sums.dat.data_ro.T
        return np.where(negative < 0, negative, whole)[area > 0] / area[area > 0]

    return samples
