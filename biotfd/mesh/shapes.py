"""The shapes of elements, in VTK's order of nodes."""

from dataclasses import dataclass

import numpy as np

from biotfd.errors import MeshError

Pattern = list[tuple[int, ...]]


@dataclass(frozen=True)
class Shape:
    """The topology of a reference element."""

    dimension: int
    corners: int
    #: The corners of each side, ordered for an outward normal. The sides are in Exodus's order.
    sides: Pattern
    #: The ends of each edge. The edges are in the order of their second-order nodes.
    edges: Pattern
    #: The numbers of nodes that it may have at second order.
    quadratic: tuple[int, ...] = ()


def _pattern(text: str) -> Pattern:
    """Parse "01 12" as [(0, 1), (1, 2)]."""
    return [tuple(map(int, word)) for word in text.split()]


SHAPES = {
    name: Shape(dimension, corners, _pattern(sides), _pattern(edges), quadratic)
    for name, (dimension, corners, sides, edges, quadratic) in {
        "vertex": (0, 1, "", "", ()),
        "line": (1, 2, "0 1", "01", (3,)),
        "triangle": (2, 3, "01 12 20", "01 12 20", (6, 7)),
        "quad": (2, 4, "01 12 23 30", "01 12 23 30", (8, 9)),
        "tetra": (3, 4, "013 123 032 021", "01 12 20 03 13 23", (10,)),
        "pyramid": (3, 5, "014 124 234 304 0321", "01 12 23 30 04 14 24 34", (13, 14)),
        "wedge": (3, 6, "0143 1254 0352 021 345", "01 12 20 34 45 53 03 14 25", (15, 18)),
        "hexahedron": (3, 8, "0154 1265 2376 0473 0321 4567", "01 12 23 30 45 56 67 74 04 15 26 37", (20, 27)),
    }.items()
}
FACETS = {2: "line", 3: "triangle", 4: "quad"}
SIMPLICES = {2: "triangle", 3: "tetra"}


def checked_shape(name: str, nodes: int) -> str:
    """The key in SHAPES of a supported element. `name` may end in its number of nodes, as in meshio."""
    shape = name.rstrip("0123456789")
    if shape not in SHAPES or nodes not in (SHAPES[shape].corners, *SHAPES[shape].quadratic):
        raise MeshError(
            f"it has cells of type {name}, with {nodes} nodes. Known are triangles, quadrilaterals, tetrahedra, "
            "pyramids, wedges and hexahedra, of first or second order"
        )
    return shape


def in_vtk_order(shape: str, nodes: np.ndarray, edge_orders: dict[str, str]) -> np.ndarray:
    """Reorder the nodes on the edges of second-order elements from a format's order to VTK's.

    `edge_orders` lists the edges as that format does. Nodes on faces and inside may stay in any order.
    """
    own = SHAPES[shape]
    if shape not in edge_orders or nodes.shape[1] == own.corners:
        return nodes
    theirs = list(map(set, _pattern(edge_orders[shape])))
    on_edges = [own.corners + theirs.index(set(edge)) for edge in own.edges]
    return nodes[:, [*range(own.corners), *on_edges, *range(own.corners + len(on_edges), nodes.shape[1])]]


def sides_of(shape: str, nodes: np.ndarray, sides: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The shapes and vertices of one side of each cell, given by its number. A wedge has sides of two shapes."""
    patterns = SHAPES[shape].sides
    return [(FACETS[len(patterns[side])], nodes[sides == side][:, patterns[side]]) for side in np.unique(sides)]
