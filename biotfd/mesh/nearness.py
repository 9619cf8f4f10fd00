"""Finding points that lie close together."""

import numpy as np
from scipy.spatial import KDTree

#: Two coordinates are the same, up to a mesher's round-off, within this share of the mesh's extent.
SAME_POINT = 1e-10


def _tree(points: np.ndarray) -> tuple[KDTree, np.ndarray]:
    """A k-d tree of the points, shifted away from zero, and the origin that they are measured from."""
    # Compiled forms make the processor flush denormal numbers, and SciPy then splits at zero until it crashes.
    shift = np.ptp(points, axis=0).max() or 1.0
    origin = points.min(axis=0) - shift
    return KDTree(points - origin), origin


def nearest(points: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the distance to the nearest point, and its row."""
    tree, origin = _tree(np.asarray(points, dtype=float))
    return tree.query(places - origin)


def close_pairs(points: np.ndarray, distance: float) -> np.ndarray:
    """The pairs of rows whose points lie within this distance of each other."""
    return _tree(points)[0].query_pairs(distance, output_type="ndarray")
