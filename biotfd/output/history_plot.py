"""A picture of a table over time."""

import math
import os
import re
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation, LogLocator
from mpi4py import MPI

from biotfd.errors import one_of
from biotfd.output.figures import literal, new_figure, save
from biotfd.parallel import on_root

# From so many rows on, markers would merge into a thick line.
_DENSE = 100
# More panels than this in a column would be too tall for a screen.
_PANELS_DOWN = 4
# More entries than this would hide the curves, and go beside the panels.
_INSIDE = 4
_LEGEND_ROWS = 25
_DASHES = ("-", "--", ":", "-.")
_MARKERS = (".", "x", "+", "1")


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

    Each quantity has a panel, which its probes and its components share. With more than four curves in one,
    each component has a panel, and one legend of the probes stands beside them all.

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
        one_of("column", str(name), tuple(map(str, table.columns)))
    if log_time and not len(table := table[table["t"] > 0]):
        raise ValueError("log_time needs a row with a positive time")
    crowded = ax is None and max(map(len, _by_quantity(names, r"(_[xyz]{1,2})?").values()), default=0) > _INSIDE
    quantities = {"": names} if isinstance(ax, Axes) else _by_quantity(names, "" if crowded else r"(_[xyz]{1,2})?")
    # In a crowd, each probe has one style in all panels, and one entry beside them.
    keys = {name: (str(name).partition("@")[2] if crowded else "") for name in names}
    probes = {probe: index for index, probe in enumerate(dict.fromkeys(filter(None, keys.values())))}
    count = max(len(quantities), 1)
    if ax is None:
        panels = _panels(count, shown=path is None, probes=list(probes))
    elif len(panels := list(np.ravel(np.array(ax, dtype=object)))) != count:
        raise ValueError(f"ax must be one Axes, or one for each of {list(quantities)}")
    for panel, (quantity, own) in zip(panels, quantities.items(), strict=False):
        for name in own:
            style = _style(probes.get(keys[name], len(panel.lines)), marked=len(table) < _DENSE)
            (line,) = panel.plot(table["t"], table[name], **style)
            if probes and not keys[name]:
                line.set_color("black")
                panel.legend([line], [literal(name)])
        if not crowded:
            columns_in_legend = math.ceil(len(own) / (2 * _INSIDE)) or 1
            size = "x-small" if len(own) > _INSIDE else None
            panel.legend(panel.lines[-len(own) :], map(literal, own), ncols=columns_in_legend, fontsize=size)
        panel.set(ylabel=literal(quantity) or panel.get_ylabel(), xscale="log" if log_time else panel.get_xscale())
        if log_time and 3 < table["t"].max() / table["t"].min() < 100:  # more labels would overlap
            panel.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
            panel.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(3, 3)))
        if panel.xaxis.get_tick_params().get("labelbottom", True):
            panel.set_xlabel("t")
    if probes:
        handles = [Line2D([], [], **_style(index, marked=len(table) < _DENSE)) for index in probes.values()]
        ncols = math.ceil(len(probes) / _LEGEND_ROWS)
        panels[0].figure.legend(
            handles, list(map(literal, probes)), loc="outside right upper", ncols=ncols, handlelength=3
        )
    on_root(comm, lambda: save(panels[-1], path))
    return panels[-1]


def _by_quantity(names: Sequence[str], component: str) -> dict[str, list[str]]:
    """The columns, grouped by what is left of their names without the probe and without this pattern before it."""
    quantities: dict[str, list[str]] = {}
    for name in names:
        quantities.setdefault(re.sub(rf"(?<=.){component}@.*", "", str(name), flags=re.S), []).append(name)
    return quantities


def _style(index: int, marked: bool) -> dict[str, Any]:
    """When the colours are used up, they begin again with another dash."""
    colours = rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    turn, colour = divmod(index, len(colours))
    marker = _MARKERS[turn % len(_MARKERS)] if marked else ""
    return {"color": colours[colour], "linestyle": _DASHES[turn % len(_DASHES)], "marker": marker}


def _panels(count: int, shown: bool, probes: Sequence[str]) -> list[Axes]:
    """The Axes of a new figure, column by column, with a shared time axis and room for a legend of the probes."""
    across = math.ceil(count / _PANELS_DOWN)
    down = math.ceil(count / across)
    # In inches, for letters of 10 points.
    legend_width = math.ceil(len(probes) / _LEGEND_ROWS) * (0.8 + 0.09 * max(map(len, probes), default=0))
    legend_height = 0.3 + 0.22 * min(len(probes), _LEGEND_ROWS)
    figure = new_figure(shown, figsize=(1.4 + 5 * across + legend_width, max(4.8, 2.2 * down, legend_height)))
    panels = list(figure.subplots(down, across, sharex=True, squeeze=False).T.ravel())
    for spare in panels[count:]:
        spare.remove()
    panels[count - 1].tick_params(labelbottom=True)
    return panels[:count]
