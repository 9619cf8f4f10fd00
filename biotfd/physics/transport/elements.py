"""The advection-diffusion term div(w c - D ∇c) for each kind of flow. docs/transport.md says why these were chosen.

Both take the flux w as the flow's rows have it, quadrature included. So for a uniform c they are the Darcy term.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot, elem_mult, grad
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr, Zero

from biotfd.facets import current_facet, facet_space
from biotfd.physics.conservative import ConservativeFlow
from biotfd.physics.equations import Equations
from biotfd.physics.geometry import per_cell
from biotfd.spaces import cellwise
from biotfd.system.expressions import NO_FORM
from biotfd.system.terms import quadrature_degree
from biotfd.vertices import hat_functions, vertex_space

# A flux whose square is below this is at rest. The derivative of its direction would overflow.
_AT_REST = 1e-180


class Flux(NamedTuple):
    """A summand of the Darcy flux, as the element needs it, with the degree of its quadrature."""

    value: Expr
    degree: int


class Scalar(NamedTuple):
    """The unknowns of a transported scalar, or their test functions: in the cells, and on the boundary."""

    inside: Expr
    wall: Expr


def positive_part(vector: Expr) -> Expr:
    return fd.as_vector([fd.max_value(entry, 0) for entry in vector])


def speed_and_direction(w: Expr) -> tuple[Expr, Expr]:
    """|w| and w/|w|. At rest both are zero, and so is the derivative of their product."""
    moving = dot(w, w) > _AT_REST
    length = fd.sqrt(fd.conditional(moving, dot(w, w), 1))
    return fd.conditional(moving, length, 0), w / length


class VertexElement:
    """For continuous flow: linear elements with a lumped mass, and upwinding above a cell Péclet number of 1.

    The *nodes* of a cell are its vertices. Its one field serves the cells and the boundary.
    """

    #: What the names of its fields end in.
    suffixes: tuple[str, ...] = ("",)

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._mesh = equations.model.mesh
        self._geometry = equations.model.geometry

    @cached_property
    def spaces(self) -> list[WithGeometry]:
        return [vertex_space(self._mesh)]

    @cached_property
    def _hats(self) -> Expr:
        return hat_functions(self._mesh)

    def shapes(self, on_wall: bool) -> Expr:
        """The weight of each of a cell's nodes at a point inside, or on the boundary."""
        return self._hats

    def value(self, nodal: Expr, on_wall: bool = False) -> Expr:
        return dot(self.shapes(on_wall), nodal) if nodal.ufl_shape else nodal

    def lumped(self, c: Expr, v: Expr) -> Expr:
        """The interpolant of c·v, which gives a diagonal mass matrix."""
        return self.value(elem_mult(c, v)) if c.ufl_shape else c * v

    def gradient(self, c: Scalar) -> Expr:
        return dot(c.inside, grad(self._hats))

    def held(self, value: Expr) -> Expr:
        """A boundary value, as the field on the boundary takes it."""
        return self.interpolable(value, self.spaces[-1])

    def interpolable(self, value: Expr, space: WithGeometry) -> Expr:
        return fd.as_vector([value] * space.value_shape[0]) if space.value_shape else value

    def as_flow_test(self, test: Expr) -> Expr:
        """A test function of the field on the boundary, as one of the pressure there."""
        return self.value(test)

    def fluxes(self, network: int, fields: Sequence[Expr]) -> list[Flux]:
        """-K ∇p and K ρg."""
        equations = self._equations
        model = equations.model
        drivers = -grad(fields[len(equations.V) + network]), model.weights[network]
        return [
            Flux(
                equations.laws.at(model.mobility[network] * driver, fields),
                quadrature_degree(equations.laws.form_at(form, fields)),
            )
            for driver, form in zip(drivers, equations.flow.darcy(network), strict=True)
            if not isinstance(driver, Zero)
        ]

    def advection_diffusion(self, fluxes: Sequence[Flux], D: Expr, c: Scalar, v: Scalar, degree: int) -> ufl.Form:
        """∫ (D ∇c - w c)·∇v, and the upwinding. `degree` is that which D needs."""
        integral = self._geometry.integral
        slope = self.gradient(v)
        dx = fd.dx(degree=max([degree, *(flux.degree for flux in fluxes)]))
        form = integral(dot(D * self.gradient(c), slope), dx)
        for w, own in fluxes:
            form -= integral(self.value(c.inside) * dot(w, slope), fd.dx(degree=own))
        if fluxes:
            form += integral(self._upwinding(sum(flux.value for flux in fluxes), D, c.inside, v.inside), dx)
        return form

    def _upwinding(self, w: Expr, D: Expr, c: Expr, v: Expr) -> Expr:
        """A share 1 - 1/Pe of the N scheme less Galerkin's (Deconinck and Ricchiuto 2007, residual distribution).

        With k_i = w·∇λ_i, the vertices with k_i < 0 send their values, and the others get the mixture. The length
        in the Péclet number Pe is that of the cell along the flow, 2|w| / Σ|k_i| (Tezduyar and Park 1986).
        """
        speed, along = speed_and_direction(w)
        k = dot(grad(self._hats), along)
        getting = positive_part(k)
        sending = getting - k
        sent = sum(sending)
        mixture = dot(sending, c) / fd.conditional(sent > 0, sent, 1)
        scheme = dot(sending, elem_mult(c, v)) - mixture * dot(getting, v)
        return fd.max_value(speed - 2 * sent * dot(along, D * along), 0) * (scheme + self.value(c) * dot(k, v))

    def divergence(self, fluxes: Sequence[Flux], c: Scalar, v: Scalar) -> ufl.Form:
        """The lumped c div w. Without it, the advection is w·∇c."""
        slope = self.gradient(Scalar(elem_mult(c.inside, v.inside), c.wall))
        return sum((self._geometry.integral(-dot(w, slope), fd.dx(degree=own)) for w, own in fluxes), NO_FORM)


class HybridElement(VertexElement):
    """For conservative flow: a value in each cell and on each facet, with the flow's own element for the diffusion.

    A facet's row says that it holds the mixture of what flows into it. That is conservative if the fluxes of its
    two cells agree, and it keeps the range of the values even where they agree only up to round-off.
    """

    suffixes = ("", " on facets")

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        assert isinstance(equations.flow, ConservativeFlow)
        self._flow = equations.flow

    @cached_property
    def spaces(self) -> list[WithGeometry]:
        return [cellwise(self._mesh).function_space(), facet_space(self._mesh)]

    def shapes(self, on_wall: bool) -> Expr:
        return current_facet(self._mesh) if on_wall else fd.as_vector([1])

    def gradient(self, c: Scalar) -> Expr:
        return dot(self._rises(c), self._flow.shapes.slopes)

    def held(self, value: Expr) -> Expr:
        return self._flow.at_centroids(value)

    def as_flow_test(self, test: Expr) -> Expr:
        return test

    def _rises(self, c: Scalar) -> Expr:
        return c.wall - self.interpolable(c.inside, self.spaces[1])

    def fluxes(self, network: int, fields: Sequence[Expr]) -> list[Flux]:
        """What leaves a cell through each of its facets."""
        outflows = self._flow.outflows(network, fields[len(self._equations.V) :])
        return [Flux(self._equations.laws.at(outflows, fields), 0)]

    def advection_diffusion(self, fluxes: Sequence[Flux], D: Expr, c: Scalar, v: Scalar, degree: int) -> ufl.Form:
        """The flux takes the facet's value along. Just so much is upwinded that no cell's row has a wrong sign."""
        rises = self._rises(c)
        total = self._flow.cell_term(D, rises, self._rises(v))
        if fluxes:
            outflows = sum(flux.value for flux in fluxes)
            units = np.eye(len(rises)).tolist()
            ones = fd.as_vector([1] * len(rises))
            conductances = fd.as_vector([self._flow.cell_term(D, fd.as_vector(unit), ones) for unit in units])
            upwinded = positive_part(outflows - positive_part(conductances))
            total += dot(outflows, c.wall) * v.inside + dot(elem_mult(upwinded, rises), self._rises(v))
        return per_cell(self._mesh, total)

    def divergence(self, fluxes: Sequence[Flux], c: Scalar, v: Scalar) -> ufl.Form:
        return sum((per_cell(self._mesh, sum(flux.value) * c.inside * v.inside) for flux in fluxes), NO_FORM)
