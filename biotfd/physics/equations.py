"""The forms of multiple-network poroelasticity. docs/model.md has the equations."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from firedrake import div, dx, grad, inner, sym
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.forms.definition import NO_FORM, STABILIZATION_SHARE, Physics
from biotfd.forms.expressions import load_form, terminals
from biotfd.mesh.tags import Where, boundary_measure, boundary_tags
from biotfd.physics.coefficients import POSITIVE, Range, check_early
from biotfd.physics.model import Model


@dataclass(frozen=True)
class Outflow:
    """A boundary where the outward flux is `flux + conductance * p`."""

    where: Where
    network: int
    flux: Expr
    conductance: Expr | None


class Equations(Physics):
    """The forms a, b, c, d, f, g of a model, to which boundary conditions add their terms."""

    def __init__(
        self, model: Model, degree: tuple[int, int], total_pressure: bool, stabilize_pressure: bool
    ) -> None:
        self.model, self.total_pressure = model, total_pressure
        self.dim, self.coefficients, self.network_index = model.dim, model.coefficients, model.network_index
        mesh, count = model.mesh, len(model.names)
        V, Q = fd.VectorFunctionSpace(mesh, "CG", degree[0]), fd.FunctionSpace(mesh, "CG", degree[1])
        self.V = V * fd.FunctionSpace(mesh, "CG", degree[0] - 1) if total_pressure else V
        self.Q = fd.MixedFunctionSpace([Q] * count) if count > 1 else Q
        self.displacement_space = self.V.sub(0) if total_pressure else V
        (u, *xi), (v, *eta) = _arguments(self.V)
        p, q = _arguments(self.Q)
        self._u, self._v, self._xi, self._eta, self._p, self._q = u, v, xi, eta, p, q

        self.c = sum(storage * pj * qj * dx for storage, pj, qj in zip(model.storage, p, q, strict=True))
        if total_pressure:  # ξ = λ div u - α·p
            self.coefficients.require("lmbda, under formulation='total_pressure',", model.lmbda, POSITIVE)
            shear = 2 * model.mu * inner(sym(grad(u)), sym(grad(v)))
            self.a = (shear + xi[0] * div(v) + div(u) * eta[0] - xi[0] * eta[0] / model.lmbda) * dx
            self.d = xi[0] * model.blend(q) / model.lmbda * dx
            self.c += model.blend(p) * model.blend(q) / model.lmbda * dx
        else:
            self.a = (2 * model.mu * inner(sym(grad(u)), sym(grad(v))) + model.lmbda * div(u) * div(v)) * dx
            self.d = div(u) * model.blend(q) * dx
        self.b = sum(
            _diffusion(mobility, grad(pj), qj) for mobility, pj, qj in zip(model.mobility, p, q, strict=True)
        )
        for (i, j), rate in model.exchange.items():
            self.b += rate * (p[i] - p[j]) * (q[i] - q[j]) * dx
        self.f, self.g = NO_FORM, NO_FORM
        for network, source in model.sources.items():
            self.g += load_form(source, q[network], dx)
        for mobility, weight, qj in zip(model.mobility, model.weights, q, strict=True):
            if not isinstance(weight, ufl.classes.Zero):
                self.g += _diffusion(mobility, weight, qj)
        if stabilize_pressure:
            self.c += self._lumping_term(degree)
        self.bcs: list[fd.DirichletBC] = []
        self.outflows: list[Outflow] = []

    def _lumping_term(self, degree: tuple[int, int]) -> ufl.Form:
        """Lumped minus consistent mass, weighted so that in 1D the pressure obeys a maximum principle."""
        if degree[1] != 1:
            raise ValueError(f"pressure_stabilization needs linear pressures, and the degree is {degree}")
        model, p, q = self.model, self._p, self._q
        share = 1.5 if degree[0] == 1 else 1.0
        mass = sum(storage * pj * qj for storage, pj, qj in zip(model.storage, p, q, strict=True))
        mass += share * model.blend(p) * model.blend(q) / (model.lmbda + 2 * model.mu)
        return mass * dx(scheme="KMV", degree=1) - mass * dx(degree=2)

    def fixed_stress(self) -> ufl.Form:
        model = self.model
        weight = STABILIZATION_SHARE / (model.lmbda + 2 * model.mu / self.dim)
        if self.total_pressure:  # there c holds α²/λ already
            weight -= 1 / model.lmbda
        return weight * model.blend(self._p) * model.blend(self._q) * dx

    def undrained(self, weight: Any) -> ufl.Form:
        model = self.model
        if weight is None:
            for name, storage in zip(model.names, model.storage, strict=True):
                self.coefficients.require(f"for the undrained split, storage of {name!r}", storage, POSITIVE)
            weight = sum(alpha**2 / storage for alpha, storage in zip(model.alpha, model.storage, strict=True))
        weight = self.coefficients.field("biot_stabilization", weight)
        if self.total_pressure:
            return weight / (model.lmbda * (model.lmbda + weight)) * self._xi[0] * self._eta[0] * dx
        return weight * div(self._u) * div(self._v) * dx

    def check(self) -> None:
        self.coefficients.check()

    def reconcile(self, state: fd.Function) -> None:
        """The total pressure is the projection that keeps the fluid content of u and p."""
        if not self.total_pressure:
            return
        model, (u, xi, *pressures) = self.model, state.subfunctions
        result = fd.Function(self.V[1].collapse())
        if u.dat.norm or any(p.dat.norm for p in pressures):
            trial, eta = fd.TrialFunction(result.function_space()), fd.TestFunction(result.function_space())
            load = (div(u) - model.blend(pressures) / model.lmbda) * eta * dx
            options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15, "ksp_atol": 0}
            fd.solve(trial * eta / model.lmbda * dx == load, result, solver_parameters=options)
        xi.assign(result)

    def pressure_space(self, network: int) -> WithGeometry:
        return self.Q.sub(network) if len(self.Q) > 1 else self.Q

    def boundary_material(self, name: str, value: Any, valid: Range, *, tensor: bool = False) -> Expr:
        """Like a material value, but one that uses the normal has no values in the cells to check."""
        check_early(name, value, valid, tensor=tensor)
        facet_only = isinstance(value, Expr) and any(
            isinstance(terminal, ufl.classes.GeometricFacetQuantity) for terminal in terminals(value)
        )
        if facet_only:
            return self.coefficients.field(name, value, (self.dim,) * len(value.ufl_shape))
        return self.coefficients.material(name, value, valid, tensor=tensor)

    def fix(self, space: WithGeometry, where: Where, value: Expr) -> None:
        self.bcs.append(fd.DirichletBC(space, value, boundary_tags(self.model.mesh, where)))

    def add_body_force(self, force: Expr) -> None:
        self.f += load_form(force, self._v, dx)

    def add_traction(self, where: Where, traction: Expr) -> None:
        self.f += load_form(traction, self._v, boundary_measure(self.model.mesh, where))

    def add_springs(self, where: Where, stiffness: Expr) -> None:
        self.a += inner(stiffness * self._u, self._v) * boundary_measure(self.model.mesh, where)

    def add_outflow(self, where: Where, network: int, flux: Expr, conductance: Expr | None = None) -> None:
        ds = boundary_measure(self.model.mesh, where)
        self.g += load_form(-flux, self._q[network], ds)
        if conductance is not None:
            self.b += conductance * self._p[network] * self._q[network] * ds
        self.outflows.append(Outflow(where, network, flux, conductance))


def _arguments(space: WithGeometry) -> tuple[list[Expr], list[Expr]]:
    if len(space) == 1:
        return [fd.TrialFunction(space)], [fd.TestFunction(space)]
    return list(fd.TrialFunctions(space)), list(fd.TestFunctions(space))


def _diffusion(mobility: Expr, gradient: Expr, q: Expr) -> ufl.Form:
    # A scalar stays outside the inner product, where assembly can pull it out of the integral.
    return (inner(mobility * gradient, grad(q)) if mobility.ufl_shape else mobility * inner(gradient, grad(q))) * dx
