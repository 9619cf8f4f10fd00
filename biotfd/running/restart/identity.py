"""Recognising a problem in a restart file, whatever the partition of its mesh."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives

from biotfd.errors import CheckpointError
from biotfd.facets import is_on_facets
from biotfd.parallel import global_sum
from biotfd.running.restart import format_1
from biotfd.spaces import at_nodes, bounding_box, cellwise, is_nodal, is_real, scalar_element
from biotfd.stepping.scheme import Scheme
from biotfd.system.derivatives import Linearization, identity
from biotfd.system.expressions import uniform_value
from biotfd.system.terms import Term, as_form, field_terms

_MEANING = {
    "a": "the solid's stiffness",
    "b": "the mobility or exchange",
    "c": "the storage",
    "d": "the coupling coefficient",
}


class Identity:
    """Sums over the mesh that tell one problem from another. The operator must be up to date."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._mesh = scheme.system.mesh
        self._low, self._extent = bounding_box(self._mesh)
        self._tolerance = 1e-7 * math.sqrt(self._marks.function_space().dim())

    def describe(self) -> dict[str, Any]:
        return {"fields": self._fields(), "fixed": self._of_conditions(), "forms": self._of_materials()}

    def check_fields(self, stored: dict[str, Any]) -> None:
        meanings = {"name": "fields", "degree": "element degrees", "unknowns": "mesh's unknowns per field"}
        for key, meaning in (
            meanings | {"family": "element families", "transient": "fields in transient splits"}
        ).items():
            now = [field[key] for field in self._fields()]
            if (then := [field.get(key) for field in stored["fields"]]) != now and any(then):
                raise CheckpointError(f"its {meaning} are {then}, and here they are {now}")
        if set(stored["forms"]) != set(self._scheme.system.material_forms or "MF"):
            raise CheckpointError(f"it was stated in the forms {', '.join(stored['forms'])}")

    def check_conditions(self, stored: dict[str, Any], version: int) -> None:
        if version == 1:
            same = format_1.same_conditions(stored, self._scheme.operator)
        else:
            same = self._agree(stored["fixed"], self._of_conditions())
        if not same:
            raise CheckpointError("its Dirichlet boundary conditions hold on other parts of the mesh")

    def other_material(self, stored: dict[str, Any], version: int) -> str | None:
        """What differs first, in words."""
        forms = self._scheme.system.material_forms
        if forms is None:
            now = self._of_materials()
            others = [name for name in now if not _same_moments(stored["forms"][name], now[name])]
            return f"a coefficient of the solution (in the form {others[0]})" if others else None
        for name, form in forms.items():
            if version == 1:
                same = format_1.same_form(stored, name, form)
            else:
                same = self._agree(stored["forms"][name], self._of_form(form))
            if not same:
                return f"{_MEANING[name]} (the form {name})" if name in _MEANING else name
        return None

    def _of_materials(self) -> dict[str, Any]:
        system = self._scheme.system
        if (forms := system.material_forms) is not None:
            return {name: self._of_form(form) for name, form in forms.items()}
        return {
            name: self._of_jacobian(Linearization.of(terms, system.iterate, self._scheme.settings.picard).jacobian)
            for name, terms in (("M", system.M), ("F", system.F))
        }

    def _of_jacobian(self, terms: list[Term]) -> list:
        """For each pair of fields, the sum of the probed values, which may cancel, and that of their sizes."""
        count = len(self._scheme.unknowns.fields)
        moments = np.zeros((count, count, 2))
        for block in dict.fromkeys(term.block for term in terms):
            values = self._probed(as_form(term for term in terms if term.block == block))
            values = np.where(np.isfinite(values), values, 0) * self._marks.dat.data_ro
            values *= np.sqrt(1 + np.arange(len(values)))[:, None]  # tells the directions apart
            moments[block] = values.sum(), abs(values).sum()
        return global_sum(self._mesh.comm, moments).tolist()

    def _agree(self, old: list[float], new: list[float]) -> bool:
        return bool(abs(np.subtract(old, new)).max() <= self._tolerance)

    def _fields(self) -> list[dict[str, Any]]:
        unknowns = self._scheme.unknowns
        return [
            {
                "name": field.name,
                "degree": np.ravel(scalar_element(field.space).degree()).tolist(),
                "unknowns": int(field.space.dim()),
                "family": scalar_element(field.space).family(),
                "transient": field.index in unknowns.content_layout.position,
            }
            for field in unknowns.fields
        ]

    def _mark(self, points: np.ndarray) -> np.ndarray:
        """Numbers between 1 and 2 that no two parts of the mesh have in common."""
        phases = (points - self._low) / self._extent @ np.array([53.0, 79.0, 37.0])[: points.shape[1]]
        return 1.5 + np.sin(phases + 1) / 2

    @cached_property
    def _marks(self) -> fd.Function:
        marks = cellwise(self._mesh)
        marks.dat.data_wo[:] = self._mark(at_nodes(marks.function_space(), self._mesh.coordinates))
        return marks

    def _of_conditions(self) -> list[float]:
        constraints = self._scheme.stages.constraints
        unknowns = self._scheme.unknowns
        sums = []
        # Which unknown leads a tie depends on the partition, so it is marked like its followers.
        marks = np.where(constraints.summed(constraints.tied.astype(float)), 2.0, constraints.fixed)
        for space, where in zip(unknowns.spaces, unknowns.slices, strict=True):
            if not is_real(space):
                fixed = fd.Function(space)
                fixed.dat.data_wo.reshape(-1)[:] = marks[where]
                sums += self._marked(space, fixed.dat.data_ro_with_halos.reshape(-1, space.block_size)).tolist()
        return global_sum(unknowns.comm, np.array(sums)).tolist()

    def _marked(self, space: WithGeometry, values: np.ndarray) -> np.ndarray:
        """For each component, the sum of the values times the marks of their nodes, or else of their cells."""
        if is_nodal(space):
            return self._mark(at_nodes(space, self._mesh.coordinates)) @ values[: space.dof_dset.size]
        owned = slice(self._mesh.cell_set.size)
        marks = self._marks.dat.data_ro_with_halos[self._marks.function_space().cell_node_list[owned, 0]]
        return marks @ values[space.cell_node_list[owned]].sum(axis=1)

    def _of_form(self, form: ufl.Form) -> list[float]:
        """Each term in each cell counts by its logarithm, so that no contrast hides a region."""
        total = np.zeros(2)
        for block, values in self._by_cell(form):
            values = np.where(np.isfinite(values), values, 0)  # a slope need not exist
            phases = np.log(abs(values), where=values != 0, out=np.zeros_like(values)) + (values < 0)
            phases += block[0] + 0.3 * block[-1]
            on_circle = np.where(values != 0, [np.sin(phases), np.cos(phases)], 0)
            total += on_circle.sum(axis=1) @ self._marks.dat.data_ro
        return global_sum(self._mesh.comm, total).tolist()

    def _by_cell(self, form: ufl.Form) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        # Between two cells only whole integrals count, since the partition decides which side is "+".
        between = ufl.Form([each for each in form.integrals() if "interior" in each.integral_type()])
        within = ufl.Form([each for each in form.integrals() if "interior" not in each.integral_type()])
        known: dict[tuple, np.ndarray] = {}
        for term in field_terms(within) + field_terms(between, factorize=False):
            key = identity(term.form)
            if key not in known:
                known[key] = self._probed(term.form)
            yield term.block, uniform_value(term.factor) * known[key]

    def _probed(self, form: ufl.Form) -> np.ndarray:
        """A row for each axis and one for the diagonal: the form in each cell, on functions that grow that way."""
        dim = self._mesh.geometric_dimension
        cell = fd.TestFunction(self._marks.function_space())
        slope = fd.Constant(np.zeros(dim))
        growth = self._marks * fd.exp(fd.dot(slope, fd.SpatialCoordinate(self._mesh) - fd.Constant(self._low)))
        probes = {}
        for argument in form.arguments():
            amplitudes = np.sqrt(2 + np.arange(math.prod(argument.ufl_shape))).reshape(argument.ufl_shape)
            # The order of a cell's facets depends on the partition.
            alike = is_on_facets(argument.function_space())
            probes[argument] = fd.Constant(np.ones_like(amplitudes) if alike else amplitudes) * growth
        integrals = []
        for each in ufl.replace(expand_derivatives(form), probes).integrals():
            weight = fd.avg(cell) if "interior" in each.integral_type() else cell
            # This rule is symmetric, so the orientation of a cell does not matter.
            integrals.append(
                each.reconstruct(integrand=each.integrand() * weight, metadata={"quadrature_degree": 2})
            )
        probed = ufl.Form(integrals)
        rows = []
        for direction in [*np.eye(dim), np.sqrt([0.3, 0.5, 0.7][:dim])]:
            slope.assign(direction / self._extent)
            rows.append(fd.assemble(probed).dat.data_ro.copy())
        return np.array(rows)


def _same_moments(old: list, new: list) -> bool:
    """A block that is all round-off is judged beside the diagonal ones."""
    (sums, sizes), (other_sums, other_sizes) = (np.moveaxis(each, 2, 0) for each in (np.array(old), np.array(new)))
    scale = np.maximum(sizes, 1e-4 * np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal())))
    return bool((np.maximum(abs(sums - other_sums), abs(sizes - other_sizes)) <= 1e-9 * scale).all())


def of_loads(scheme: Scheme, state: np.ndarray) -> np.ndarray:
    """Sums that tell whether the loads and boundary values are those of a file, and below them their sizes."""
    unknowns = scheme.unknowns
    loads, held = np.zeros((2, unknowns.size))
    for stage in scheme.stages:
        operator = stage.operator
        loads[stage.of_state] = -np.concatenate([operator.G.loads.vector, operator.F.loads.vector])
        held[stage.of_state] = operator.boundary_values.imposed_on(np.zeros(stage.unknowns.size))
    terms = [each[at] * other[at] for each in (loads, held) for other in (each, state) for at in unknowns.slices]
    return global_sum(
        unknowns.comm, np.array([[each.sum() for each in terms], [abs(each).sum() for each in terms]])
    )
