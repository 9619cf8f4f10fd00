"""The brain from a converted file on several ranks: its speed, and its iterations."""

import argparse
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import biotfd
import runs


def main(args: argparse.Namespace) -> None:
    """Print the cost on each number of ranks, and its ratios to that on one."""
    if max(args.ranks) > (os.cpu_count() or 1):  # else waiting ranks keep the cores from those that work
        os.environ.update(OMPI_MCA_mpi_yield_when_idle="1")
    with tempfile.TemporaryDirectory() as folder:
        biotfd.convert_mesh(runs.BRAIN, mesh := Path(folder, "brain.h5"))
        options = ["--until", args.until, *(["-biot_block_solver", "multigrid"] if args.multigrid else [])]
        runs.warm_up(*options[2:])
        cases = {ranks: partial(runs.brain, mesh, *options, ranks=ranks) for ranks in [1, *args.ranks]}
        timed = runs.fastest({ranks: case for ranks, case in cases.items() if ranks <= (os.cpu_count() or 1)})
        results = {ranks: timed.get(ranks) or case() for ranks, case in cases.items()}
        with ThreadPoolExecutor() as pool:
            pair = [pool.submit(cases[1]) for _ in range(2)]
    table = pd.DataFrame(results).T.rename_axis("ranks")
    table["norms - one rank"] = [abs(np.divide(each, table.norms[1]) - 1).max() for each in table.norms]
    counts = table[["sweeps_per_step"]].astype(float)
    for name in ("flow_iterations", "mechanics_iterations"):
        counts[name] = counts.sweeps_per_step * table[name].astype(float)
    runs.show(table[["seconds", "peak_GB", "norms - one rank"]].astype(float).join(counts))
    runs.show((counts / counts.loc[1]).assign(speed=table.seconds[1] / table.seconds.astype(float)))
    together = max(each.result()["seconds"] for each in pair)
    print(f"two separate runs at once get {2 * table.seconds[1] / together:.2f} times the work of one done")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    parser.add_argument("--until", type=float, default=1.0, help="the number of beats")
    parser.add_argument("--multigrid", action="store_true")
    main(parser.parse_args())
