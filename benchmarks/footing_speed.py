"""A footing in 3D, 12 cells across and 10 Euler steps, on one core: biotfd beside OpenGeoSys."""

import argparse
import tempfile
from functools import partial
from typing import Any

import pandas as pd

import runs


def peer(*arguments: object) -> dict[str, Any]:
    """The measurements of one run of the footing in OpenGeoSys."""
    python = runs.peer_environment("ogs", "ogs==6.5.9") / "bin/python"
    with tempfile.TemporaryDirectory() as folder:
        options = ["--dim", 3, "--cells", 12, "--solver", "diagonal", *arguments]
        ogs = runs.measured([python, runs.HERE / "ogs_footing.py", folder, *options], runs.WITHOUT_FIREDRAKE)
    return ogs | {"peak_GB": ogs["peak_memory_mb"] * 1024**2 / 1e9}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heated", action="store_true", help="with heat, which the flow carries")
    options = ["--heated"] if parser.parse_args().heated else []
    ours = partial(runs.footing, *options)
    ours("--cells", 2, "-biot_block_solver", "multigrid")  # fills the compiler caches
    factorised = partial(ours, "-biot_block_solver", "direct")
    results = runs.fastest(
        {"OpenGeoSys": partial(peer, *options), "biotfd": ours, "biotfd, factorised": factorised}
    )
    columns = ["seconds", "peak_GB", "base_pressure", "settlement", "base_warming"]
    table = pd.DataFrame(results).T.filter(columns).astype(float)
    ogs = table.loc["OpenGeoSys"]
    print(table.assign(speed=ogs.seconds / table.seconds, memory=table.peak_GB / ogs.peak_GB).to_string())
