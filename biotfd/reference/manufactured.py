"""The method of manufactured solutions."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.physics.biot import BiotProblem
from biotfd.physics.conditions import Condition, Displacement, Pressure
from biotfd.physics.materials import Network
from biotfd.physics.model import Model
from biotfd.physics.solids.solid import Solid
from biotfd.system.expressions import degree_of


class Manufactured:
    """Derives, symbolically, the sources that make given expressions the exact solution.

    Args:
        mesh: The mesh.
        solid: The `Solid`, which must be linear and elastic.
        networks: One `Network` or a mapping of them. Their own sources are replaced.
        displacement: The exact displacement, in the coordinates and `time`.
        pressure: The exact pressure, or a mapping by network.
        time: The time Constant.
        exchange: As for `BiotProblem`.

    Attributes:
        body_force: The body force.
        networks: The networks by name, with their sources.
        pressures: The exact pressures by name.
        traction: The exact traction on any boundary.
        fluxes: The exact outward flux on any boundary, by network.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        solid: Solid,
        networks: Network | Mapping[str, Network],
        displacement: Expr,
        pressure: Expr | Mapping[str, Expr],
        *,
        time: fd.Constant,
        exchange: Mapping[tuple[str, str], Any] | None = None,
    ) -> None:
        model = Model(mesh, solid, networks, exchange, gravity=None)
        self.mesh = mesh
        if model.hyperelasticity or len(solid.relaxation):
            raise ValueError("Manufactured cannot be combined with finite strain or relaxation")
        self.solid = solid
        self.time = time
        self.exchange = exchange
        # UFL takes spatial derivatives only of expressions that know their mesh.
        x = fd.SpatialCoordinate(mesh)
        anchor = fd.Constant(0) * x
        u = model.coefficients.field("displacement", displacement, (model.dim,)) + anchor
        self.displacement = u
        p = [each + anchor[0] for each in model.per_network("pressure", pressure)]
        self.pressures = dict(zip(model.names, p, strict=True))

        stress = model.elasticity.stress(strain := model.geometry.strain(u)) - model.pore_stress(p)
        self.body_force = -fd.div(stress)
        self.traction = stress * fd.FacetNormal(mesh)
        exact = partial(model.symbols.replaced, displacement=u, pressures=p, stress=lambda: stress)
        self.networks = {}
        self.fluxes = {}
        for j, (name, network) in enumerate(model.networks.items()):
            content = fd.inner(model.alpha_tensor(j), strain) + model.storage[j] * p[j]
            flux = exact(model.darcy_flux(j, fd.grad(p[j])))
            source = _time_derivative(content, time) + fd.div(flux) + exact(model.transfer(j, p))
            self.networks[name] = dataclasses.replace(network, source=source)
            self.fluxes[name] = fd.dot(flux, fd.FacetNormal(mesh))

    def problem(self, *, bcs: Sequence[Condition] | None = None, start: float = 0.0, **options: Any) -> BiotProblem:
        """The problem with the derived sources, starting from the exact solution.

        Args:
            bcs: The boundary conditions. By default the exact displacement and pressures, on the whole boundary.
            start: The initial time, which is assigned to `time`.
            **options: Further keywords of `BiotProblem`, such as `degree`.
        """
        if bcs is None:
            drained = [Pressure("on_boundary", p, network=name) for name, p in self.pressures.items()]
            bcs = [Displacement("on_boundary", self.displacement), *drained]
        self.time.assign(start)
        initial = {"initial_displacement": self.displacement, "initial_pressure": self.pressures}
        return BiotProblem(
            self.mesh,
            self.solid,
            self.networks,
            exchange=self.exchange,
            bcs=bcs,
            time=self.time,
            body_force=self.body_force,
            **initial | options,
        )

    def state(self, t: float) -> tuple[Expr, dict[str, Expr]]:
        """The exact state at t. Pass this method as `starting_values`.

        Args:
            t: The time. It is assigned to `time`, which the returned expressions depend on.
        """
        self.time.assign(t)
        return self.displacement, self.pressures

    def errors(self, problem: BiotProblem) -> tuple[float, float]:
        """The error of u in the H¹ seminorm, and that of all pressures in L².

        Args:
            problem: A problem from `problem`. It is compared at its current time.
        """
        if getattr(self, "_measured", None) is not problem:
            dx = fd.dx(degree=2 * degree_of(problem.displacement) + 2)
            du = fd.grad(problem.displacement - self.displacement)
            dp = sum((problem.pressures[name] - p) ** 2 for name, p in self.pressures.items())
            self._measured = problem
            self._squares = [get_assembler(form * dx) for form in (fd.inner(du, du), dp)]
        error_u, error_p = (float(square.assemble()) ** 0.5 for square in self._squares)
        return error_u, error_p


def _time_derivative(expression: Expr, time: fd.Constant) -> Expr:
    variable = ufl.variable(time)
    return ufl.diff(ufl.replace(expand_derivatives(expression), {time: variable}), variable)


def paper_solution(cells: int = 8) -> Manufactured:
    """The manufactured solution of the paper's convergence studies, on the unit square.

    Args:
        cells: The number of cells along each side.
    """
    mesh = fd.UnitSquareMesh(cells, cells)
    t = fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    bump = 10 * fd.exp(-t / 5) * fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    network = Network(alpha=0.75, storage=4, mobility=0.05)
    return Manufactured(mesh, Solid(lmbda=0.5, mu=0.125), network, fd.as_vector([-bump, -bump]), bump, time=t)
