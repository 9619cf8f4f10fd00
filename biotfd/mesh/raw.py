"""What every file format is read into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from biotfd.mesh.shapes import SHAPES

UNTAGGED = -1
#: Tags must fit a 32-bit integer. Writers mark "no tag" with -1, which unsigned types turn into these two.
TAG_LIMIT = 2**31
UNTAGGED_UINT32 = 2**32 - 1
UNTAGGED_UINT64 = 2.0**63  # or more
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
class ElementData:
    """Named arrays with a row for each element, of which one may hold tags."""

    #: Each group of elements, with its rows in the arrays.
    groups: Sequence[tuple[Elements, np.ndarray]]
    arrays: Arrays
    #: True if its one array is known to hold tags, False if none does, and None if names and values must tell.
    of_tags: bool | None = None

    @classmethod
    def in_order(cls, elements: Sequence[Elements], arrays: Arrays, of_tags: bool | None = None) -> "ElementData":
        """The data of groups whose rows follow one another in the arrays."""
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
    """A mesh as its file gives it, before any check or repair."""

    points: np.ndarray
    elements: list[Elements]
    #: (dimension, name) → tag
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    #: tag → nodes, for sets that the file gives by nodes alone. Their names have the facets' dimension.
    node_sets: dict[int, np.ndarray] = field(default_factory=dict)
    tables: list[ElementData] = field(default_factory=list)
    point_data: Arrays = field(default_factory=dict)
    #: By array, what the file calls its components.
    components: dict[str, list[str]] = field(default_factory=dict)
    #: Warnings for the user.
    notes: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((each.dimension for each in self.elements if len(each.nodes)), default=0)

    def of_dimension(self, dimension: int) -> list[Elements]:
        return [each for each in self.elements if each.dimension == dimension and len(each.nodes)]
