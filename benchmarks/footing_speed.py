"""A footing in 3D, 12 cells across and 10 Euler steps, on one core: biotfd beside OpenGeoSys."""

import tempfile
from functools import partial
from typing import Any

import pandas as pd

import runs


def peer() -> dict[str, Any]:
    """The measurements of one run of the footing in OpenGeoSys."""
    python = runs.peer_environment("ogs", "ogs==6.5.9") / "bin/python"
    with tempfile.TemporaryDirectory() as folder:
        options = ["--dim", 3, "--cells", 12, "--solver", "diagonal"]
        ogs = runs.measured([python, runs.HERE / "ogs_footing.py", folder, *options], runs.WITHOUT_FIREDRAKE)
    return ogs | {"peak_GB": ogs["peak_memory_mb"] * 1024**2 / 1e9}


if __name__ == "__main__":
    runs.footing("--cells", 2, "-biot_block_solver", "multigrid")  # fills the compiler caches
    factorised = partial(runs.footing, "-biot_block_solver", "direct")
    results = runs.fastest({"OpenGeoSys": peer, "biotfd": runs.footing, "biotfd, factorised": factorised})
    table = pd.DataFrame(results).T[["seconds", "peak_GB", "base_pressure", "settlement"]].astype(float)
    ogs = table.loc["OpenGeoSys"]
    print(table.assign(speed=ogs.seconds / table.seconds, memory=table.peak_GB / ogs.peak_GB).to_string())
