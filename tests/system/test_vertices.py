"""The space of vertex values."""

import firedrake as fd
import pytest

from biotfd.vertices import as_lagrange, hat_functions, vertex_space
from transport_problems import grid


@pytest.mark.parametrize("shape", ["triangles", "quadrilaterals", "tetrahedra", "hexahedra"])
def test_the_hat_functions_give_lagranges_function_in_crooked_cells_and_on_their_facets(shape):
    space = vertex_space(mesh := grid(shape, 2))
    x = fd.SpatialCoordinate(mesh)
    plain = fd.Function(as_lagrange(space)).interpolate(x[0] + 3 * x[1] * x[len(x) - 1])
    miss = fd.dot(hat_functions(mesh), fd.Function(space, val=plain.dat.data_ro_with_halos.copy())) - plain
    assert fd.assemble(miss**2 * fd.dx(degree=2) + miss**2 * fd.ds(degree=2)) < 1e-25
