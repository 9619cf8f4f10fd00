"""The paper's balancing study: TOL = τ^s for s = k, ..., k + 2, to T = 1, with L = α²/λ = 1.125."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import biotfd
import study
from biotfd.reference import paper_solution
from paper_orders import run

STABILIZATION = 0.75**2 / 0.5
# On 4×4 cells these keep the error in space below that in time at τ = 2⁻⁹.
DEGREES = {1: (7, 6), 2: (9, 8), 3: (11, 10)}


def table(
    orders: Sequence[int] = (1, 2, 3), log2_steps: Sequence[int] = range(-4, -10, -1), paper_mesh: bool = False
) -> pd.DataFrame:
    """The errors for each order, exponent s and step size. The coupled scheme has the exponent infinity."""
    exact = paper_solution(128 if paper_mesh else 4)
    rows = []
    for order, excess, log2_dt in product(orders, (0, 0.5, 1, 1.5, 2, np.inf), log2_steps):
        dt = 2.0**log2_dt
        degree = (order + 2, order + 1) if paper_mesh else DEGREES[order]
        split = {"biot_tol": dt ** (order + excess), "biot_stabilization": STABILIZATION}
        errors, log = run(exact, degree, order, dt, 1.0, split if excess < np.inf else biotfd.presets.COUPLED)
        rows.append((order, float(order + excess), log2_dt, errors.sum(axis=1).max(), log.sweeps.mean()))
    ours = pd.DataFrame(rows, columns=["order", "tol_exponent", "log2_dt", "error", "sweeps"])
    return ours.merge(
        study.published("paper_balancing_sweeps").rename(columns={"sweeps": "paper_sweeps"}), how="left"
    )


def draw(figure: Figure, results: pd.DataFrame) -> None:
    """Plot the error over the step size, with a panel for each order and a line for each tolerance."""
    by_order = results.groupby("order")
    for ax, (order, part) in zip(figure.subplots(1, len(by_order), squeeze=False)[0], by_order, strict=True):
        for exponent, rows in part.groupby("tol_exponent"):
            style = "o-" if exponent < np.inf else "k--"
            label = f"TOL = τ^{exponent:g}" if exponent < np.inf else "coupled"
            ax.loglog(2.0**rows.log2_dt, rows.error, style, fillstyle="none", label=label)
        ax.set_xscale("log", base=2)
        ax.set(title=f"BDF-{order}", xlabel="step size τ", ylabel="largest error, u in H¹ plus p in L²")
        ax.legend(fontsize="small")


if __name__ == "__main__":
    parser = study.parser(__doc__)
    parser.add_argument("--paper-mesh", action="store_true", help="P(k+2)/P(k+1) on 128×128 cells")
    parser.add_argument("--orders", type=int, nargs="+", default=(1, 2, 3), choices=(1, 2, 3))
    parser.add_argument("--finest", type=int, default=9, choices=range(4, 13), help="the last τ is 2^-FINEST")
    args = biotfd.parse_args(parser)
    results = table(args.orders, range(-4, -args.finest - 1, -1), args.paper_mesh)
    split = results[results.tol_exponent < np.inf]
    sweeps = split.pivot(index=["order", "tol_exponent"], columns="log2_dt", values=["sweeps", "paper_sweeps"])
    shown = sweeps.to_string(float_format="{:.1f}".format, na_rep="")
    study.publish("paper_balancing", results, lambda figure: draw(figure, results), args.output, shown)
