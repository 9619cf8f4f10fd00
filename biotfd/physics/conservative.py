"""A pressure in each cell and on each facet: the hybrid mimetic element. docs/flow.md says why.

In a cell, the *rises* d_f = p_f - p are the pressures on the facets f less that in the cell, and the *arms* r_f
lead from the cell's node to the facets' centroids. The rises give a constant gradient G(d), which is exact for
a linear pressure. The cell's part of the Darcy term, with its volume V and the mobility K = κ/μ_f, is

    V K G(d)·G(e) + Σ_k t_k R_k(d) R_k(e),

where e are the rises of the test function. The first term makes the scheme consistent, and the second stable:
the remainders R_k vanish for a linear pressure, and the t_k are their penalty weights.
"""

from collections.abc import Callable, Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr, Zero

from biotfd.facets import current_facet, facet_space, on_facets
from biotfd.physics.cell_shapes import CellShapes
from biotfd.physics.flow import ContinuousFlow
from biotfd.physics.geometry import Revolution, per_cell
from biotfd.physics.model import Model
from biotfd.physics.places import Place, condition_at
from biotfd.system.expressions import NO_FORM, is_uniform

#: Maps the rises d in a cell and their gradient G(d) to the remainders R(d).
Remainders = Callable[[Expr, Expr], Expr]

# A facet with less than this share of a simplex's conductance counts less for the pressure in it. Else a flat cell
# would fill only as fast as fluid crosses its length.
_WEAK = 0.025
# These shares of its trace are added to the diagonal of a mobility, which may be singular: for the flux, too
# little to notice; for the penalty, enough to invert it safely.
_FLUX_REGULARIZATION = 1e-12
_PENALTY_REGULARIZATION = 1e-6


class ConservativeFlow(ContinuousFlow):
    """The discretisation of the flow by the hybrid mimetic element, which conserves fluid cell by cell.

    Its fields are the networks' pressures in the cells, the compartments', and then the networks' on the facets.
    """

    family = "DG"

    def __init__(self, model: Model) -> None:
        if model.mesh.extruded:
            raise ValueError("flow='conservative' cannot be combined with an extruded mesh; use one of hexahedra")
        super().__init__(model, 0)
        self.names += [f"{name} on facets" for name in model.names]
        self.shapes = CellShapes(model.mesh, model.geometry)
        self.geometric_inputs = self.shapes.all
        cell = model.mesh.ufl_cell()
        self._simplex = cell.is_simplex and model.dim > 1
        self._count = cell.num_facets

    def _spaces(self) -> list[WithGeometry]:
        return [*super()._spaces(), *[facet_space(self.model.mesh)] * len(self.model.names)]

    def wall_field(self, network: int) -> int:
        return len(self.model.pressure_names) + network

    def on_wall(self, fields: Sequence[Expr]) -> list[Expr]:
        model = self.model
        first = self.wall_field(0)
        return [
            *(dot(current_facet(model.mesh), each) for each in fields[first : first + len(model.names)]),
            *fields[len(model.names) : first],
        ]

    def _rises(self, network: int, fields: Sequence[Expr]) -> Expr:
        """The rises d_f = p_f - p from the cell's pressure to that on each of its facets."""
        return fields[self.wall_field(network)] - on_facets(fields[network], self.model.mesh)

    def gradients(self, fields: Sequence[Expr]) -> list[Expr]:
        return [dot(self._rises(j, fields), self.shapes.slopes) for j in range(len(self.model.names))]

    def _definite(self, given: Expr) -> Expr:
        """A mobility, with a tensor made positive definite.

        A singular tensor would leave the pressures on the facets along its open direction undetermined.
        """
        return (
            given + _FLUX_REGULARIZATION * fd.tr(given) * fd.Identity(self.model.dim) if given.ufl_shape else given
        )

    def cell_term(self, mobility: Expr, rises: Expr, others: Expr) -> Expr:
        """A cell's part of the Darcy term, as in the module's formula, with d = `rises` and e = `others`."""
        shapes = self.shapes
        mobility = self._definite(mobility)
        factor = 1 if mobility.ufl_shape else mobility
        tensor = mobility if mobility.ufl_shape else fd.Identity(self.model.dim)
        penalties, remainders = (
            self._simplex_penalty(tensor) if self._simplex else self._two_point_penalties(tensor)
        )
        gradient = dot(rises, shapes.slopes)
        other = dot(others, shapes.slopes)
        fluxes = fd.as_vector(
            [*(shapes.volume * tensor * gradient), *fd.elem_mult(penalties, remainders(rises, gradient))]
        )
        return factor * dot(fluxes, fd.as_vector([*other, *remainders(others, other)]))

    def _facets(self, mobility: Expr) -> Iterator[tuple[Expr, Expr, Expr]]:
        """For each facet: whether it lies off the axis, N·KN and N·r. N is its normal times area, and r its arm."""
        for facet in range(self._count):
            normal = self.shapes.normals[facet, :]
            arm = self.shapes.arms[facet, :]
            yield self.shapes.spreads[facet] > 0, dot(normal, mobility * normal), dot(normal, arm)

    def _two_point_penalties(self, mobility: Expr) -> tuple[Expr, Remainders]:
        """The weights t_f = N·KN / N·r and the remainders R_f = d_f - r_f·G(d), one for each facet.

        The weights are the transmissibilities of the two-point flux, to which the scheme reduces on rectangles.
        """
        penalties = [fd.conditional(real, strength / depth, 0) for real, strength, depth in self._facets(mobility)]
        return fd.as_vector(penalties), lambda rises, gradient: rises - self.shapes.arms * gradient

    def _simplex_penalty(self, mobility: Expr) -> tuple[Expr, Remainders]:
        """The one weight and the one remainder of a simplex: the mean rise, less the gradient's part of it.

        The weight is as small as the least permeable direction needs, if the pressure is not to overshoot.
        """
        real, strengths, _ = zip(*self._facets(mobility), strict=True)
        weak = _WEAK * sum(strengths)
        even = fd.as_vector([fd.conditional(each, 1, 0) for each in real])
        shares = fd.elem_mult(
            even, fd.as_vector([fd.conditional(each < weak, each / weak, 1) for each in strengths])
        )
        volume = self.shapes.volume
        penalty = fd.max_value(
            sum(even) * volume * _weakest(mobility, self.shapes.arms), sum(shares) * weak / volume
        )
        off_centre = dot(even, self.shapes.arms) / sum(even)
        return fd.as_vector([penalty]), lambda rises, gradient: fd.as_vector(
            [dot(shares, rises) / sum(shares) - dot(off_centre, gradient)]
        )

    def _at_rest(self, network: int) -> Expr:
        """The hydrostatic rises r_f·ρg, at which the fluid's weight drives no flow."""
        return self.shapes.arms * self.model.weights[network]

    def darcy(self, network: int) -> tuple[ufl.Form, ufl.Form]:
        """A network's Darcy term and its gravity load, as sums of the module's formula over the cells."""
        mesh = self.model.mesh
        test = self._rises(network, self.q)
        mobility = self.model.mobility[network]
        b = self.darcy_form(network, mobility)
        if isinstance(self.model.weights[network], Zero):
            return b, NO_FORM
        return b, per_cell(mesh, self.cell_term(mobility, self._at_rest(network), test))

    def darcy_form(self, network: int, mobility: Expr) -> ufl.Form:
        rises = (self._rises(network, each) for each in (self.p, self.q))
        return per_cell(self.model.mesh, self.cell_term(mobility, *rises))

    def nodes(self, field: int) -> np.ndarray:
        if field < self.wall_field(0):
            return super().nodes(field)
        values = fd.Function(self.Q[field].collapse())
        x = fd.SpatialCoordinate(self.model.mesh)
        return np.transpose([values.interpolate(self.at_centroids(each)).dat.data_ro.copy() for each in x])

    def outflows(self, network: int, fields: Sequence[Expr]) -> Expr:
        """The fluid that leaves a cell through each of its facets, per time. It holds at the cell's node."""
        falls = self._at_rest(network) - self._rises(network, fields)
        units = np.eye(self._count).tolist()
        return fd.as_vector(
            [self.cell_term(self.model.mobility[network], falls, fd.as_vector(unit)) for unit in units]
        )

    def held(self, network: int, value: Expr, where: list[Place]) -> fd.DirichletBC:
        field = self.wall_field(network)
        return condition_at(self.space(field), self.at_centroids(value), where, self.dry_nodes.get(field))

    def at_centroids(self, value: Expr) -> Expr:
        """What to interpolate for a value at each facet's centroid."""
        mesh = self.model.mesh
        shapes = self.shapes
        values = on_facets(value, mesh)
        off_centre = isinstance(self.model.geometry, Revolution) or mesh.ufl_cell().cellname == "hexahedron"
        if off_centre and not is_uniform(value):  # from the facet's node to its centroid
            node = on_facets(dot(fd.SpatialCoordinate(mesh) - shapes.centre, fd.grad(value)), mesh)
            values += shapes.arms * fd.grad(value) - node
        return values

    def follow_mesh(self) -> None:
        self.shapes.measure()


def _weakest(mobility: Expr, arms: Expr) -> Expr:
    """The conductance 1 / Σ r·K⁻¹r over the arms r, which the least permeable direction of K dominates.

    The mobility K may be singular or zero.
    """
    trace = fd.tr(mobility)
    identity = fd.Identity(mobility.ufl_shape[0])
    unit = mobility / fd.conditional(trace > 0, trace, 1) + _PENALTY_REGULARIZATION * identity
    return trace * fd.det(unit) / fd.inner(dot(arms, fd.cofac(unit)), arms)
