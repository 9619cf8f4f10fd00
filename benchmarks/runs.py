"""Each measured run is a process of its own, so that memory and caches do not carry over."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
BRAIN = HERE.parent / "data" / "brain.msh"
COARSE_BRAIN = HERE.parent / "data" / "brain_coarse.msh"
WITHOUT_FIREDRAKE = {name: value for name, value in os.environ.items() if name not in ("PETSC_DIR", "PYTHONPATH")}


def peer_environment(name: str, package: str, python: Callable[[], str] = lambda: sys.executable) -> Path:
    """A virtual environment with another code, installed on first use."""
    home = Path(os.environ.get("BIOTFD_HOME", Path.home() / ".local/share/biotfd")) / name
    if not (home / "installed").exists():
        print(f"installing {package} into {home}")
        subprocess.run([python(), "-m", "venv", home], check=True)
        subprocess.run([home / "bin/pip", "install", "--quiet", package, "meshio"], check=True)
        (home / "installed").touch()
    return home


def measured(command: list, environment: dict[str, str] | None = None) -> dict[str, Any]:
    """The JSON line that a command prints, with its peak memory if it does not give that itself."""
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment)
    lines = process.stdout.readlines() if process.stdout else []
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"this run failed: {' '.join(map(str, command))}")
    return {"peak_GB": usage.ru_maxrss * 1024 / 1e9} | json.loads(
        next(line for line in lines if line.startswith("{"))
    )


def brain(mesh: Path, *arguments: object, ranks: int = 1) -> dict[str, Any]:
    """The measurements of one run of brain_run.py; on one rank, with its final nodal values."""
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        fields = ["--fields", Path(folder, "fields.npz")] if ranks == 1 else []
        result = measured([*launcher, sys.executable, HERE / "brain_run.py", mesh, *fields, *arguments])
        return result | ({"fields": list(np.load(str(fields[1])).values())} if fields else {})


def footing(*arguments: object) -> dict[str, Any]:
    """The measurements of one run of footing_run.py."""
    return measured([sys.executable, HERE / "footing_run.py", *arguments])


def fastest(cases: Mapping[Any, Callable[[], dict[str, Any]]], rounds: int = 3) -> dict[Any, dict[str, Any]]:
    """The fastest run of each case. The cases take turns, and a shared machine only ever adds time."""
    results = [{name: case() for name, case in cases.items()} for _ in range(rounds)]
    return {name: min((each[name] for each in results), key=lambda run: run["seconds"]) for name in cases}


def warm_up(*arguments: object) -> None:
    """Fill the compiler caches."""
    brain(COARSE_BRAIN, "--until", 3 / 64, *arguments)


def distance(run: dict[str, Any], reference: dict[str, Any]) -> float:
    """The largest relative distance of a field's nodal values from the reference's."""
    pairs = zip(run["fields"], reference["fields"], strict=True)
    return max(float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)) for ours, theirs in pairs)


def show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format="{:.3g}".format, na_rep=""), flush=True)
