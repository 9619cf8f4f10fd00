"""The paper's convergence study: BDF-1 to BDF-5, split and coupled, from exact starting values to T = 10."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import biotfd
import study
from biotfd import BDFStepper, Displacement, Pressure
from biotfd.reference import Manufactured, paper_solution

END = 10.0


def run(
    exact: Manufactured, degree: tuple[int, int], order: int, dt: float, end: float, options: dict
) -> tuple[np.ndarray, pd.DataFrame]:
    """The errors of u and p after each step, and the step log."""
    problem = exact.problem(degree=degree, bcs=[Displacement("on_boundary", 0), Pressure("on_boundary", 0)])
    stepper = BDFStepper(problem, order, dt, starting_values=exact.state, solver_parameters=options)
    return np.array([exact.errors(problem) for _ in stepper.steps(end)]), stepper.log


def table(
    orders: Sequence[int] = range(1, 6),
    steps: Sequence[int] = (16, 32, 64, 128, 256),
    cells: int = 8,
    degree: tuple[int, int] = (8, 7),
) -> pd.DataFrame:
    """The largest and the final errors, and their rates, for each order, scheme and number of steps."""
    exact = paper_solution(cells)
    rows = []
    for order, scheme, count in product(orders, ("split", "coupled"), steps):
        options = {"biot_tol": 10.0 ** (-3 - 3 * order)} if scheme == "split" else biotfd.presets.COUPLED
        errors, log = run(exact, degree, order, END / count, END, options)
        rows.append((order, scheme, count, END / count, *errors.max(axis=0), *errors[-1], log.sweeps.mean()))
    columns = ["order", "scheme", "steps", "dt", "u_H1", "p_L2", "final_u_H1", "final_p_L2", "sweeps"]
    return study.with_rates(pd.DataFrame(rows, columns=columns), ["order", "scheme"], "dt", ["u_H1", "p_L2"])


def draw(figure: Figure, results: pd.DataFrame) -> None:
    """Plot the errors over the step size, beside the expected slopes."""
    for ax, (name, label) in zip(
        figure.subplots(1, 2), {"u_H1": "u in H¹", "p_L2": "p in L²"}.items(), strict=True
    ):
        for (order, scheme), rows in results.groupby(["order", "scheme"]):
            if scheme == "split":
                ax.loglog(
                    rows.dt, rows[name], "o-", color=f"C{order - 1}", fillstyle="none", label=f"BDF-{order}, split"
                )
            else:
                ax.loglog(rows.dt, rows[name], "kx", label="coupled" if order == 1 else None)
                ax.loglog(
                    rows.dt, 0.4 * rows[name].iloc[0] * (rows.dt / rows.dt.iloc[0]) ** order, ":", color="gray"
                )
        ax.set_xscale("log", base=2)
        ax.set(xlabel="step size τ", ylabel=f"largest error of {label}", title="dotted: slopes 1 to 5")
    ax.legend(fontsize="small")


if __name__ == "__main__":
    parser = study.parser(__doc__)
    parser.add_argument("--paper-mesh", action="store_true", help="P6/P5 on 64×64 cells, in place of P8/P7 on 8×8")
    parser.add_argument("--orders", type=int, nargs="+", default=range(1, 6), choices=range(1, 6))
    parser.add_argument("--steps", type=int, nargs="+", default=(16, 32, 64, 128, 256))
    args = biotfd.parse_args(parser)
    results = table(args.orders, args.steps, *((64, (6, 5)) if args.paper_mesh else ()))
    study.publish("paper_orders", results, lambda figure: draw(figure, results), args.output)
