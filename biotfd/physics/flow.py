"""The element of the pressures: continuous Lagrange. `conservative.py` has the other."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake import grad, inner
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr, Zero

from biotfd.physics.model import Model
from biotfd.physics.places import Place, condition_at
from biotfd.spaces import at_nodes, parts, unknowns_in
from biotfd.system.expressions import NO_FORM


class ContinuousFlow:
    """The discretisation of the flow by continuous Lagrange elements.

    The fields of its space `Q` are the pressures of the networks, and then those of the compartments.
    `p` and `q` are their trial and test functions.
    """

    #: The family of the total pressure.
    family = "CG"
    geometric_inputs: frozenset = frozenset()

    def __init__(self, model: Model, degree: int) -> None:
        self.model = model
        self.degree = degree
        self.names = list(model.pressure_names)
        spaces = self._spaces()
        self.Q = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
        self.p = parts(fd.TrialFunction(self.Q))
        self.q = parts(fd.TestFunction(self.Q))
        #: By field, the unknowns that lie in dry rock.
        self.dry_nodes: dict[int, np.ndarray] = {
            field: unknowns_in(wet, spaces[field]).dat.data_ro == 0
            for network, wet in model.wet.items()
            for field in {network, self.wall_field(network)}
        }

    def _spaces(self) -> list[WithGeometry]:
        model = self.model
        pores = fd.FunctionSpace(self.model.mesh, self.family, self.degree)
        return [
            pores if name in model.names else fd.FunctionSpace(model.mesh, "R", 0) for name in model.pressure_names
        ]

    def space(self, field: int) -> WithGeometry:
        """The subspace of one field."""
        return self.Q.sub(field) if len(self.Q) > 1 else self.Q

    def wall_field(self, network: int) -> int:
        """The field that holds a network's pressure on the boundary."""
        return network

    def on_wall(self, fields: Sequence[Expr]) -> list[Expr]:
        """The pressures of networks and compartments, for integrals over the boundary."""
        return list(fields)

    def gradients(self, fields: Sequence[Expr]) -> list[Expr]:
        """The pressure gradient of each network."""
        return [grad(p) for p in fields[: len(self.model.names)]]

    def darcy(self, network: int) -> tuple[ufl.Form, ufl.Form]:
        """A network's Darcy term ∫ K ∇p·∇q, and its gravity load ∫ K ρg·∇q.

        K is the mobility, and ρg the fluid's specific weight. The first form is part of b, and the second of g.
        """
        weight = self.model.weights[network]
        mobility = self.model.mobility[network]
        falling = NO_FORM if isinstance(weight, Zero) else self._diffusion(network, mobility, weight)
        return self.darcy_form(network, mobility), falling

    def darcy_form(self, network: int, mobility: Expr) -> ufl.Form:
        """That Darcy term with any mobility."""
        return self._diffusion(network, mobility, grad(self.p[network]))

    def nodes(self, field: int) -> np.ndarray:
        """The points that this rank's unknowns of a field stand for."""
        return at_nodes(self.Q[field].collapse(), self.model.mesh.coordinates)

    def _diffusion(self, network: int, mobility: Expr, gradient: Expr) -> ufl.Form:
        """The form ∫ K gradient·∇q, with the network's test function q."""
        # A scalar stays outside the inner product, where assembly can pull it out of the integral.
        q = self.q[network]
        flux = inner(mobility * gradient, grad(q)) if mobility.ufl_shape else mobility * inner(gradient, grad(q))
        return self.model.geometry.integral(flux)

    def held(self, network: int, value: Expr, where: list[Place]) -> fd.DirichletBC:
        """The Dirichlet condition p = value for a network."""
        return condition_at(self.space(network), value, where)

    def follow_mesh(self) -> None:
        """Update what is computed from the mesh's coordinates. This element has nothing of the kind."""
