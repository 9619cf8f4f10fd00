"""The force of the supports."""

import dataclasses
from collections.abc import Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np

from biotfd.adjoint.annotation import hidden, recording
from biotfd.adjoint.functionals import Sums
from biotfd.adjoint.inputs import present_variable
from biotfd.fem.assembly import Load
from biotfd.fem.layout import Unknowns
from biotfd.physics.equations import Equations
from biotfd.physics.geometry import Revolution
from biotfd.physics.places import Place, places
from biotfd.physics.totals import BoundarySums
from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem
from biotfd.solver.elliptic import inner_force
from biotfd.spaces import scalar_element
from biotfd.system.definition import Forms
from biotfd.system.functional import Functional


class Reactions:
    def __init__(self, problem: EllipticParabolicProblem, equations: Equations) -> None:
        # The force of a plate is left out of the loads, and so shows as a reaction.
        self._forms = forms = dataclasses.replace(problem.forms(), sources_u=equations.sources_u)
        self._solution = problem.solution
        self._unknowns = Unknowns(forms.V, forms.Q)
        self._sums = Sums(forms, self._unknowns, "force")
        self._totals = cache(lambda at: _by_component(forms, equations, at))

    @hidden()
    def at(self, where: Any) -> np.ndarray:
        forms = self._forms
        unknowns = self._unknowns
        layout = self._unknowns.mechanics
        totals = self._totals(tuple(places(forms.mesh, where)))
        unknowns.scatter_apart(unknowns.gather(self._solution), *forms.iterate)
        inner = inner_force(forms, *forms.iterate)
        left = layout.scatter(Load.now(forms.f, layout, forms.sources_u).vector - layout.gather(inner), inner)
        if not recording():
            return np.array([total.of(left) for total in totals])
        # An array of taped numbers keeps NumPy's arithmetic on the tape. pyadjoint's own array would drop it.
        state = present_variable(self._solution)
        t = float(forms.time)
        return np.array([self._sums.taped(total.of(left), total, t, state) for total in totals], dtype=object)


def _by_component(forms: Forms, equations: Equations, where: Sequence[Place]) -> list[Functional]:
    mesh = forms.mesh
    geometry = equations.model.geometry
    dim = equations.dim
    totals = BoundarySums(mesh, geometry, where)
    normal = fd.FacetNormal(mesh)
    space = fd.FunctionSpace(mesh, scalar_element(forms.V[0]))
    stress = equations.stress(forms.fields)
    stretch = forms.fields[0] + equations.initial_displacement
    force = [Functional()] * dim
    # Around a body of revolution, the radial forces cancel.
    for i in range(isinstance(geometry, Revolution), dim):
        traction = sum(stress[i, j] * normal[j] for j in range(dim))
        force[i] = totals.of_residual(0, -np.eye(dim)[i], traction, equations.supports[i], space)
        for at, spring in equations.springs:
            force[i] -= totals.of_density((spring * stretch)[i], at, space)
    return force
