"""The brain refined once, on one and two ranks, beside the unrefined brain under the same multigrid solvers."""

import argparse

import pandas as pd

import runs

MULTIGRID = ("-biot_block_solver", "multigrid")


def main(steps: int) -> None:
    """Print the cost of so many steps, and its ratios under refinement and on two ranks."""
    runs.warm_up("--refine")
    until = ("--until", steps / 64)
    results = {
        "unrefined, multigrid": runs.brain(runs.BRAIN, *until, *MULTIGRID),
        "refined, multigrid": runs.brain(runs.BRAIN, "--refine", *until, *MULTIGRID),
        "refined, default": runs.brain(runs.BRAIN, "--refine", *until),
        "refined, default, 2 ranks": runs.brain(runs.BRAIN, "--refine", *until, ranks=2),
    }
    table = pd.DataFrame(results).T.drop(columns=["norms", "fields", "steps"]).infer_objects()
    runs.show(table)
    coarse, fine, one, two = (row for _, row in table.iterrows())
    for name in ("seconds_per_step", "flow_iterations", "mechanics_iterations"):
        print(f"refined over unrefined, {name}: {fine[name] / coarse[name]:.2f}")
    print(f"speed-up on two ranks: {one.seconds / two.seconds:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=64, help="how many of the 64 steps to take")
    main(parser.parse_args().steps)
