"""A picture of a field."""

import os
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from matplotlib.axes import Axes
from mpi4py import MPI
from ufl.classes import Expr

from biotfd.adjoint.annotation import paused
from biotfd.errors import finite_number, one_of
from biotfd.output import drawing
from biotfd.output.figures import literal, new_figure, save
from biotfd.output.sections import cross_section, linear_pieces
from biotfd.parallel import on_root

Range = tuple[float, float]
# A cut along the surface moves this share of the extent inside, so that it still crosses cells.
_INSET = 1e-9


@paused()
def plot_field(
    field: Expr,
    *,
    cut: tuple[str, float] | None = None,
    zoom: Sequence[Range] | None = None,
    limits: tuple[float | None, float | None] = (None, None),
    log: bool = False,
    deformed: Expr | None = None,
    arrows: Expr | None = None,
    label: str | None = None,
    length_unit: tuple[str, float] | None = None,
    ax: Axes | None = None,
    path: str | os.PathLike | None = None,
) -> Axes:
    """Draw a Function or a UFL expression; of a vector or a tensor, its magnitude. Call it on every rank.

    Both axes have one scale. To stretch a thin body, call ``set_aspect`` on the result.

    Args:
        field: What to draw.
        cut: In 3D the plane to show, such as ``("z", 0.02)``. By default that at half the height.
        zoom: The range of each axis of the picture, in the mesh's unit: ``((0, 10), (-5, 0))``.
        limits: The ends of the colour scale. By default those of the values that are shown.
        log: Whether the scale is logarithmic. Values up to zero get its lowest colour.
        deformed: A displacement to move the body by, such as ``100 * problem.displacement``.
        arrows: A vector field to draw on top, such as ``problem.darcy_flux()``.
        label: The text beside the colour bar. By default the Function's name.
        length_unit: The name of the axes' unit and its size in the mesh's, such as ``("mm", 1e-3)``.
        ax: Where to draw. By default a new figure.
        path: A file to save the figure to.
    """
    meshes = ufl.domain.extract_domains(field) if isinstance(field, Expr) else []
    if len(meshes) != 1:
        raise TypeError(f"field must be a Function or a UFL expression on one mesh, not {field!r}")
    mesh = meshes[0]
    label = label or (field.name() if isinstance(field, fd.Function) else "")
    dim = mesh.topological_dimension
    if cut is not None and dim < 3:
        raise ValueError("cut applies to 3D meshes only")
    normal = "xyz".index(one_of("axis of the cut", cut[0], tuple("xyz"))) if cut else 2
    shown = [axis for axis in range(dim) if axis != normal]
    unit = literal(f" [{length_unit[0]}]") if length_unit else ""
    size = length_unit[1] if length_unit else 1.0
    window = None if zoom is None else _checked_window(zoom, len(shown)) / size
    moves = _components("deformed", deformed, dim, shown)
    vectors = _components("arrows", arrows, dim, shown)

    pieces = linear_pieces(mesh, fd.sqrt(fd.inner(field, field)) if field.ufl_shape else field, *moves, *vectors)
    if dim == 3:
        pieces = cross_section(pieces, normal, _position(mesh.comm, pieces[:, :, normal], cut))
    gathered = mesh.comm.gather(pieces)
    axes = ax or new_figure(shown=path is None).subplots()

    def draw() -> None:
        """Draw and save the gathered pieces, on rank 0."""
        if not len(whole := np.concatenate(gathered)):
            raise ValueError("the cut misses the mesh")
        if not np.isfinite(whole).all():
            raise ValueError(f"the field {label!r}, or what is drawn with it, is not finite everywhere")
        rest, values, moved, pointing = np.split(whole, np.cumsum([len(shown), 1, len(moves)]), axis=2)
        places = (rest + (moved if moves else 0)) / size
        values = values[..., 0]
        visible = drawing.visible(places, window)
        scale = drawing.Scale.of(values[visible].ravel(), limits, log)
        (drawing.line if dim == 1 else drawing.plane)(
            axes, places[visible], values[visible], scale, literal(label), window
        )
        if moves and dim > 1:
            drawing.outline(axes, rest / size, keep_view=window is not None)
        if vectors and dim > 1:
            drawing.arrows(axes, places[visible], pointing[visible])
        axes.set(**{key: "xyz"[axis] + unit for key, axis in zip(("xlabel", "ylabel"), shown, strict=False)})
        if ax is None and dim > 1:
            drawing.fit_figure(axes)
        save(axes, path)

    on_root(mesh.comm, draw)
    return axes


def _components(name: str, vector: Any, dim: int, shown: list[int]) -> list[Expr]:
    """A vector field's components along the axes that are shown; none if there is no field."""
    if vector is not None and getattr(vector, "ufl_shape", None) != (dim,):
        raise ValueError(f"{name} must be a vector field with {dim} components, not {vector!r}")
    return [] if vector is None else [vector[axis] for axis in shown]


def _checked_window(zoom: Any, count: int) -> np.ndarray:
    """The user's zoom as an array, with a row of limits for each of `count` axes."""
    window = np.array(zoom, dtype=float)
    if window.size != 2 * count or not (np.diff(window := window.reshape(count, 2)) > 0).all():
        raise ValueError(
            f"zoom must hold a rising range for each of {count} axes, as ((0, 1), (0, 2)), not {zoom!r}"
        )
    return window


def _position(comm: MPI.Comm, heights: np.ndarray, cut: tuple[str, float] | None) -> float:
    """The coordinate of the cutting plane, given those of the pieces' corners along its normal."""
    low = comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
    high = comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
    if cut is None:
        return (low + high) / 2
    position = finite_number("the position of the cut", cut[1])
    margin = _INSET * (high - low)
    if not low - margin <= position <= high + margin:
        raise ValueError(
            f"the cut at {cut[0]} = {position:g} misses the mesh, which reaches from {low:g} to {high:g}"
        )
    return min(max(position, low + margin), high - margin)
