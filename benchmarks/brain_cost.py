"""What high order, error control, a solute and a nearly incompressible P2/P1 brain cost over BDF-2."""

import argparse
from functools import partial

import pandas as pd

import runs

QUADRATIC = ("--degree", 2, "--formulation", "total_pressure")
RUNS: dict[str, tuple] = {
    "BDF-2": (),
    "BDF-5": ("--order", 5),
    "rtol 1e-3": ("--order", 5, "--rtol", 1e-3),
    "a solute": ("--solute",),
}


def costs() -> None:
    """Print the time and the memory of each run on the full brain."""
    runs.warm_up()
    runs.warm_up("--solute")
    runs.warm_up(*QUADRATIC)
    results = runs.fastest({name: partial(runs.brain, runs.BRAIN, *options) for name, options in RUNS.items()})
    table = pd.DataFrame(results | {"P2/P1, 0.4999": runs.brain(runs.BRAIN, *QUADRATIC, "--poisson", 0.4999)}).T
    table = table[["seconds", "peak_GB", "steps", "sweeps_per_step", "mechanics_iterations"]].astype(float)
    runs.show(table.assign(over_bdf_2=table.seconds / table.seconds["BDF-2"]))


def iterations() -> None:
    """Print the mechanics iterations over Poisson's ratio, for the first two steps on the coarse brain."""
    cases: dict[str, tuple] = {f"{nu}": ("--poisson", nu) for nu in (0.3, 0.49, 0.4999)}
    cases |= {f"{nu}, refined": ("--poisson", nu, "--refine") for nu in (0.4999,)}
    results = {
        name: runs.brain(runs.COARSE_BRAIN, *QUADRATIC, "--until", 2 / 64, *each) for name, each in cases.items()
    }
    runs.show(
        pd.DataFrame(results).T[["cells", "sweeps_per_step", "mechanics_iterations", "solvers"]].infer_objects()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--iterations", action="store_true", help="only the mechanics iterations over Poisson's ratio"
    )
    iterations() if parser.parse_args().iterations else costs()
