"""Large problems store their matrices in another way. Here small ones are made to."""

import firedrake as fd
import numpy as np
import pytest

import robustness
from biotfd import BDFStepper
from biotfd.fem import operator
from biotfd.fem.shared import SharedMatrix
from biotfd.solver.step_blocks import AppliedBlock
from inverse_problems import all_controls, with_everything
from solid_problems import SOLIDS, pressed
from support import distance, footing, site, softening, square, sweep, values

PROBLEMS = {
    "networks": lambda: robustness.problem(square(), 4, 1, 1e-2),
    "everything": lambda: with_everything(all_controls()),
    "floating, with ties": site,
    "total pressure": lambda: footing(formulation="total_pressure"),
    "conservative": lambda: footing(flow="conservative"),
    "changing": lambda: footing(mobility=lambda t: 0.1 * fd.exp(t)),
    "nonlinear": softening,
    "creeping": lambda: pressed(SOLIDS["creeping"](1, 1)),
}


def run(problem, options):
    stepper = BDFStepper(problem, 3, 0.125, solver_parameters=options)
    stepper.run(0.5)
    return stepper


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_matrix_the_answer_and_the_sweeps_are_the_same(name, monkeypatch):
    small = run(PROBLEMS[name](), {})
    monkeypatch.setattr(operator, "_LARGE", 0)
    large = run(PROBLEMS[name](), {})
    assert distance(values(large.problem), values(small.problem)) < 1e-7
    assert large.log.sweeps.sum() == pytest.approx(small.log.sweeps.sum(), rel=0.1)
    stored, applied = (each.scheme.solver.matrix.blocks for each in (small, large))
    assert isinstance(applied["flow", "flow"], AppliedBlock)
    for pair, block in stored.items():
        x, y = (np.cos(np.arange(layout.size)) for layout in (block.column_layout, block.row_layout))
        assert applied[pair] @ x == pytest.approx(block @ x, abs=1e-6)
        assert applied[pair].transposed_times(y) == pytest.approx(block.transposed_times(y), abs=1e-6)


def test_networks_share_their_matrices(monkeypatch):
    monkeypatch.setattr(operator, "_LARGE", 0)
    blocks = run(PROBLEMS["networks"](), {}).scheme.operator.M.linear.blocks
    assert all(isinstance(block, SharedMatrix) for block in blocks.values())


OPTIONS = [
    {"biot_splitting": "undrained"},
    {"biot_splitting": "coupled"},
    {"ksp_type": "fgmres", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"},
    {"biot_tol": 1e-9},
]


@pytest.mark.parametrize("options", sweep(OPTIONS, *OPTIONS[::2]), ids=str)
def test_other_solvers_get_the_entries_that_they_need(options, monkeypatch):
    expected = values(run(PROBLEMS["networks"](), {}).problem)
    monkeypatch.setattr(operator, "_LARGE", 0)
    assert distance(values(run(PROBLEMS["networks"](), options).problem), expected) < 1e-5
