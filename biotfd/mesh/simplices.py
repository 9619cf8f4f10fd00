"""Cutting cells into simplices that fit together: a quadrilateral is always cut through its lowest vertex."""

import numpy as np

from biotfd.errors import MeshError, at
from biotfd.mesh.shapes import SHAPES

# A piece with less than this share of its cell's volume is a sliver, which would spoil the conditioning.
_SLIVER = 1e-3


def _halves(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles with the orientation of the quadrilaterals, and the row of each. Other shapes pass."""
    rows = np.arange(len(polygons))
    if polygons.shape[1] < 4:
        return polygons, rows
    turned = np.take_along_axis(polygons, (polygons.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return np.vstack([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]), np.tile(rows, 2)


def _whole(simplices: np.ndarray) -> np.ndarray:
    """A mask of the rows that hold no vertex twice."""
    return (np.diff(np.sort(simplices, axis=1), axis=1) != 0).all(axis=1)


def has_collapsed(shape: str, corners: np.ndarray) -> bool:
    """Whether a quadrilateral or hexahedron stands for a smaller shape, by repeating a vertex."""
    return shape in ("quad", "hexahedron") and not _whole(corners).all()


def split_facets(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split facets as their cells are split. Returns the pieces, and the row that each comes from."""
    pieces, rows = _halves(facets)
    kept = _whole(pieces)
    return pieces[kept], rows[kept]


def _cones(shape: str, cells: np.ndarray, tips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simplices from each cell's tip to the sides that do not hold it, and the row of each one's cell."""
    sides = [_halves(cells[:, side]) for side in SHAPES[shape].sides]
    bases, rows = (np.concatenate(each) for each in zip(*sides, strict=True))
    cones = np.column_stack([tips[rows], bases])
    kept = _whole(cones)
    return cones[kept], rows[kept]


def split_cells(shape: str, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split cells into simplices. Returns these, the row that each comes from, and the points with any new ones."""
    if SHAPES[shape].corners == SHAPES[shape].dimension + 1:
        return cells, np.arange(len(cells)), points
    pieces, rows = _cones(shape, cells, cells.min(axis=1))
    # A distorted cell is not all in sight from its corner. It is cut from its centre.
    folded = np.union1d(_folded(pieces, rows, points, _SLIVER), np.setdiff1d(np.arange(len(cells)), rows))
    others, of_folded = _cones(shape, cells[folded], len(points) + np.arange(len(folded)))
    centres = points[cells[folded]].mean(axis=1)
    points = np.vstack([points, centres])
    if len(twisted := _folded(others, of_folded, points, 0)):
        raise degenerate(centres[twisted])
    kept = ~np.isin(rows, folded)
    return np.vstack([pieces[kept], others]), np.append(rows[kept], folded[of_folded]), points


def _folded(pieces: np.ndarray, rows: np.ndarray, points: np.ndarray, least_share: float) -> np.ndarray:
    """The rows of the cells that have a piece with at most `least_share` of their signed volume."""
    volumes = np.linalg.det(points[pieces[:, 1:]] - points[pieces[:, :1]])
    totals = np.bincount(rows, volumes)[rows]
    return np.unique(rows[volumes * totals <= least_share * totals**2])


def degenerate(centres: np.ndarray) -> MeshError:
    """The error for degenerate cells with these centres."""
    return MeshError(
        f"it has {len(centres)} degenerate cells (zero volume, or twisted), the first near {at(centres[0])}"
    )
