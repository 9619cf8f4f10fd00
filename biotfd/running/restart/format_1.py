"""What files of format 1 know of their problem: a count of the fixed unknowns, and one sum for each form."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from biotfd.fem.operator import Operator
from biotfd.spaces import at_nodes, bounding_box


def same_conditions(stored: dict[str, Any], operator: Operator) -> bool:
    return np.array_equal(stored["fixed"], operator.unknowns.sums(operator.constraints.fixed))


def same_form(stored: dict[str, Any], name: str, form: ufl.Form) -> bool:
    old = np.array(stored["forms"][name])
    return bool((abs(old - _moments(form)).max(axis=1) <= 1e-8 * old[:, 1]).all())


def _moments(form: ufl.Form) -> np.ndarray:
    """For each test field, the form on a fixed pair of smooth functions, and the size of the terms in that sum."""
    test, trial = (_probe(argument.function_space()) for argument in form.arguments())
    image = fd.assemble(ufl.action(form, trial))
    products = [(v.dat.data_ro * w.dat.data_ro) for v, w in zip(test.subfunctions, image.subfunctions, strict=True)]
    return test.comm.allreduce(np.array([[part.sum(), abs(part).sum()] for part in products]))


def _probe(space: fd.FunctionSpace) -> fd.Function:
    probe = fd.Function(space)
    for number, part in enumerate(probe.subfunctions):
        mesh = part.function_space().mesh()
        low, extent = bounding_box(mesh)
        x = (at_nodes(part.function_space(), mesh.coordinates) - low) / extent
        phases = number + np.arange(part.function_space().block_size)
        part.dat.data_wo.reshape(-1)[:] = np.sin(
            (x @ np.array([5.0, 7.0, 3.0])[: x.shape[1]])[:, None] + phases
        ).ravel()
    return probe
