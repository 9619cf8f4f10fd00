"""The user's own parts of a BiotProblem."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from biotfd import BDFStepper, CheckpointError, Network, Part, Solid, Solute, periodic_state, presets, steady_state
from inverse_problems import check_gradient, misfit, number
from solid_problems import SOLIDS, confined, pressed, settlement, swelling
from support import distance, slope, solved, square, sweep, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("order", "formulation"), sweep(product(range(1, 6), ["standard", "total_pressure"]), (4, "standard"))
)
def test_a_swelling_has_the_order_of_the_steps(order, formulation):
    errors = []
    for dt in (steps := [1 / 16, 1 / 32]):
        options = {"mesh": square(), "parts": {"swelling": swelling(square(), 2)}, "formulation": formulation}
        problem = confined(Solid(2, 1), Network(1, 0.5, 1), 0, drained=False, **options)
        BDFStepper(problem, order, dt).run(1)
        errors.append(abs(settlement(problem) + 0.1 * (1 - np.exp(-2)) / (4 + 1 / 0.5)))
    assert slope(steps, errors) > order - 0.3
    assert fd.norm(problem.stress()[1, 1]) < 1e-5


@pytest.mark.parametrize("flow", sweep(["continuous", "conservative"], "continuous"))
def test_a_damage_that_the_strain_drives_softens_the_solid_and_opens_it_to_the_flow(flow):
    """A uniform column under a load 1, which is filled to the pressure 1 through a wall that the damage opens."""

    def rates(_, y):
        damage, p = y
        return [(1 - damage) * (1 / (4 - 2 * damage)) ** 2 * 5, damage * (1 - p)]

    damage = Part(
        fd.FunctionSpace(square(), "DG", 0),
        M=lambda state, q: state.parts["damage"] * q * fd.dx,
        F=lambda state, q: -5 * (1 - state.parts["damage"]) * state.strain()[1, 1] ** 2 * q * fd.dx,
        stress=lambda state: -2 * state.parts["damage"] * state.strain(),
    )
    network = Network(0, 1, 1, source=lambda state: state.parts["damage"] * (1 - state.pressure))
    problem = confined(Solid(2, 1), network, 1, drained=False, mesh=square(), parts={"damage": damage}, flow=flow)
    BDFStepper(problem, 3, 0.01, rtol=1e-5).run(2)
    exact = solve_ivp(rates, (0, 2), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert problem.fields["damage"].dat.data_ro == pytest.approx(exact[0], rel=1e-4)
    assert problem.pressure.dat.data_ro == pytest.approx(exact[1], rel=1e-4)
    assert settlement(problem) == pytest.approx(1 / (4 - 2 * exact[0]), rel=1e-4)
    assert problem.reaction(3)[1] == pytest.approx(1, rel=1e-5)


@pytest.mark.slow
def test_a_part_that_diffuses_in_from_a_wall():
    space = fd.FunctionSpace(square(), "CG", 2)
    wet = Part(
        space,
        M=lambda state, q: state.parts["wet"] * q * fd.dx,
        F=lambda state, q: fd.dot(fd.grad(state.parts["wet"]), fd.grad(q)) * fd.dx,
        stress=lambda state: -state.parts["wet"],
        bcs=[fd.DirichletBC(space, 1, 4)],
    )
    problem = confined(Solid(2, 1), Network(0, 1, 1), 0, mesh=square(), parts={"wet": wet})
    BDFStepper(problem, 3, 0.01, rtol=1e-4).run(0.3)
    roots = np.pi * (np.arange(20) + 0.5)
    assert -4 * settlement(problem) == pytest.approx(1 - (2 / roots**2) @ np.exp(-0.3 * roots**2), rel=2e-2)
    steady_state(problem)
    assert -4 * settlement(problem) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_at_finite_strain_its_stress_is_cauchys(formulation):
    options = {"parts": {"osmosis": Part(stress=lambda state: -1.5)}, "formulation": formulation}
    steady_state(problem := confined(Solid.neo_hookean(2, 1), Network(1, 0.1, 1), 0, **options))
    J = brentq(lambda J: (J**2 - 1 + 2 * np.log(J)) / J - 1.5, 1, 3)
    assert settlement(problem) == pytest.approx(1 - J, rel=1e-6)


@pytest.mark.parametrize("name", sweep(["creeping", "anisotropic", "neo-Hookean"]))
def test_with_each_solid_a_solute_a_restart_and_a_cycle(tmp_path, name):
    def problem():
        options = {"parts": {"swelling": swelling(square())}, "solutes": {"dye": Solute(0.1, initial=1)}}
        return pressed(SOLIDS[name](1, 1), **options)

    (first := BDFStepper(problem(), 2, 0.125)).run(0.25)
    first.save(tmp_path / "run.h5")
    (second := BDFStepper(problem(), 2, 0.125)).restore(tmp_path / "run.h5")
    second.run(0.5)
    assert distance(values(second.problem), solved(problem(), until=0.5, **presets.COUPLED)) < 2e-4
    periodic_state(second, 1)
    assert second.problem.fields["swelling"].dat.data_ro == pytest.approx(1, rel=1e-5)


def test_a_law_reads_its_stress():
    network = Network(0, 1, 1, source=lambda state: state.stress()[0, 0])
    problem = confined(Solid(2, 1), network, 0, drained=False, parts={"push": Part(stress=lambda state: -2)})
    BDFStepper(problem, 1, 1.0).run(1)
    assert problem.pressure.dat.data_ro == pytest.approx(2 * 0.5 - 2)


def test_a_restart_file_knows_its_coefficients(tmp_path):
    def stepper(*values):
        return BDFStepper(pressed(Solid(2, 1), parts={"swelling": swelling(square(), *values)}), 1, 0.1)

    (first := stepper(1, 0.1)).run(0.1)
    first.save(tmp_path / "run.h5")
    for other in ((2, 0.1), (1, 0.2)):
        with pytest.raises(CheckpointError, match="of a part"):
            stepper(*other).restore(tmp_path / "run.h5")


@pytest.mark.slow
def test_gradients_by_its_values():
    def script():
        BDFStepper(problem := pressed(Solid(2, 1), parts={"swelling": swelling(square(), *controls)}), 2, 0.25).run(
            1
        )
        return misfit(problem) + fd.assemble(problem.fields["swelling"] ** 2 * fd.dx)

    check_gradient(script, controls := [number(1.0), number(0.3)])


def cells():
    return fd.FunctionSpace(square(), "DG", 0)


def stored(state, q):
    return state.parts["x"] * q * fd.dx


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("x", lambda: Part(cells(), F=stored), "needs an M"),
        ("x", lambda: Part(M=stored), "needs a space"),
        ("x", lambda: Part(cells(), M=1), "must be a function of the state and a test function"),
        ("x", lambda: Part(cells(), M=lambda state, q: state.parts["x"] * q), "must return a form"),
        ("x", lambda: Part(cells(), M=lambda state, q: state.pressure * q * fd.dx), "must hold its own field"),
        ("x", lambda: Part(stress=lambda state: state.displacement), "must be a scalar or"),
        ("x", lambda: Part(stress=lambda state: state.stress()), "cannot read state.stress"),
        ("x", lambda: Part(fd.FunctionSpace(square(2), "DG", 0), M=stored), "another mesh"),
        ("y", lambda: Part(cells(), M=stored), r"unknown part 'x'.*\['y'\]"),
        ("flow", lambda: Part(cells(), M=lambda state, q: state.parts["flow"] * q * fd.dx), "another name"),
    ],
)
def test_bad_input(name, make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pressed(Solid(1, 1), parts={name: make()})
