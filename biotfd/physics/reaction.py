"""The force of the supports."""

from typing import Any

import firedrake as fd
import numpy as np

from biotfd.algebra.assembly import Load
from biotfd.algebra.elliptic import inner_force
from biotfd.algebra.layout import Layout
from biotfd.physics.equations import Equations
from biotfd.physics.geometry import Revolution
from biotfd.physics.places import places
from biotfd.physics.totals import Totals
from biotfd.problem import EllipticParabolicProblem
from biotfd.spaces import scalar_element


def reaction(problem: EllipticParabolicProblem, equations: Equations, where: Any) -> np.ndarray:
    mesh, geometry, forms = problem.mesh, equations.model.geometry, problem.forms()
    totals, layout = Totals(mesh, geometry, places(mesh, where)), Layout(forms.V)
    # The force of a plate is left out of the loads, and so shows as a reaction.
    loads = Load.now(forms.f, layout, equations.sources_u).vector
    residual = (layout.gather(inner_force(forms, problem.u, problem.p)) - loads)[layout.slices[0]]
    space, normal = fd.FunctionSpace(mesh, scalar_element(layout.fields[0])), fd.FacetNormal(mesh)
    stress, stretch = (
        equations.stress(problem.solution.subfunctions),
        problem.solution.subfunctions[0] + equations.initial_displacement,
    )
    force = np.zeros(equations.dim)
    # Around a body of revolution, the radial forces cancel.
    for i in range(isinstance(geometry, Revolution), equations.dim):
        traction = sum(stress[i, j] * normal[j] for j in range(equations.dim))
        force[i] = totals.of_residual(residual[i :: equations.dim], traction, equations.supports[i], space)
        force[i] -= sum(totals.of_density((spring * stretch)[i], at, space) for at, spring in equations.springs)
    return force
