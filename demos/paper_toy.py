"""The paper's 3×3 toy problem: the sweeps needed for a prescribed contraction γ.

The paper bases TOL on the coupled scheme's average error, but gives no end time, initial value or formula.
Here that error is the mean of |u - u(t)| + |p - p(t)| over the coupled steps on [0, 1], from p(0) = 0,
and TOL is τ^(3/2) times it, as the paper's theorem asks. This gives fewer sweeps than the paper prints,
with the same trends. Nothing is fitted.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import biotfd
import study
from biotfd import BDFStepper, EllipticParabolicProblem
from biotfd.reference import Toy


def coupled_run(toy: Toy, problem: EllipticParabolicProblem, order: int, dt: float) -> tuple[float, list]:
    """The mean error of the coupled scheme, and its first states, which start the split scheme too."""
    states = [problem.solution.copy(deepcopy=True)]
    errors = []
    for step in BDFStepper(problem, order, dt, solver_parameters=biotfd.presets.COUPLED).steps(until=1):
        u, p = toy.solution(step.t)
        errors.append(np.linalg.norm(problem.u.dat.data_ro - u) + abs(problem.p.dat.data_ro[0] - p))
        states.append(problem.solution.copy(deepcopy=True))
    return float(np.mean(errors)), states[:order]


def split_log(toy: Toy, order: int, gamma: float, dt: float) -> pd.DataFrame:
    """The step log of the split scheme at the contraction γ, with the sweeps that the theory predicts."""
    problem = toy.problem()
    error, states = coupled_run(toy, problem, order, dt)
    tol = error * dt**1.5
    problem.time.assign(0)
    options = {"biot_tol": tol, "biot_stabilization": toy.stabilization(gamma, h=dt / {1: 1, 2: 1.5}[order])}
    stepper = BDFStepper(problem, order, dt, starting_values=states, solver_parameters=options)
    stepper.run(until=1)
    log = stepper.log
    return log.assign(predicted=biotfd.analysis.predicted_sweeps(log.first_increment, tol, gamma))


def table(log2_steps: Sequence[int] = range(-3, -9, -1)) -> pd.DataFrame:
    """The mean sweeps a step for each order, ω, γ and step size, beside the paper's."""
    rows = []
    for order, omega, gamma, log2_dt in product((1, 2), (2, 4), (0.5, 0.1), log2_steps):
        log = split_log(Toy(omega), order, gamma, 2.0**log2_dt)
        means = log[["tolerance", "contraction", "sweeps", "predicted"]].mean()
        rows.append({"order": order, "omega": omega, "gamma": gamma, "log2_dt": log2_dt, **means})
    return pd.DataFrame(rows).merge(study.published("paper_toy_sweeps").rename(columns={"sweeps": "paper_sweeps"}))


def trends(results: pd.DataFrame) -> pd.DataFrame:
    """The mean change in sweeps behind each of the paper's four observations."""
    changes = {
        "γ from 1/2 to 1/10": ("gamma", 0.5, 0.1),
        "order from 1 to 2": ("order", 1, 2),
        "τ from the largest to the smallest": ("log2_dt", results.log2_dt.max(), results.log2_dt.min()),
        "ω from 2 to 4": ("omega", 2, 4),
    }
    rows = {}
    for label, (column, before, after) in changes.items():
        means = results.groupby(column)[["sweeps", "paper_sweeps"]].mean()
        rows[label] = means.loc[after] - means.loc[before]
    return pd.DataFrame(rows).T


def draw(figure: Figure, results: pd.DataFrame) -> None:
    """Plot the sweeps over the step size, beside the paper's."""
    sources = {"sweeps": "biotfd", "paper_sweeps": "the paper"}
    for ax, (column, title) in zip(figure.subplots(1, 2, sharey=True), sources.items(), strict=True):
        for (order, gamma, omega), rows in results.groupby(["order", "gamma", "omega"]):
            style = "o-" if omega == 2 else "x--"
            color = f"C{2 * order - 1 if gamma == 0.5 else 2 * order - 2}"
            ax.semilogx(
                2.0**rows.log2_dt, rows[column], style, color=color, label=f"BDF-{order}, γ={gamma}, ω={omega}"
            )
        ax.set_xscale("log", base=2)
        ax.set(title=title, xlabel="step size τ", ylabel="sweeps a step")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")


if __name__ == "__main__":
    args = biotfd.parse_args(study.parser(__doc__))
    results = table()
    sweeps = results.pivot(index=["order", "omega", "gamma"], columns="log2_dt", values=["sweeps", "paper_sweeps"])
    shown = f"{sweeps.round(1).to_string()}\n\nMean change in sweeps:\n{trends(results).round(1)}"
    study.publish("paper_toy", results, lambda figure: draw(figure, results), args.output, shown)
