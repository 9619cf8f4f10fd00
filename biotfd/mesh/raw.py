"""What every file format is read into."""

from dataclasses import dataclass, field

import numpy as np

#: Dimension and vertex count of the shapes that biotfd uses. Vertices are in VTK's order.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
}
#: The sides of each cell, in the order in which Exodus numbers them.
SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "hexahedron": [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)],
}
SIDE_SHAPE = {"triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}
UNTAGGED = -1


@dataclass
class Elements:
    """Elements of one shape. An element with several tags appears once for each."""

    shape: str
    vertices: np.ndarray
    tags: np.ndarray | int = UNTAGGED


@dataclass
class RawMesh:
    points: np.ndarray
    elements: list[Elements]
    #: (dimension, name) → tag
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    #: Boundaries that the file gives by their vertices alone.
    node_sets: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return max((SHAPES[e.shape][0] for e in self.elements if e.shape in SHAPES and len(e.vertices)), default=0)
