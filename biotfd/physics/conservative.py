"""A pressure in each cell and on each facet: the hybrid mimetic element. docs/model.md says why."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr, Zero

from biotfd.facets import current_facet, facet_space, on_facets
from biotfd.forms.definition import NO_FORM
from biotfd.forms.expressions import is_uniform
from biotfd.physics.cell_shapes import CellShapes
from biotfd.physics.flow import ContinuousFlow
from biotfd.physics.geometry import Revolution
from biotfd.physics.model import Model
from biotfd.physics.places import Place, condition_at

# A simplex is tied to its facets as firmly as its weakest direction allows without overshoot. This share of the
# two-point ties is added, or a flat cell would fill only as slowly as fluid crosses its length.
_FLAT = 0.1


class ConservativeFlow(ContinuousFlow):
    """The pressures of the networks on the facets follow the other fields."""

    family = "DG"

    def __init__(self, model: Model) -> None:
        if model.mesh.extruded:
            raise ValueError("flow='conservative' cannot be combined with an extruded mesh; use one of hexahedra")
        super().__init__(model, 0)
        self.names += [f"{name} on facets" for name in model.names]
        self.shapes = CellShapes(model.mesh, model.geometry)
        self.geometric_inputs = self.shapes.all
        self._simplex, self._count = model.mesh.ufl_cell().is_simplex, model.mesh.ufl_cell().num_facets

    def _spaces(self) -> list[WithGeometry]:
        return [*super()._spaces(), *[facet_space(self.model.mesh)] * len(self.model.names)]

    def wall_field(self, network: int) -> int:
        return len(self.model.pressure_names) + network

    def on_wall(self, fields: Sequence[Expr]) -> list[Expr]:
        model, first = self.model, self.wall_field(0)
        return [
            *(dot(current_facet(model.mesh), each) for each in fields[first:]),
            *fields[len(model.names) : first],
        ]

    def _rises(self, network: int, fields: Sequence[Expr]) -> Expr:
        """From the cell to each of its facets."""
        return fields[self.wall_field(network)] - on_facets(fields[network], self.model.mesh)

    def gradients(self, fields: Sequence[Expr]) -> list[Expr]:
        return [dot(self._rises(j, fields), self.shapes.slopes) for j in range(len(self.model.names))]

    def _mobility(self, network: int) -> Expr:
        """A singular tensor would leave the facets along its open direction undetermined."""
        given = self.model.mobility[network]
        return given + 1e-12 * fd.tr(given) * fd.Identity(self.model.dim) if given.ufl_shape else given

    def _work(self, network: int, rises: Expr, others: Expr) -> Expr:
        """The gradients' product, plus that of what they leave of the rises, which linear pressures do not feel."""
        shapes, mobility = self.shapes, self._mobility(network)
        factor, tensor = (1, mobility) if mobility.ufl_shape else (mobility, fd.Identity(self.model.dim))
        gradient, other = dot(rises, shapes.slopes), dot(others, shapes.slopes)
        left = fd.elem_mult(self._ties(tensor), rises - shapes.arms * gradient)
        both = fd.as_vector([*(shapes.volume * tensor * gradient), *left])
        return factor * dot(both, fd.as_vector([*other, *(others - shapes.arms * other)]))

    def _ties(self, mobility: Expr) -> Expr:
        """On rectangles these give two-point fluxes."""
        shapes, dim, ties = self.shapes, self.model.dim, []
        for facet in range(self._count):
            normal, arm = shapes.normals[facet, :], shapes.arms[facet, :]
            tie = dot(normal, mobility * normal) / dot(normal, arm)
            if self._simplex and dim > 1:
                tie = _FLAT / dim * tie + shapes.volume * _weakest(mobility, shapes.arms)
            ties.append(fd.conditional(shapes.spreads[facet] > 0, tie, 0))
        return fd.as_vector(ties)

    def _falling(self, network: int, rises: Expr) -> Expr:
        shapes, weight = self.shapes, self.model.weights[network]
        return shapes.volume * dot(self._mobility(network) * weight, dot(rises, shapes.slopes))

    def darcy(self, network: int) -> tuple[ufl.Form, ufl.Form]:
        mesh, test = self.model.mesh, self._rises(network, self.q)
        per_cell = 1 / (abs(fd.JacobianDeterminant(mesh)) * ufl.classes.ReferenceCellVolume(mesh))
        b = self._work(network, self._rises(network, self.p), test) * per_cell * fd.dx(degree=0)
        weightless = isinstance(self.model.weights[network], Zero)
        return b, NO_FORM if weightless else self._falling(network, test) * per_cell * fd.dx(degree=0)

    def outflows(self, network: int, fields: Sequence[Expr]) -> Expr:
        """The fluid that leaves a cell through each of its facets, per time. It holds at the cell's node."""
        rises, units = self._rises(network, fields), map(fd.as_vector, np.eye(self._count).tolist())
        return fd.as_vector([self._falling(network, unit) - self._work(network, rises, unit) for unit in units])

    def held(self, network: int, value: Expr, where: list[Place]) -> fd.DirichletBC:
        mesh, shapes = self.model.mesh, self.shapes
        values = on_facets(value, mesh)
        off_centre = isinstance(self.model.geometry, Revolution) or mesh.ufl_cell().cellname == "hexahedron"
        if off_centre and not is_uniform(value):  # from the facet's node to its centroid
            node = on_facets(dot(fd.SpatialCoordinate(mesh) - shapes.centre, fd.grad(value)), mesh)
            values += shapes.arms * fd.grad(value) - node
        return condition_at(
            self.space(self.wall_field(network)), values, where, self.dry_nodes.get(self.wall_field(network))
        )

    def follow_mesh(self) -> None:
        self.shapes.measure()


def _weakest(mobility: Expr, arms: Expr) -> Expr:
    """1 / Σ r·K⁻¹r over the arms r, for a K that may be singular or zero."""
    trace, identity = fd.tr(mobility), fd.Identity(mobility.ufl_shape[0])
    unit = mobility / fd.conditional(trace > 0, trace, 1) + 1e-6 * identity
    return trace * fd.det(unit) / fd.inner(dot(arms, fd.cofac(unit)), arms)
