"""The paper's convergence study on the brain: split BDF-2 against coupled BDF-2 with τ = 2⁻⁹, at T = 1."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from firedrake import norm
from matplotlib.figure import Figure

import biotfd
import study
from biotfd import BDFStepper
from brain_mpet import END, brain_problem

NORMS = {"displacement": "H1", "arteriole": "L2", "venous": "L2", "perivascular": "L2"}


def table(
    mesh_file: Path = study.DATA / "brain_coarse.msh", log2_steps: Sequence[int] = range(-4, -9, -1)
) -> pd.DataFrame:
    """Errors relative to the reference: the displacement in H¹, the pressures in L²."""
    mesh = biotfd.read_mesh(mesh_file, scale=1e-3)
    rows = []
    reference = brain_problem(mesh)
    BDFStepper(reference, 2, 2.0**-9, solver_parameters=biotfd.presets.COUPLED).run(END)
    for log2_dt in log2_steps:
        problem = brain_problem(mesh)
        stepper = BDFStepper(problem, 2, 2.0**log2_dt)
        stepper.run(END)
        errors = {
            name: norm(problem.fields[name] - field, NORMS[name]) / norm(field, NORMS[name])
            for name, field in reference.fields.items()
        }
        rows.append({"log2_dt": log2_dt, "dt": 2.0**log2_dt, **errors, "sweeps": stepper.log.sweeps.mean()})
    return study.with_rates(pd.DataFrame(rows), [], "dt", list(NORMS))


def draw(figure: Figure, results: pd.DataFrame) -> None:
    """Plot each field's error over the step size, beside the slope 2."""
    figure.set_figwidth(6)
    ax = figure.subplots()
    for (name, kind), marker in zip(NORMS.items(), "osd^", strict=True):
        ax.loglog(results.dt, results[name], marker=marker, fillstyle="none", label=f"{name}, {kind}")
    ax.loglog(results.dt, results.dt**2, ":", color="gray", label="order 2")
    ax.set_xscale("log", base=2)
    ax.set(xlabel="step size τ [s]", ylabel="relative error at T = 1")
    ax.legend()


if __name__ == "__main__":
    parser = study.parser(__doc__)
    parser.add_argument("--mesh", type=Path, default=study.DATA / "brain.msh", help="in millimetres")
    args = biotfd.parse_args(parser)
    results = table(args.mesh)
    study.publish("paper_brain", results, lambda figure: draw(figure, results), args.output)
