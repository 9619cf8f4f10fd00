"""Recognising a problem, and the nodes of its mesh, in a restart file written under another partition."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import KDTree

from biotfd.errors import CheckpointError
from biotfd.forms.layout import CONTINUOUS_FAMILIES, NODAL_FAMILIES, at_nodes, families, scalar_element
from biotfd.forms.problem import EllipticParabolicProblem
from biotfd.parallel import on_any_rank
from biotfd.spaces import cellwise

_MEANING = {
    "a": "the solid's stiffness",
    "b": "the mobility or exchange",
    "c": "the storage",
    "d": "the coupling coefficient",
}


def describe(problem: EllipticParabolicProblem, t: float) -> dict[str, Any]:
    """What a restart must find unchanged. Loads and boundary values are left out: they may go on differently."""
    comm, fields = problem.mesh.comm, []
    for field in problem.solution.subfunctions:
        space = field.function_space()
        if not families(space) <= NODAL_FAMILIES:
            raise NotImplementedError(
                f"restart files need Lagrange elements, and {field.name()!r} has another kind"
            )
        degree = np.ravel(scalar_element(space).degree()).tolist()
        fields.append({"name": field.name(), "degree": degree, "unknowns": int(space.dim())})
    fixed = []
    for bcs, function in ((problem.bcs_u, problem.u), (problem.bcs_p, problem.p)):
        marks = fd.Function(function.function_space())
        for bc in bcs:
            bc.set(marks, 1.0)
        fixed += [comm.allreduce(int(np.count_nonzero(part.dat.data_ro))) for part in marks.subfunctions]
    now = float(problem.time)
    problem.time.assign(t)
    try:
        return {"fields": fields, "fixed": fixed, "forms": {name: _moments(problem, name) for name in _MEANING}}
    finally:
        problem.time.assign(now)


def _moments(problem: EllipticParabolicProblem, name: str) -> list[list[float]]:
    """For each test field, the form on a fixed pair of smooth functions, and the size of the terms in that sum."""
    form = getattr(problem, name)
    test, trial = (_probe(argument.function_space()) for argument in form.arguments())
    image = fd.assemble(ufl.action(form, trial))
    products = [(v.dat.data_ro * w.dat.data_ro) for v, w in zip(test.subfunctions, image.subfunctions, strict=True)]
    return problem.mesh.comm.allreduce(np.array([[part.sum(), abs(part).sum()] for part in products])).tolist()


def _probe(space: fd.FunctionSpace) -> fd.Function:
    probe = fd.Function(space)
    for number, part in enumerate(probe.subfunctions):
        mesh = part.function_space().mesh()
        low, extent = _box(mesh)
        x = (at_nodes(part.function_space(), mesh.coordinates) - low) / extent
        phases = number + np.arange(part.function_space().block_size)
        part.dat.data_wo.reshape(-1)[:] = np.sin(
            (x @ np.array([5.0, 7.0, 3.0])[: x.shape[1]])[:, None] + phases
        ).ravel()
    return probe


def _box(mesh: fd.MeshGeometry) -> tuple[np.ndarray, float]:
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low, high = np.array(
        mesh.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    ).swapaxes(0, 1)
    return low.min(axis=0), float((high.max(axis=0) - low.min(axis=0)).max())


def check_same_problem(stored: dict[str, Any], current: dict[str, Any], check_materials: bool) -> None:
    for key, meaning in (
        ("name", "fields"),
        ("degree", "element degrees"),
        ("unknowns", "mesh's unknowns per field"),
    ):
        then, now = ([field[key] for field in problem["fields"]] for problem in (stored, current))
        if then != now:
            raise CheckpointError(f"its {meaning} are {then}, and here they are {now}")
    if stored["fixed"] != current["fixed"]:
        raise CheckpointError("its Dirichlet boundary conditions hold on other parts of the mesh")
    for name, meaning in _MEANING.items() if check_materials else ():
        old, new = np.array(stored["forms"][name]), np.array(current["forms"][name])
        if not (abs(old - new).max(axis=1) <= 1e-8 * old[:, 1]).all():
            raise CheckpointError(
                f"the mesh or {meaning} (the form {name}) differs. "
                "To continue with other materials on purpose, pass check_materials=False"
            )


def transfer(sources: Sequence[fd.Function], targets: Sequence[fd.Function]) -> None:
    """Copy Functions to another copy of their mesh, matching nodes by position."""
    space = targets[0].function_space()
    comm, here = space.comm, _node_keys(space)
    tolerance = 1e-10 * (_box(space.mesh())[1] + abs(here).max(initial=0))
    there = _node_keys(sources[0].function_space())
    values = [source.dat.data_ro for source in sources]
    found = np.zeros(len(here), dtype=bool)
    # Each rank's share passes by all others in turn, so that none holds the whole mesh.
    for turn in range(comm.size):
        if turn:
            there, values = comm.sendrecv(
                (there, values), (comm.rank + 1) % comm.size, source=(comm.rank - 1) % comm.size
            )
        distance, match = KDTree(there).query(here, distance_upper_bound=tolerance)
        near = np.isfinite(distance)
        found |= near
        for target, value in zip(targets, values, strict=True):
            target.dat.data[near] = value[match[near]]
    if on_any_rank(comm, not found.all()):
        raise CheckpointError("its mesh has other nodes")


def _node_keys(space: fd.FunctionSpace) -> np.ndarray:
    """Node positions, moved a little toward their cells: nodes can coincide, at a slit or between DG cells."""
    mesh = space.mesh()
    x = at_nodes(space, mesh.coordinates)
    if families(space) <= CONTINUOUS_FAMILIES:
        test = fd.TestFunction(fd.FunctionSpace(mesh, scalar_element(space)))
        trial = fd.TrialFunction(test.function_space())
        weights = [1, *fd.SpatialCoordinate(mesh)]
        sums = np.array([fd.assemble(w * trial * test * fd.dx, diagonal=True).dat.data_ro for w in weights])
        centres = (sums[1:] / sums[0]).T
    else:
        centres = at_nodes(space, cellwise(mesh, shape=x.shape[1:]).interpolate(mesh.coordinates))
    return 0.9 * x + 0.1 * centres
