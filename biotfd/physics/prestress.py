"""A start from the ground as it is: σ = σ₀ + 2με(u) + λ div u I - Σ α (p - p₀) I."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

from biotfd.adjoint.block import in_order
from biotfd.adjoint.guards import guard
from biotfd.physics.equations import Equations
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.solver.elliptic import inner_force, solve_equilibrium
from biotfd.system.definition import Source
from biotfd.system.expressions import inputs
from biotfd.system.initial import InitialField, fill
from biotfd.system.time_dependent import series_among

_FROZEN = "initial_stress is read once, and not differentiated by {}"


def add_initial_stress(
    problem: EllipticParabolicProblem, equations: Equations, given: Any, pressures: Sequence[InitialField]
) -> None:
    model = equations.model
    start = fill(fd.Function(problem.solution.function_space()), pressures)
    equations.make_consistent(start)
    behind = inputs(*(field.expression for field in pressures))
    varying = inputs(model.lmbda, *model.alpha)
    if equations.total_pressure and (problem.time in varying or series_among(varying)):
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
        stress = equations.stress(start.subfunctions)
        forces = inner_force(problem.forms(), u, p).subfunctions
        equations.initial_displacement = u.subfunctions[0]
        # Where the body is free, these forces are the loads, whatever the solid.
        behind |= inputs(problem.f, *(plate.rate for plate in equations.plates))
    else:
        stress = model.coefficients.field("initial_stress", given, (model.geometry.size,) * 2)
        v = fd.TestFunction(equations.displacement_space.collapse())
        forces = [fd.assemble(model.geometry.load(stress, model.geometry.strain(v)))]
        behind |= inputs(stress)
    rate = fd.Constant(-1.0)
    frozen = _frozen(stress)
    guard([rate], in_order(behind - {problem.time}), _FROZEN.format("itself, the initial pressure or the loads"))
    guard(
        in_order(inputs(frozen)),
        in_order(behind.union(inputs(stress, problem.a)) - {problem.time}),
        _FROZEN.format("the solid, as a stress would need"),
    )
    equations.sources_u += [Source(field, rate, force.copy) for field, force in enumerate(forces)]
    equations.initial_stress = frozen
    equations.initial_pressures = p.subfunctions[: len(model.names)]
    problem.f -= ufl.action(ufl.adjoint(problem.d), p)


def _frozen(expression: Expr) -> Expr:
    """With the values that its Constants and Functions have now."""
    copies = {}
    for item in inputs(expression):
        constant = isinstance(item, fd.Constant)
        copies[item] = fd.Constant(item.values().reshape(item.ufl_shape)) if constant else item.copy(deepcopy=True)
    return ufl.replace(expression, copies)
