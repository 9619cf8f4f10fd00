"""A picture of a table over time."""

import math
import os
import re
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation, LogLocator
from mpi4py import MPI

from biotfd.errors import one_of
from biotfd.output.figures import literal, new_figure, save
from biotfd.parallel import on_root

# From so many rows on, markers would merge into a thick line.
_DENSE = 100
# More panels than this in a column would be too tall for a screen.
_PANELS_DOWN = 4


def plot_history(
    table: pd.DataFrame,
    columns: str | Sequence[str] | None = None,
    *,
    log_time: bool = False,
    ax: Axes | Sequence[Axes] | None = None,
    path: str | os.PathLike | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> Axes:
    """Draw columns of a `Recorder` table or of a step log over its column ``t``. Call it on every rank.

    Each quantity has a panel, which its probes and its components share.

    Args:
        table: The table.
        columns: The columns to draw. By default all.
        log_time: Whether time has a log scale. Rows up to t = 0 are then left out.
        ax: Where to draw: one Axes for all, or one for each quantity. By default a new figure.
        path: A file to save the figure to.
        comm: The ranks that call it.

    Returns:
        The last panel. All are in its ``figure.axes``.
    """
    others = [name for name in table.columns if name != "t"]
    names = others if columns is None else [columns] if isinstance(columns, str) else list(columns)
    for name in ("t", *names):
        one_of("column", name, tuple(table.columns))
    if log_time and not len(table := table[table["t"] > 0]):
        raise ValueError("log_time needs a row with a positive time")
    quantities: dict[str, list[str]] = {}
    for name in names:
        quantity = re.sub(r"(?<=.)(_[xyz]{1,2})?@.*", "", name)
        quantities.setdefault("" if isinstance(ax, Axes) else quantity, []).append(name)
    count = max(len(quantities), 1)
    panels = _panels(count, shown=path is None) if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) != count:
        raise ValueError(f"ax must be one Axes, or one for each of {list(quantities)}")
    for panel, (quantity, own) in zip(panels, quantities.items(), strict=False):
        lines = [panel.plot(table["t"], table[name], ".-" if len(table) < _DENSE else "-")[0] for name in own]
        panel.legend(lines, map(literal, own))
        panel.set(ylabel=literal(quantity) or panel.get_ylabel(), xscale="log" if log_time else panel.get_xscale())
        if log_time and 3 < table["t"].max() / table["t"].min() < 100:  # more labels would overlap
            panel.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
            panel.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(3, 3)))
        if panel.xaxis.get_tick_params().get("labelbottom", True):
            panel.set_xlabel("t")
    on_root(comm, lambda: save(panels[-1], path))
    return panels[-1]


def _panels(count: int, shown: bool) -> list[Axes]:
    """The Axes of a new figure, column by column, with a shared time axis."""
    across = math.ceil(count / _PANELS_DOWN)
    down = math.ceil(count / across)
    figure = new_figure(shown, figsize=(1.4 + 5 * across, max(4.8, 2.2 * down)))
    panels = list(figure.subplots(down, across, sharex=True, squeeze=False).T.ravel())
    for spare in panels[count:]:
        spare.remove()
    panels[count - 1].tick_params(labelbottom=True)
    return panels[:count]
