"""What every file format is read into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from biotfd.mesh.shapes import SHAPES

UNTAGGED = -1
#: Arrays by name. Each is read only if it is asked for.
Arrays = dict[str, Callable[[], np.ndarray]]


@dataclass
class Elements:
    """Elements of one shape, with their nodes in VTK's order. One with several tags appears once for each."""

    shape: str
    nodes: np.ndarray
    tags: np.ndarray | int = UNTAGGED

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape].dimension

    @property
    def is_tagged(self) -> bool:
        return bool(np.any(np.asarray(self.tags) != UNTAGGED))

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : SHAPES[self.shape].corners]


@dataclass
class Table:
    """Data by element, which may hold tags. Each group of elements comes with its rows."""

    groups: Sequence[tuple[Elements, np.ndarray]]
    arrays: Arrays
    #: Whether its one array is tags, whatever its name; or none is; or else None.
    of_tags: bool | None = None

    @classmethod
    def in_order(cls, elements: Sequence[Elements], arrays: Arrays, of_tags: bool | None = None) -> "Table":
        ends = np.cumsum([len(each.nodes) for each in elements])
        rows = [np.arange(end - len(each.nodes), end) for each, end in zip(elements, ends, strict=True)]
        return cls(list(zip(elements, rows, strict=True)), arrays, of_tags)

    @property
    def count(self) -> int:
        return sum(len(rows) for _, rows in self.groups)

    @property
    def dimension(self) -> int:
        return max((elements.dimension for elements, _ in self.groups), default=0)


@dataclass
class RawMesh:
    points: np.ndarray
    elements: list[Elements]
    #: (dimension, name) → tag
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    #: What the file gives by its nodes alone. Their names stand among those of the facets.
    node_sets: dict[int, np.ndarray] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    point_data: Arrays = field(default_factory=dict)
    #: What the user should hear of.
    notes: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((each.dimension for each in self.elements if len(each.nodes)), default=0)

    def of_dimension(self, dimension: int) -> list[Elements]:
        return [each for each in self.elements if each.dimension == dimension and len(each.nodes)]
