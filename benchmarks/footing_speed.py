"""A footing in 3D, 12 cells across and 10 Euler steps, on one core: biotfd beside OpenGeoSys."""

import tempfile

import pandas as pd

import runs

if __name__ == "__main__":
    python = runs.peer_environment("ogs", "ogs==6.5.9") / "bin/python"
    with tempfile.TemporaryDirectory() as folder:
        options = ["--dim", 3, "--cells", 12, "--solver", "diagonal"]
        ogs = runs.measured([python, runs.HERE / "ogs_footing.py", folder, *options], runs.WITHOUT_FIREDRAKE)
    results = {"OpenGeoSys": ogs | {"peak_GB": ogs["peak_memory_mb"] * 1024**2 / 1e9}}
    runs.footing("--cells", 2, "-biot_block_solver", "multigrid")  # fills the compiler caches
    results |= {"biotfd": runs.footing(), "biotfd, factorised": runs.footing("-biot_block_solver", "direct")}
    table = pd.DataFrame(results).T[["seconds", "peak_GB", "base_pressure", "settlement"]].astype(float)
    peer = table.loc["OpenGeoSys"]
    print(table.assign(speed=peer.seconds / table.seconds, memory=table.peak_GB / peer.peak_GB).to_string())
