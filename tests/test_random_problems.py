"""Properties that every problem has, whatever features it combines."""

import json

import numpy as np
import pytest

from biotfd import BDFStepper, presets
from cores import ONE_WORKER
from random_problems import Drawn, fluid_defect, summary
from support import ROOT, distance, python, sweep, values


def noise(drawn):
    """Error control takes other steps after the least change."""
    return 3e-3 if drawn.study == "error control" else 1e-4


@pytest.mark.parametrize("seed", sweep(range(16), 8))
def test_the_split_solvers_give_the_coupled_result_and_keep_the_balances(seed):
    (coupled := Drawn(seed)).run(presets.COUPLED)
    for options in ({}, {"biot_block_solver": "multigrid"}):
        stepper = (drawn := Drawn(seed)).run(options)
        assert distance(values(drawn.problem), values(coupled.problem)) < noise(drawn), drawn.features
        assert drawn.force_defect() < 1e-6 and fluid_defect(stepper) < 1e-4, drawn.features


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_so_does_a_run_that_is_long_enough_for_steps_without_a_sweep(seed):
    def run(options):
        (stepper := BDFStepper(Drawn(seed).problem, 2, 1 / 16, solver_parameters=options)).run(10.375)
        return stepper

    split = run({})
    assert distance(values(split.problem), values(run(presets.COUPLED).problem)) < 1e-4
    assert fluid_defect(split) < 1e-4


@ONE_WORKER
@pytest.mark.parametrize("seeds", [[8], pytest.param(range(4), marks=pytest.mark.slow)], ids=str)
def test_three_ranks_give_what_one_gives(tmp_path, seeds):
    python(ROOT / "tests" / "random_problems.py", tmp_path, *seeds, ranks=3)
    first, *others = (json.loads((tmp_path / f"rank{rank}of3.json").read_text()) for rank in range(3))
    assert others == [first] * 2
    for seed, seen in zip(seeds, first, strict=True):
        assert seen["sizes"] == pytest.approx(summary(seed)["sizes"], rel=noise(Drawn(seed))), seed
        assert (np.array(seen["defects"]) < [1e-6, 1e-4]).all(), seed
