"""A start from the ground as it is: σ = σ₀ + 2με(u) + λ div u I - Σ α (p - p₀) I."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl

from biotfd.adjoint.fields import set_fields
from biotfd.adjoint.frozen import copy_of, frozen
from biotfd.physics.equations import Equations
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.problems.translation import in_place_of
from biotfd.system.expressions import inputs
from biotfd.system.initial import InitialField
from biotfd.system.terms import with_own_quadrature
from biotfd.system.time_dependent import series_among


def add_initial_stress(
    problem: EllipticParabolicProblem, equations: Equations, given: Any, pressures: Sequence[InitialField]
) -> None:
    """Add the forces of σ₀ and p₀ to the loads. Later changes of the materials leave σ₀ as it is."""
    model = equations.model
    if model.hyperelasticity:
        raise ValueError(
            'initial_stress cannot be combined with finite strain; use initial_displacement="equilibrium"'
        )
    varying = inputs(equations.skeleton.lmbda, *model.alpha) if equations.total_pressure else frozenset()
    if problem.time in varying or series_among(varying):
        raise ValueError(
            "initial_stress cannot be combined with formulation='total_pressure' if lmbda or alpha depends on time"
        )
    if isinstance(given, str) and given != "equilibrium":
        raise ValueError(f'initial_stress must be a tensor or "equilibrium", not {given!r}')
    start = fd.Function(problem.solution.function_space())
    set_fields(problem.system(), start, pressures, equilibrium=isinstance(given, str), homogeneous=True)
    first = len(equations.V)
    last = first + len(model.names)
    # The pressure of a compartment is a load like any other, and is no part of p₀.
    fields = [copy_of(field) for field in start.subfunctions[:last]]
    fields += [ufl.zero(*field.ufl_shape) for field in start.subfunctions[last : first + len(equations.flow.Q)]]
    pore_force = _applied(ufl.adjoint(problem.d), fields[first:])
    fields += start.subfunctions[len(fields) :]
    if isinstance(given, str):
        stress = frozen(equations.elastic_stress(fields))
        inner_force = frozen(_applied(problem.a, fields[:first]) - pore_force)
        equations.initial_spring_forces = [(at, frozen(spring * fields[0])) for at, spring in equations.springs]
    else:
        stress = frozen(model.coefficients.field("initial_stress", given, (model.geometry.size,) * 2))
        inner_force = model.geometry.load(stress, model.geometry.strain(equations.v))
    equations.initial_stress = stress
    equations.initial_pressures = fields[first:last]
    problem.f -= inner_force + pore_force


def _applied(form: ufl.Form, fields: Sequence[Any]) -> ufl.Form:
    """A bilinear form with these fields for its trial function, and with the quadrature of its matrix."""
    return ufl.replace(with_own_quadrature(form), in_place_of(form.arguments()[1], fields))
