"""Under flow="conservative": the pressures on the facets, and the fluxes, that go with those in the cells."""

from collections.abc import Sequence

import firedrake as fd
import ufl
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives

from biotfd.errors import ConvergenceError
from biotfd.facets import flux_field, on_facets
from biotfd.physics.conservative import ConservativeFlow
from biotfd.physics.laws import Laws
from biotfd.physics.outlets import Drain
from biotfd.physics.places import AtNodes, nodes_of
from biotfd.spaces import cellwise
from biotfd.system.boundary import BoundaryValue

_OPTIONS = {
    "snes_linesearch_type": "none",
    "snes_rtol": 0,
    "snes_atol": 1e-300,
    "snes_stol": 1e-12,
    "snes_max_it": 200,
    "ksp_type": "bcgs",
    "pc_type": "jacobi",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 20_000,
}


class FacetFlow:
    """One network's equations on the facets: what leaves a cell enters the next, or meets a boundary condition.

    Solving them again makes the flux continuous to round-off, whatever the sweeps left, and between two steps too.
    """

    def __init__(
        self,
        flow: ConservativeFlow,
        network: int,
        spaces: Sequence[WithGeometry],
        b: ufl.Form,
        g: ufl.Form,
        drains: Sequence[Drain],
        laws: Laws,
    ) -> None:
        self._fields = fields = [fd.Function(space.collapse()) for space in spaces]
        mesh = flow.model.mesh
        field = flow.wall_field(network)
        pressures = fields[laws.count : laws.count + len(flow.Q)]
        self._index = laws.count + field
        facets = pressures[field]
        b = laws.form_at(b, fields)
        g = laws.form_at(g, fields)
        part = ExtractSubBlock().split
        components = fd.as_vector([value for each in pressures for value in (each if each.ufl_shape else [each])])
        loss = part(expand_derivatives(ufl.replace(b, {b.arguments()[1]: components}) - g), (field,))
        # A mobility may have no derivative by the gradient, so it is held. The laws on the boundary may be stiff.
        tangent = part(ufl.Form(b.integrals_by_type("cell")), (field, field))
        if on_walls := loss.integrals_by_type("exterior_facet"):
            tangent += fd.derivative(ufl.Form(on_walls), facets)

        bcs = []
        self._held = []
        for drain in sorted(drains, key=lambda drain: drain.into is None):
            value = 0 if drain.into is None else on_facets(pressures[drain.into], mesh)
            bcs.append(AtNodes(facets.function_space(), value, nodes_of(drain.condition)))
            if drain.into is None:
                self._held.append((bcs[-1], BoundaryValue(drain.condition)))
        problem = fd.NonlinearVariationalProblem(loss, facets, bcs, tangent)
        self._solver = fd.NonlinearVariationalSolver(problem, solver_parameters=_OPTIONS, options_prefix="facets_")
        self.outflows = cellwise(mesh, shape=facets.ufl_shape)
        self._formula = fd.elem_mult(flow.shapes.spreads, laws.at(flow.outflows(network, pressures), fields))
        #: The Darcy flux of the last `solve`.
        self.flux = flux_field(self.outflows, mesh)

    def solve(self, state: fd.Function, *, keep: bool = False) -> None:
        """With `keep`, the pressures on the facets go into the state, and the flux is left alone."""
        for field, given in zip(self._fields, state.subfunctions, strict=True):
            given.dat.copy(field.dat)
        for bc, value in self._held:
            bc.set_value(value.expression)
        facets = self._fields[self._index]
        self._solver.snes.ksp.setTolerances(atol=2e-15 * facets.dat.norm)
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            raise ConvergenceError(f"no continuous flux was found for these fields: {error}") from None
        if keep:
            facets.dat.copy(state.subfunctions[self._index].dat)
        else:
            self.outflows.interpolate(self._formula)
