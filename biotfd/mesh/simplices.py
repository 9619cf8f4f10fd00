"""Cutting cells into simplices that fit together: a quadrilateral is always cut through its lowest vertex."""

import numpy as np

from biotfd.errors import MeshError, at
from biotfd.mesh.shapes import SHAPES


def _halves(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles with the orientation of the quadrilaterals, and the row of each. Other shapes pass."""
    rows = np.arange(len(polygons))
    if polygons.shape[1] < 4:
        return polygons, rows
    turned = np.take_along_axis(polygons, (polygons.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return np.vstack([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]), np.tile(rows, 2)


def _whole(simplices: np.ndarray) -> np.ndarray:
    """Marks those that hold no vertex twice."""
    return (np.diff(np.sort(simplices, axis=1), axis=1) != 0).all(axis=1)


def has_collapsed(shape: str, corners: np.ndarray) -> bool:
    """Whether a quadrilateral or hexahedron stands for a smaller shape, by repeating a vertex."""
    return shape in ("quad", "hexahedron") and not _whole(corners).all()


def split_facets(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pieces, rows = _halves(facets)
    return pieces[kept := _whole(pieces)], rows[kept]


def _cones(shape: str, cells: np.ndarray, tips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sides = [_halves(cells[:, side]) for side in SHAPES[shape].sides]
    bases, rows = (np.concatenate(each) for each in zip(*sides, strict=True))
    cones = np.column_stack([tips[rows], bases])
    return cones[kept := _whole(cones)], rows[kept]


def split_cells(shape: str, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The simplices, the row of each, and the points with some new ones after them."""
    if SHAPES[shape].corners == SHAPES[shape].dimension + 1:
        return cells, np.arange(len(cells)), points
    pieces, rows = _cones(shape, cells, cells.min(axis=1))
    # A distorted cell is not all in sight from its corner. It is cut from its centre.
    folded = np.union1d(_folded(pieces, rows, points, 1e-3), np.setdiff1d(np.arange(len(cells)), rows))
    others, of_folded = _cones(shape, cells[folded], len(points) + np.arange(len(folded)))
    points = np.vstack([points, centres := points[cells[folded]].mean(axis=1)])
    if len(twisted := _folded(others, of_folded, points, 0)):
        raise degenerate(centres[twisted])
    kept = ~np.isin(rows, folded)
    return np.vstack([pieces[kept], others]), np.append(rows[kept], folded[of_folded]), points


def _folded(pieces: np.ndarray, rows: np.ndarray, points: np.ndarray, least_share: float) -> np.ndarray:
    volumes = np.linalg.det(points[pieces[:, 1:]] - points[pieces[:, :1]])
    totals = np.bincount(rows, volumes)[rows]
    return np.unique(rows[volumes * totals <= least_share * totals**2])


def degenerate(centres: np.ndarray) -> MeshError:
    return MeshError(
        f"it has {len(centres)} degenerate cells (zero volume, or twisted), the first near {at(centres[0])}"
    )
