"""Pictures of a field and of a history. They need no screen, and under MPI rank 0 draws them."""

import os
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
import pandas as pd
import ufl
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpi4py import MPI

from biotfd.errors import finite_number, one_of
from biotfd.output.sections import cross_section, linear_pieces
from biotfd.parallel import on_root


def plot_field(
    field: ufl.classes.Expr,
    *,
    cut: tuple[str, float] | None = None,
    label: str | None = None,
    length_unit: tuple[str, float] | None = None,
    ax: Axes | None = None,
    path: str | os.PathLike | None = None,
) -> Axes:
    """Draw a Function or a UFL expression; of a vector or a tensor, its magnitude. Call it on every rank.

    Args:
        field: What to draw.
        cut: In 3D the plane to show, such as ``("z", 0.02)``. By default that at half the height.
        label: The text beside the colour bar. By default the Function's name.
        length_unit: The name of the axes' unit and its size in the mesh's, such as ``("mm", 1e-3)``.
        ax: Where to draw. By default a new figure.
        path: A file to save the figure to.
    """
    meshes = ufl.domain.extract_domains(field) if isinstance(field, ufl.classes.Expr) else []
    if len(meshes) != 1:
        raise TypeError(f"field must be a Function or a UFL expression on one mesh, not {field!r}")
    mesh, label = meshes[0], label or (field.name() if isinstance(field, fd.Function) else "")
    names = list("xyz"[: mesh.topological_dimension])
    if cut is not None and len(names) < 3:
        raise ValueError("cut applies to 3D meshes only")
    pieces = linear_pieces(mesh, fd.sqrt(fd.inner(field, field)) if field.ufl_shape else field)
    if len(names) == 3:
        axis = names.index(one_of("axis of the cut", cut[0], tuple(names))) if cut else 2
        pieces = cross_section(pieces, axis, _position(mesh.comm, pieces[:, :, axis], cut))
        del names[axis]
    gathered = mesh.comm.gather(pieces)
    unit, size = (f" [{length_unit[0]}]", length_unit[1]) if length_unit else ("", 1.0)
    axes = ax or _new_axes(shown=path is None)

    def draw() -> None:
        whole = np.concatenate(gathered)
        whole[:, :, :-1] /= size
        if not len(whole) or not np.isfinite(whole).all():
            raise ValueError(
                f"the field {label!r} is not finite everywhere" if len(whole) else "the cut misses the mesh"
            )
        (_draw_line if len(names) == 1 else _draw_plane)(axes, whole, _literal(label))
        axes.set(**{key: name + unit for key, name in zip(("xlabel", "ylabel"), names, strict=False)})
        _save(axes, path)

    on_root(mesh.comm, draw)
    return axes


def plot_history(
    table: pd.DataFrame,
    columns: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    path: str | os.PathLike | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> Axes:
    """Draw columns of a `Recorder` table or of a step log over its column ``t``. Call it on every rank.

    Args:
        table: The table.
        columns: The columns to draw. By default all.
        ax: Where to draw. By default a new figure.
        path: A file to save the figure to.
        comm: The ranks that call it.
    """
    others = [name for name in table.columns if name != "t"]
    names = others if columns is None else [columns] if isinstance(columns, str) else list(columns)
    for name in ("t", *names):
        one_of("column", name, tuple(table.columns))
    axes = ax or _new_axes(shown=path is None)
    lines = [axes.plot(table["t"], table[name], ".-")[0] for name in names]
    axes.legend(lines, map(_literal, names))
    axes.set_xlabel("t")
    on_root(comm, lambda: _save(axes, path))
    return axes


def _position(comm: MPI.Comm, heights: np.ndarray, cut: tuple[str, float] | None) -> float:
    low, high = (
        comm.allreduce(heights.min(initial=np.inf), MPI.MIN),
        comm.allreduce(heights.max(initial=-np.inf), MPI.MAX),
    )
    if cut is None:
        return (low + high) / 2
    position, margin = finite_number("the position of the cut", cut[1]), 1e-9 * (high - low)
    if not low - margin <= position <= high + margin:
        raise ValueError(
            f"the cut at {cut[0]} = {position:g} misses the mesh, which reaches from {low:g} to {high:g}"
        )
    return min(max(position, low + margin), high - margin)


def _draw_line(ax: Axes, segments: np.ndarray, label: str) -> None:
    ax.add_collection(LineCollection(list(segments)))
    ax.autoscale()
    ax.set_ylabel(label)


def _draw_plane(ax: Axes, triangles: np.ndarray, label: str) -> None:
    x, y, values = triangles.reshape(-1, 3).T
    # Filled contours, since smooth shading leaves specks on the slivers of a cut.
    filled = ax.tricontourf(Triangulation(x, y, np.arange(len(x)).reshape(-1, 3)), values, levels=60)
    ax.set_aspect("equal" if 0.1 < np.ptp(x) / np.ptp(y) < 10 else "auto")
    ax.figure.colorbar(filled, ax=ax, label=label, ticks=MaxNLocator(6), shrink=0.85)


def _new_axes(shown: bool) -> Axes:
    """pyplot keeps its figures for ever, so it gets only those that are meant for the screen."""
    return (pyplot.figure if shown else Figure)(layout="constrained").subplots()


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _save(ax: Axes, path: str | os.PathLike | None) -> None:
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        ax.get_figure(root=True).savefig(path, dpi=120)  # type: ignore[union-attr]
