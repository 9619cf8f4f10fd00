"""Time against error on the brain: fixed BDF-1, BDF-2 and BDF-5, and error control."""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import runs

METHODS: dict[str, list[tuple]] = {
    "BDF-1": [("--order", 1, "--steps", steps) for steps in (16, 64, 256)],
    "BDF-2": [("--order", 2, "--steps", steps) for steps in (16, 64, 256, 1024)],
    "BDF-5": [("--order", 5, "--steps", steps) for steps in (16, 32, 64, 128)],
    "adaptive": [("--order", 5, "--rtol", rtol) for rtol in (1e-2, 1e-3, 1e-4, 1e-6)],
}


def main(args: argparse.Namespace) -> None:
    """Print and plot each run's time against its distance from a fine BDF-5 run."""
    runs.warm_up()
    reference = runs.brain(args.mesh, "--order", 5, "--steps", 512)
    rows = []
    for method, settings in METHODS.items():
        for arguments in settings:
            run = runs.brain(args.mesh, *arguments)
            sweeps = round(run["steps"] * run["sweeps_per_step"])
            error = runs.distance(run, reference)
            rows.append((method, arguments[-1], run["steps"], sweeps, run["seconds"], error))
    table = pd.DataFrame(rows, columns=["method", "steps or rtol", "steps", "sweeps", "seconds", "error"])
    runs.show(table)

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    ax = figure.subplots()
    for method, part in table.groupby("method", sort=False):
        ax.loglog(part.seconds, part.error, "o-", label=method)
    ax.set(xlabel="wall time [s]", ylabel="largest relative error of a field at T = 1", title=args.mesh.name)
    ax.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "work_precision.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=Path, default=runs.BRAIN)
    parser.add_argument("--output", type=Path, default=Path("output"))
    main(parser.parse_args())
