"""What all pictures share. They need no screen, and under MPI rank 0 saves them."""

import os
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def new_figure(shown: bool, **options: Any) -> Figure:
    """A figure, which pyplot manages only if it is to be `shown`, since pyplot keeps its figures for ever."""
    return (pyplot.figure if shown else Figure)(layout="constrained", **options)


def literal(text: str) -> str:
    """Escape text so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def save(ax: Axes, path: str | os.PathLike | None) -> None:
    """Save the figure of these Axes, if there is a path."""
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        ax.get_figure(root=True).savefig(path, dpi=200)  # type: ignore[union-attr]
