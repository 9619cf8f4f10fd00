"""A start from the ground as it is: σ = σ₀ + 2με(u) + λ div u I - Σ α (p - p₀) I."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

from biotfd.adjoint.block import in_order
from biotfd.adjoint.guards import guard
from biotfd.fem.layout import Unknowns
from biotfd.physics.equations import Equations
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.solver.equilibrium import imbalance, solve_equilibrium
from biotfd.system.expressions import inputs
from biotfd.system.initial import InitialField, fill
from biotfd.system.terms import NodalLoad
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
    if isinstance(given, str):
        if given != "equilibrium":
            raise ValueError(f'initial_stress must be a tensor or "equilibrium", not {given!r}')
        solve_equilibrium(problem.system(), start, homogeneous=True)
    for compartment in start.subfunctions[len(equations.V) + len(model.names) :]:
        compartment.assign(0)
    p = fd.Function(equations.flow.Q)
    for target, source in zip(p.dat, list(start.dat)[len(equations.V) :], strict=True):
        source.copy(target)
    if isinstance(given, str):
        stress = equations.stress(start.subfunctions)
        system = problem.system()
        inner_force = (system.F * -1).without("f").without("plate")
        forces = imbalance(system, inner_force, Unknowns(system).algebraic_layout, start).subfunctions[
            : len(equations.V)
        ]
        equations.initial_displacement = start.subfunctions[0]
        # Where the body is free, these forces are the loads, whatever the solid.
        behind |= inputs(problem.f, *(each.factor for each in equations.nodal_loads if each.label == "plate"))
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
    equations.nodal_loads += [
        NodalLoad((field,), rate, force.copy, "initial stress") for field, force in enumerate(forces)
    ]
    equations.initial_stress = frozen
    equations.initial_pressures = p.subfunctions[: len(model.names)]
    problem.f -= ufl.action(ufl.adjoint(problem.d), p)


def _frozen(expression: Expr) -> Expr:
    """The expression with the values that its Constants and Functions have now."""
    copies = {}
    for item in inputs(expression):
        constant = isinstance(item, fd.Constant)
        copies[item] = fd.Constant(item.values().reshape(item.ufl_shape)) if constant else item.copy(deepcopy=True)
    return ufl.replace(expression, copies)
