"""Drawing linear pieces on matplotlib's Axes. Arrays are indexed by piece, corner, and then any components."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.tri import Triangulation

# So many colours look continuous.
_LEVELS = 64
# A log scale spans at most this by default, since smaller values are round-off.
_DECADES = 12
# A field that varies by less than this share is constant, and gets a scale this share wider on either side.
_CONSTANT = 1e-12
_WIDENING = 0.1
# A tick on an end of the scale is kept despite this relative round-off.
_TICK_SLACK = 1e-9
# The extreme values are drawn this share of a level inside the outer levels.
_INSET = 1e-6
# So many arrows fit along the longer side, and each fills at most this share of its box.
_ARROWS_ACROSS = 18
_ARROW_LENGTH = 0.9
# A well or a corner would dwarf the other arrows, so lengths are capped at this percentile.
_ARROW_PERCENTILE = 90
# Corners are matched on a grid this much finer than the body. Its offset keeps round numbers off the ties.
_GRID = 1e7
_GRID_OFFSET = 0.123
# The largest width and height of a picture, in inches.
_PICTURE = (5.5, 4.2)
# Beyond these ratios of height to width, the x axis has room for two labels, and for none.
_NARROW = 4
_SLENDER = 12
# Beyond this aspect, the colour bar goes below the picture.
_WIDE = 2.5


@dataclass(frozen=True)
class Scale:
    """The range of a colour bar, or of a line plot's vertical axis."""

    low: float
    high: float
    log: bool
    #: Which of its ends cut values off, in matplotlib's word.
    extend: str

    @classmethod
    def of(cls, values: np.ndarray, limits: tuple[float | None, float | None], log: bool) -> "Scale":
        """The scale between the user's limits. One that is None is taken from the values."""
        usable = values[values > 0] if log else values
        if not len(usable):
            raise ValueError("a log scale needs a positive value")
        high = usable.max() if limits[1] is None else limits[1]
        low = max(usable.min(), 10.0**-_DECADES * high if log else -np.inf) if limits[0] is None else limits[0]
        if limits == (None, None) and high - low <= _CONSTANT * abs(high):
            margin = _WIDENING * abs(high) or 1
            low = low - margin
            high = high + margin
        if not (0 if log else -np.inf) < low < high < np.inf:
            raise ValueError(f"limits must rise, and on a log scale be positive, but are {low:g} and {high:g}")
        if values.min() < low:
            extend = "both" if values.max() > high else "min"
        else:
            extend = "max" if values.max() > high else "neither"
        return cls(low, high, log, extend)

    def ticks(self) -> np.ndarray:
        """Round values within the scale, for its labels."""
        decades = math.log10(self.high / self.low) if self.log else 0
        locator = LogLocator(subs=(1, 2, 5) if decades < 2 else (1,)) if decades > 0.5 else MaxNLocator(6)
        ticks = np.array(locator.tick_values(self.low, self.high))
        slack = _TICK_SLACK * (self.low if self.log else self.high - self.low)
        high = self.high * (1 + _TICK_SLACK) if self.log else self.high
        return ticks[(ticks >= self.low - slack) & (ticks <= high + slack)]


def visible(places: np.ndarray, window: np.ndarray | None) -> np.ndarray:
    """A mask of the pieces that reach into the window, which has a row of limits for each axis."""
    if window is None:
        return np.ones(len(places), dtype=bool)
    if not (marks := ((places.max(axis=1) > window[:, 0]) & (places.min(axis=1) < window[:, 1])).all(axis=1)).any():
        raise ValueError("zoom misses the mesh")
    return marks


def line(
    ax: Axes, places: np.ndarray, values: np.ndarray, scale: Scale, label: str, window: np.ndarray | None
) -> None:
    """Draw a field in 1D as a graph."""
    ax.add_collection(LineCollection(list(np.dstack([places, values]))))
    ax.set(yscale="log" if scale.log else "linear", ylabel=label)
    ax.autoscale()
    if scale.extend != "neither":
        ax.set_ylim(scale.low, scale.high)
    if window is not None:
        ax.set_xlim(*window[0])


def plane(
    ax: Axes, places: np.ndarray, values: np.ndarray, scale: Scale, label: str, window: np.ndarray | None
) -> None:
    """Draw a field on triangles in colours, with a colour bar."""
    x, y = places.reshape(-1, 2).T
    levels = (np.geomspace if scale.log else np.linspace)(scale.low, scale.high, _LEVELS + 1)
    # A contour leaves out a plateau that lies on a level. So all is kept just inside the outer ones.
    inside = np.clip(values.ravel(), *np.interp([_INSET, _LEVELS - _INSET], range(len(levels)), levels))
    norm = (LogNorm if scale.log else Normalize)(scale.low, scale.high)
    # Filled contours, since smooth shading leaves specks on the slivers of a cut.
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    filled = ax.tricontourf(triangles, inside, levels=levels, norm=norm, extend=scale.extend, antialiased=False)
    filled.set_rasterized(True)
    view = np.array([[x.min(), x.max()], [y.min(), y.max()]]) if window is None else window
    ax.set(xlim=view[0], ylim=view[1], aspect="equal")
    width, height = np.ptp(view, axis=1)
    place = {"location": "bottom", "aspect": 40} if width > _WIDE * height else {"shrink": 0.85}
    ax.figure.colorbar(filled, ax=ax, label=label, ticks=scale.ticks(), **place).minorticks_off()
    if height > _NARROW * width:
        ax.set_xticks([] if height > _SLENDER * width else view[0])


def fit_figure(ax: Axes) -> None:
    """Resize a figure to the shape of its one picture, with room for the labels and the colour bar."""
    sides = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    width, height = sides * min(_PICTURE / sides)
    figure: Any = ax.figure
    figure.set_size_inches((width + 0.9, height + 1.6) if width > _WIDE * height else (width + 2, height + 0.7))


def outline(ax: Axes, places: np.ndarray, keep_view: bool) -> None:
    """Draw the outline of the undeformed body: the edges that only one piece has."""
    low = places.min(axis=(0, 1))
    extent = np.ptp(places, axis=(0, 1)).max()
    numbers = np.unique(
        np.round((places - low).reshape(-1, 2) / extent * _GRID + _GRID_OFFSET), axis=0, return_inverse=True
    )[1]
    ends = [[0, 1], [1, 2], [2, 0]]
    corners = numbers.reshape(-1, 3)
    whole = (np.diff(np.sort(corners), axis=1) > 0).all(axis=1)
    edges = np.sort(corners[whole][:, ends].reshape(-1, 2))
    _, first, counts = np.unique(edges, axis=0, return_index=True, return_counts=True)
    segments = places[whole][:, ends].reshape(-1, 2, 2)[first[counts == 1]]
    ax.add_collection(LineCollection(list(segments), colors="0.4", linewidths=0.7), autolim=False)
    if not keep_view:
        both = np.vstack([segments.reshape(-1, 2), np.transpose([ax.get_xlim(), ax.get_ylim()])])
        view = np.column_stack([both.min(axis=0), both.max(axis=0)]) + [-0.02 * extent, 0.02 * extent]
        ax.set(xlim=view[0], ylim=view[1])


def arrows(ax: Axes, places: np.ndarray, vectors: np.ndarray) -> None:
    """Draw a vector field, with one arrow for each box of a grid: the mean over the pieces in it."""
    view = np.array([ax.get_xlim(), ax.get_ylim()])
    centres = places.mean(axis=1)
    side = np.ptp(view, axis=1).max() / _ARROWS_ACROSS
    areas = abs(np.linalg.det(places[:, 1:] - places[:, :1])) + 1e-12 * side**2
    boxes = np.unique(np.floor((centres - view[:, 0]) / side), axis=0, return_inverse=True)[1].ravel()
    x, y, u, v = (
        np.bincount(boxes, areas * each) / np.bincount(boxes, areas)
        for each in (*centres.T, *vectors.mean(axis=1).T)
    )
    if lengths := np.hypot(u, v)[np.hypot(u, v) > 0].tolist():
        longest = np.percentile(lengths, _ARROW_PERCENTILE)
        share = _ARROW_LENGTH * side / np.maximum(np.hypot(u, v), longest)
        style = {"pivot": "middle", "color": "white", "edgecolor": "0.15", "linewidth": 0.4, "width": side / 11}
        ax.quiver(
            x, y, share * u, share * v, angles="xy", scale_units="xy", units="xy", scale=1, minlength=0, **style
        )
