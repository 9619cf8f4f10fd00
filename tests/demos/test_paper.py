"""The paper's experiments, against the stored tables and against values from outside."""

import numpy as np
import pytest

import paper_balancing
import paper_brain
import paper_orders
import paper_toy
import study
from biotfd.reference import Toy
from support import assert_matches_stored, stored, sweep

# Below this the error in space and round-off take over.
FLOOR = {"u_H1": 5e-9, "p_L2": 1e-9}


def check_orders(table):
    for name, floor in FLOOR.items():
        clear = table[table[name] > floor]
        # With 16 steps, the exact starting values cover up to a quarter of the run, which lowers its largest error.
        rated = clear[(clear.steps > 32) | (clear.order < 4)].dropna(subset=f"{name}_rate")
        assert set(rated.order) == set(table.order) and (abs(rated[f"{name}_rate"] - rated.order) < 0.15).all()
        final = study.with_rates(clear.copy(), ["order", "scheme"], "dt", [f"final_{name}"]).dropna()
        assert (abs(final[f"final_{name}_rate"] - final.order) < 0.15).all()
        errors = clear.pivot(index=["order", "steps"], columns="scheme", values=name).dropna()
        np.testing.assert_allclose(errors.split, errors.coupled, rtol=0.01)
    both = table.merge(study.published("manufactured_final_errors"), on=["order", "steps"], suffixes=("_max", ""))
    np.testing.assert_allclose(both[["final_u_H1", "final_p_L2"]], both[["u_H1_seminorm", "p_L2"]], rtol=0.02)


def check_balancing(table):
    compared = table.dropna(subset="paper_sweeps")
    assert len(compared) and (abs(compared.sweeps - compared.paper_sweeps) <= 1.2).all()
    excess = table.assign(excess=table.tol_exponent - table.order)
    errors = excess.pivot(index=["order", "log2_dt"], columns="excess", values="error")
    # At order 3 the constant of the splitting error is larger than that of the time error.
    assert (errors[1.5] / errors[np.inf] < np.where(errors.index.get_level_values("order") < 3, 1.1, 12)).all()
    assert (errors[0] > 1.5 * errors[np.inf]).loc[1].all()


def check_toy(table):
    np.testing.assert_allclose(table.contraction, table.gamma, atol=1e-8)
    assert (table.sweeps == table.predicted).all()
    fewer, higher_order, shorter_steps, stronger_coupling = paper_toy.trends(table).sweeps
    assert fewer < -3 and higher_order > 1 and shorter_steps > 1 and abs(stronger_coupling) < 1


def check_brain(table):
    assert (table[table.log2_dt <= -6].filter(like="_rate") > 1.7).all(axis=None)


STUDIES = {
    "paper_orders": (paper_orders, check_orders, ["order", "scheme", "steps"], {"u_H1": 2e-10, "p_L2": 2e-10}),
    "paper_balancing": (
        paper_balancing,
        check_balancing,
        ["order", "tol_exponent", "log2_dt"],
        {"error": 2e-10, "sweeps": 0.1},
    ),
    "paper_toy": (paper_toy, check_toy, ["order", "omega", "gamma", "log2_dt"], {"sweeps": 0.01, "tolerance": 0}),
    "paper_brain": (paper_brain, check_brain, ["log2_dt"], dict.fromkeys(paper_brain.NORMS, 1e-7)),
}
PARTS = {
    "paper_orders": {"orders": (5,), "steps": (32, 64)},
    "paper_balancing": {"orders": (1, 2), "log2_steps": (-4, -5)},
    "paper_toy": {"log2_steps": (-3, -5)},
    "paper_brain": {"log2_steps": (-5, -6)},
}


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["part", "whole"])
@pytest.mark.parametrize("name", sweep(STUDIES, "paper_orders", "paper_toy"))
def test_the_experiment_gives_its_table(name, whole):
    demo, check, keys, noise = STUDIES[name]
    table = demo.table(**{} if whole else PARTS[name])
    check(table)
    assert_matches_stored(table, name, keys, noise)


@pytest.mark.parametrize("name", STUDIES)
def test_the_whole_stored_table_agrees_with_the_outside_values(name):
    STUDIES[name][1](stored(name))


def test_the_stored_sweeps_cover_the_papers_tables():
    assert (stored("paper_balancing").paper_sweeps.count(), stored("paper_toy").paper_sweeps.count()) == (36, 48)


@pytest.mark.parametrize(("order", "gamma"), [(1, 0.5), (2, 0.1)])
def test_every_step_of_the_toy_contracts_as_prescribed(order, gamma):
    log = paper_toy.split_log(Toy(4), order, gamma, 1 / 16)
    assert (abs(log.contraction - gamma) < 1e-8).all() and (log.sweeps == log.predicted).all()
