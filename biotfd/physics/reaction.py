"""The force of the supports."""

import dataclasses
from collections.abc import Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from biotfd.adjoint.annotation import hidden, recording
from biotfd.adjoint.functionals import TapedFunctionals
from biotfd.adjoint.guards import guard
from biotfd.adjoint.inputs import present_variable
from biotfd.fem.layout import Unknowns
from biotfd.physics.equations import Equations
from biotfd.physics.geometry import Revolution
from biotfd.physics.places import Place, places
from biotfd.physics.totals import BoundarySums
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.solver.equilibrium import imbalance
from biotfd.spaces import scalar_element
from biotfd.system.functional import Functional
from biotfd.system.residual import StepResidual
from biotfd.system.system import System

_OUTDATED = "a reaction that is read after values were assigned is not differentiated; read it before"


class Reactions:
    """The reactions of one problem, from the imbalance of its mechanics at the held unknowns."""

    def __init__(self, problem: EllipticParabolicProblem, equations: Equations) -> None:
        system = problem.system()
        # The force of a plate is left out of the loads, and so shows as a reaction.
        self._residual = StepResidual(dataclasses.replace(system, F=system.F.without("plate")))
        self._problem = problem
        self._solution = problem.solution
        self._unknowns = Unknowns(system)
        self._taped = TapedFunctionals(self._residual, self._unknowns, "G")
        self._functionals = cache(lambda at: _by_component(system, equations, at))

    @hidden()
    def at(self, where: Any) -> np.ndarray:
        system = self._residual.system
        functionals = self._functionals(tuple(places(system.mesh, where)))
        with self._problem.current.without_assignments() as assigned:
            left = imbalance(system, self._residual.F, self._unknowns.algebraic_layout, self._solution)
            values = [each.of(left) for each in functionals]
        if not recording():
            return np.array(values)
        if assigned:  # the tape would follow them at once
            guard(numbers := list(map(AdjFloat, values)), self._problem.sources_of_results(), _OUTDATED)
            return np.array(numbers, dtype=object)
        # An array of taped numbers keeps NumPy's arithmetic on the tape. pyadjoint's own array would drop it.
        state = present_variable(self._solution)
        t = float(system.time)
        return np.array(
            [self._taped.taped(*pair, t, state) for pair in zip(values, functionals, strict=True)], dtype=object
        )


def _by_component(system: System, equations: Equations, where: Sequence[Place]) -> list[Functional]:
    mesh = system.mesh
    geometry = equations.model.geometry
    dim = equations.dim
    totals = BoundarySums(mesh, geometry, where)
    space = fd.FunctionSpace(mesh, scalar_element(equations.V[0]))
    traction = equations.skeleton.traction(equations.stress(system.iterate.lagged), system.iterate.lagged[0])
    springs = [(at, spring * system.iterate.lagged[0]) for at, spring in equations.springs]
    force = [Functional()] * dim
    # Around a body of revolution, the radial forces cancel.
    for i in range(1 if isinstance(geometry, Revolution) else 0, dim):
        force[i] = totals.of_residual(0, -np.eye(dim)[i], traction[i], equations.supports[i], space)
        for at, pull in springs + equations.initial_spring_forces:
            force[i] -= totals.of_density(pull[i], at, space)
    return force
