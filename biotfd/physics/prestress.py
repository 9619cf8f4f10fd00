"""A start from the ground as it is: σ = σ₀ + 2με(u) + λ div u I - Σ α (p - p₀) I."""

from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

from biotfd.algebra.elliptic import inner_force, solve_equilibrium
from biotfd.forms.definition import Source
from biotfd.forms.driven import driven_among
from biotfd.forms.expressions import inputs
from biotfd.physics.equations import Equations
from biotfd.problem import EllipticParabolicProblem


def add_initial_stress(problem: EllipticParabolicProblem, equations: Equations, given: Any) -> None:
    """Takes p₀ from the problem's fields."""
    model, start = equations.model, problem.solution.copy(deepcopy=True)
    varying = inputs(model.lmbda, *model.alpha)
    if equations.total_pressure and (problem.time in varying or driven_among(varying)):
        raise ValueError(
            "initial_stress cannot be combined with formulation='total_pressure' if lmbda or alpha depends on time"
        )
    u, p = problem.split(start)
    if isinstance(given, str):
        if given != "equilibrium":
            raise ValueError(f'initial_stress must be a tensor or "equilibrium", not {given!r}')
        solve_equilibrium(problem.forms(), u, p, homogeneous=True)
    for compartment in p.subfunctions[len(model.names) :]:
        compartment.assign(0)
    if isinstance(given, str):
        stress, forces = equations.stress(start.subfunctions), inner_force(problem.forms(), u, p).subfunctions
        equations.initial_displacement = u.subfunctions[0]
    else:
        stress = model.coefficients.field("initial_stress", given, (model.geometry.size,) * 2)
        v = fd.TestFunction(equations.displacement_space.collapse())
        forces = [fd.assemble(model.geometry.load(stress, model.geometry.strain(v)))]
    equations.sources_u += [Source(field, ufl.as_ufl(-1.0), force.copy) for field, force in enumerate(forces)]
    equations.initial_stress, equations.initial_pressures = _frozen(stress), p.subfunctions[: len(model.names)]
    problem.f -= ufl.action(ufl.adjoint(problem.d), p)
    equations.reconcile(problem.solution)


def _frozen(expression: Expr) -> Expr:
    """With the values that its Constants and Functions have now."""
    copies = {}
    for item in inputs(expression):
        constant = isinstance(item, fd.Constant)
        copies[item] = fd.Constant(item.values().reshape(item.ufl_shape)) if constant else item.copy(deepcopy=True)
    return ufl.replace(expression, copies)
