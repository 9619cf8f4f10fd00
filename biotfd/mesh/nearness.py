"""Finding points that lie close together."""

import numpy as np
from scipy.spatial import KDTree


def _tree(points: np.ndarray) -> tuple[KDTree, np.ndarray]:
    # Compiled forms make the processor flush denormal numbers, and SciPy then splits at zero until it crashes.
    shift = np.ptp(points, axis=0).max() or 1.0
    origin = points.min(axis=0) - shift
    return KDTree(points - origin), origin


def nearest(points: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the distance to the nearest point, and its row."""
    tree, origin = _tree(np.asarray(points, dtype=float))
    return tree.query(places - origin)


def close_pairs(points: np.ndarray, distance: float) -> np.ndarray:
    return _tree(points)[0].query_pairs(distance, output_type="ndarray")
