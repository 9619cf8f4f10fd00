"""The Darcy flux of a problem's fields."""

import firedrake as fd
from ufl.classes import Expr

from biotfd.adjoint.annotation import hidden
from biotfd.adjoint.guards import guard
from biotfd.physics.equations import Equations
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem


class GradientFlux:
    """The Darcy flux of continuous flow, from the gradient of the pressure."""

    def __init__(self, problem: EllipticParabolicProblem, equations: Equations) -> None:
        self._problem = problem
        self._equations = equations

    def of(self, network: int, *, follow: bool = False) -> Expr:
        """With `follow`, it stays that of the fields."""
        equations = self._equations
        fields = self._problem.solution.subfunctions
        gradient = fd.grad(fields[len(equations.V) + network])
        return equations.laws.at(equations.model.darcy_flux(network, gradient), fields)

    def follow(self) -> None:
        """UFL of the fields does so by itself."""


class BalancedFlux(GradientFlux):
    """Under flow="conservative" it takes a solve."""

    def __init__(self, problem: EllipticParabolicProblem, equations: Equations) -> None:
        super().__init__(problem, equations)
        self._followed: set[int] = set()

    @hidden()
    def of(self, network: int, *, follow: bool = False) -> Expr:
        problem = self._problem
        facets = self._equations.facet_flow(network)
        self._followed |= {network} if follow else set()
        self._equations.follow_mesh()
        with problem.as_solved(), hidden():
            facets.solve(problem.solution)
        reason = "the flux under flow='conservative' is not differentiated; use outflow or the pressures"
        guard([facets.outflows], problem.sources_of_results(), reason)
        return facets.flux

    def follow(self) -> None:
        for network in sorted(self._followed):
            self.of(network)
