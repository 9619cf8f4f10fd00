"""Gradients through `periodic_state`."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx

from biotfd import (
    BDFStepper,
    BiotProblem,
    ConvergenceError,
    Displacement,
    Network,
    Robin,
    Solid,
    TimeSeries,
    TransientProblem,
    periodic_state,
)
from inverse_problems import check_gradient, field, misfit, number, reduced
from support import column, square, sweep


def test_a_body_that_forgets_its_start_slowly_has_the_exact_gradient():
    """c p' + leak·p = q + cos 2πt, with a nearly uniform p. Its mean is q / leak, whatever c and the start."""
    controls = q, leak, c, start = number(2e-5), number(1e-5), number(3.0), number(7.0)

    def script():
        t = fd.Constant(0.0)
        network = Network(0, c, 1, q + fd.cos(2 * np.pi * t))
        bcs = [Displacement(3, 0), Robin(4, leak)]
        problem = BiotProblem(square(), Solid(1, 1), network, bcs=bcs, time=t, initial_pressure=start)
        periodic_state(stepper := BDFStepper(problem, 3, 1 / 8), 1)
        return sum(fd.assemble(problem.pressure * dx) for _ in stepper.steps(1)) / 8

    slopes = [
        float(each) * gradient.dat.data_ro[0]
        for each, gradient in zip(controls, reduced(script, controls).derivative(), strict=True)
    ]
    assert slopes == pytest.approx([2, -2, 0, 0], abs=1e-4)


KINDS = ["smooth", "jumps", "sealed", "nonlinear", "picard", "error control", "short cycle", "multigrid"]


@pytest.mark.parametrize("kind", sweep(KINDS, "jumps", "sealed"))
def test_each_kind_of_cycle_has_its_gradient(kind):
    controls = k, load, c, start = field(0.1), number(1.0), number(0.2), field(0.3)

    def script():
        t = fd.Constant(0.0)
        pulse = fd.cos(2 * np.pi * t) if kind != "jumps" else TimeSeries(t, [0, 0.5], [1, -0.5], "step", period=1)
        law = (lambda state: k * fd.exp(state.pressure)) if kind in ("nonlinear", "picard") else k
        options = {"load": load * (1 + pulse), "source": c * pulse, "top": c * pulse, "initial_pressure": start}
        problem = column(mobility=law, storage=c, time=t, **options)
        if kind == "sealed":
            network = Network(1, c, k, k * fd.cos(2 * np.pi * t))
            problem = BiotProblem(
                square(), Solid(1, load), network, bcs=[Displacement(3, 0)], time=t, initial_pressure=start
            )
        options = {
            "error control": {"rtol": 1e-2},
            "picard": {"solver_parameters": {"snes_type": "picard"}},
            "multigrid": {"solver_parameters": {"biot_block_solver": "multigrid"}},
        }
        stepper = BDFStepper(problem, 3, 0.5 if kind == "short cycle" else 0.125, **options.get(kind, {}))
        periodic_state(stepper, 1)
        at_once = misfit(problem) + stepper.outflow(4) + problem.reaction(3)[1]
        if kind != "error control":
            stepper.dt /= 2
            stepper.order = 2
            stepper.run(0.5)
        return at_once + misfit(problem)

    check_gradient(script, controls, replayed=1e-6)


def test_a_conserved_sum_that_is_not_a_sealed_part_raises():
    def script():
        w, t = fd.Function(start.function_space() * start.function_space()), fd.Constant(0.0)
        w.sub(0).assign(start)
        (a, b), (v, q) = fd.split(w), fd.TestFunctions(w.function_space())
        reaction = ((2 + fd.sin(2 * np.pi * t)) * a - b) * (2 * v - q)
        F = (fd.inner(fd.grad(a), fd.grad(v)) + fd.inner(fd.grad(b), fd.grad(q)) + reaction) * dx
        periodic_state(BDFStepper(TransientProblem((a * v + b * q) * dx, F, w, time=t), 2, 0.125), 1)
        return fd.assemble(a**2 * dx)

    with pytest.raises(ConvergenceError, match="adjoint of the periodic state.*may conserve"):
        reduced(script, [start := field(1.0)]).derivative()
