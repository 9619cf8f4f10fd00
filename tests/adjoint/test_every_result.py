"""Every public result against every kind of input, after every kind of study, by finite differences."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, inner
from firedrake.adjoint import Control, ReducedFunctional

from biotfd import BDFStepper, periodic_state, presets, steady_state
from inverse_problems import all_controls, directions, slopes, taping, with_everything
from support import sweep


def at_a_point(stepper):
    points = fd.FunctionSpace(fd.VertexOnlyMesh(stepper.problem.mesh, [(0.3, 0.4)]), "DG", 0)
    return fd.assemble(fd.assemble(fd.interpolate(stepper.problem.pressures["b"], points)) * dx)


def squared(expression):
    return fd.assemble(inner(expression, expression) * dx(degree=4))


RESULTS = {
    "displacement": lambda stepper: squared(stepper.problem.displacement),
    "pressure": lambda stepper: squared(stepper.problem.pressures["a"]),
    "pressure at a point": at_a_point,
    "compartment": lambda stepper: squared(*stepper.problem.compartments.values()),
    "stress": lambda stepper: squared(stepper.problem.stress()),
    "effective stress": lambda stepper: squared(stepper.problem.stress(effective=True)),
    "darcy_flux": lambda stepper: squared(stepper.problem.darcy_flux("b")),
    "boundary_flux": lambda stepper: stepper.problem.boundary_flux(4, "a"),
    "volume_change": lambda stepper: stepper.problem.volume_change(),
    "reaction": lambda stepper: stepper.problem.reaction(3)[1] + stepper.problem.reaction(2)[0] ** 2,
    "outflow": lambda stepper: stepper.outflow("on_boundary"),
}
STUDIES = {
    "steps": lambda stepper: stepper.run(0.5625),
    "sample": None,
    "steady_state": lambda stepper: steady_state(stepper.problem),
    "periodic_state": lambda stepper: periodic_state(stepper, 0.75, 1e-10),
}
STARTS = {"displaced": {}, "prestressed": {"initial_displacement": None, "initial_stress": "equilibrium"}}
KINDS = {
    "materials": ["E", "nu", "alpha", "exchange", "spring", "conductance", "storage", "storage b", "log mobility"],
    "loads": ["well", "plate", "shift", "flux", "density", "source", "traction", "pressure"],
    "compartment and start": ["compliance", "resistance", "outlet", "inflow", "wall", "initial P", "initial p"],
}


def results(named, study, start, **options):
    stepper = BDFStepper(with_everything(named, periodic=True, **STARTS[start]), 2, 0.1875, **options)
    if study == "sample":
        return next([result(stepper) for result in RESULTS.values()] for _ in stepper.sample([0.3, 0.5625]))
    STUDIES[study](stepper)
    if study == "steady_state":  # an outflow needs a stepper that has the new fields
        stepper = BDFStepper(stepper.problem, 1, 0.1, **options)
    return [result(stepper) for result in RESULTS.values()]


CASES = [(study, start, "kind") for study in STUDIES for start in STARTS] + [("steps", "prestressed", "input")]


@pytest.mark.parametrize(("study", "start", "by"), sweep(CASES, ("sample", "prestressed", "kind")))
def test_the_gradient_and_the_replay_are_those_of_the_script(study, start, by):
    named = all_controls()
    controls = list(named.values())
    assert sorted(sum(KINDS.values(), [])) == sorted(named)
    with taping():
        taped = results(named, study, start)
        functionals = [ReducedFunctional(each, list(map(Control, controls))) for each in taped]
    steps = directions(controls)
    gradients = np.array([slopes(functional, steps) for functional in functionals])
    base = [each.copy(deepcopy=True) for each in controls]

    def script(shares):
        for control, first, step, share in zip(controls, base, steps, shares, strict=True):
            control.assign(first + float(share) * step)
        return np.array(results(named, study, start, solver_parameters=presets.COUPLED), dtype=float)

    for names in KINDS.values() if by == "kind" else [[name] for name in named]:
        chosen = np.isin(list(named), names)
        ahead, behind = script(1e-3 * chosen), script(-1e-3 * chosen)
        wrong = ~np.isclose(gradients @ chosen, (ahead - behind) / 2e-3, rtol=1e-4, atol=1e-6)
        assert not wrong.any(), (names, np.array(list(RESULTS))[wrong])
    expected = script(np.full(len(controls), 0.1))
    total = functionals[-1](controls)  # it runs the whole tape again
    assert total == pytest.approx(expected[-1], rel=1e-6)
    assert [each.block_variable.saved_output for each in taped] == pytest.approx(expected, rel=1e-6)
