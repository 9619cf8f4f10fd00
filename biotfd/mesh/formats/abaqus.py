"""Abaqus input decks with one part. Sets and surfaces have no numbers there, so they are counted from 1."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from biotfd.errors import MeshError
from biotfd.input_limits import check_expansion, check_limit
from biotfd.mesh.formats import files
from biotfd.mesh.raw import Elements, RawMesh
from biotfd.mesh.shapes import checked_shape, sides_of

_TYPE = re.compile(r"(D?C3D|CPE|CPS|D?CAX|DC2D|M3D|SFM3D|R3D|STRI|DS|S|T[23]D|R2D)(\d+)")
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
_FLAT = {2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# What a member of a set takes in memory, and what an include costs at least.
_MEMBER_BYTES = 8
_INCLUDE_BYTES = 10_000
# Numbers may have gaps, but a generated set with so many times the file's nodes and elements is damaged.
_SPARSEST = 100
# Abaqus's faces S1, S2, ... as positions in a shape's sides.
_FACES: dict[str, tuple[int, ...]] = {
    "triangle": (0, 1, 2),
    "quad": (0, 1, 2, 3),
    "tetra": (3, 0, 1, 2),
    "pyramid": (4, 0, 1, 2, 3),
    "wedge": (3, 4, 0, 1, 2),
    "hexahedron": (4, 5, 0, 1, 2, 3),
}


@dataclass
class _Card:
    """A keyword line with its options, and the data lines below it."""

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word.strip(' \t"') for line in self.lines for word in line.split(",") if word.strip()]


class _Source:
    """Keeps count of the bytes in a deck's files, and of those that its includes and sets unfold to."""

    def __init__(self) -> None:
        self._held: dict[Path, int] = {}
        self._unfolded = 0

    def text(self, path: Path) -> str:
        data = files.content(path)
        self._held[path.resolve()] = len(data)
        self.unfold(len(data) + _INCLUDE_BYTES)
        return files.text(data)

    def unfold(self, size: int) -> None:
        self._unfolded += size
        check_expansion(self._unfolded, sum(self._held.values()), "the deck, with its includes and sets,")


def read(path: Path) -> RawMesh:
    """Read a deck's nodes and elements, with its sets and surfaces as tags."""
    source = _Source()
    cards = list(_cards(path, source, ()))
    shift = _placement(cards)
    nodes = []
    blocks = []
    sets: dict[str, dict[str, list[int]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    spelling: dict[str, str] = {}  # Abaqus ignores the case of names

    def key(name: str) -> str:
        return spelling.setdefault(name.upper(), name)

    def members(kind: str, word: str) -> list[int]:
        for name in (word, word.rpartition(".")[2]):  # with and without the instance in front
            if name.isdigit() or key(name) in sets[kind]:
                if name.isdigit():
                    return [int(name)]
                source.unfold(_MEMBER_BYTES * len(sets[kind][key(name)]))
                return list(sets[kind][key(name)])
        raise MeshError(f"it refers to the set {word}, which it does not define")

    surfaces: dict[str, list[tuple[list[int], str]]] = defaultdict(list)
    for card in cards:
        if card.keyword == "NODE":
            table = _nodes(card)
            nodes.append(table)
        elif card.keyword == "ELEMENT":
            shape, table = _elements(card)
            blocks.append((shape, table))
        elif card.keyword in sets:
            listed = (
                _generated(card, sum(len(t) for t in nodes) + sum(len(t) for _, t in blocks))
                if "GENERATE" in card.options
                else None
            )
            source.unfold(_MEMBER_BYTES * len(listed or ()))
            listed = listed or [number for word in card.words for number in members(card.keyword, word)]
            sets[card.keyword][key(card.options[card.keyword])] += listed
        elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for owner, _, face in (line.partition(",") for line in card.lines):
                surfaces[key(card.options["NAME"])].append(
                    (members("ELSET", owner.strip(' "')), face.strip(" ,").upper())
                )
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, "")
        if kind in card.options and card.options[kind].upper() not in ("NALL", "ALL"):
            sets[kind][key(card.options[kind])] += table[:, 0].astype(int).tolist()
    if not nodes or not blocks:
        raise MeshError("it is not an Abaqus mesh, or is truncated: it has no *Node or no *Element")

    table = np.vstack(nodes)
    ids = table[:, 0].astype(np.int64)
    mesh = RawMesh(table[:, 1:] + shift, [Elements(shape, files.indices_of(ids, t[:, 1:])) for shape, t in blocks])
    _tag(mesh, [t[:, 0] for _, t in blocks], sets["ELSET"], surfaces)
    for name, listed in sets["NSET"].items():
        if (mesh.dimension - 1, name) not in mesh.names:
            mesh.node_sets[_new_tag(mesh, mesh.dimension - 1, name)] = np.flatnonzero(np.isin(ids, listed))
    return mesh


def _new_tag(mesh: RawMesh, dim: int, name: str) -> int:
    """The tag of a name. A new name gets the next number of its dimension."""
    return mesh.names.setdefault((dim, name), 1 + sum(other == dim for other, _ in mesh.names))


def _tag(mesh: RawMesh, ids: list[np.ndarray], element_sets: dict[str, list[int]], surfaces: dict) -> None:
    """Add the element sets and surfaces to the mesh, as tagged elements. `ids` number each block's elements."""
    blocks = list(zip(mesh.elements, ids, strict=True))
    all_ids = np.concatenate(ids)
    dimension = mesh.dimension
    for name, listed in element_sets.items():
        files.indices_of(all_ids, np.array(listed), "element")
        for block, own in blocks if not name.startswith("_") else ():  # "_" marks the helper sets of surfaces
            if (chosen := np.isin(own, listed)).any():
                mesh.elements.append(
                    Elements(block.shape, block.nodes[chosen], _new_tag(mesh, block.dimension, name))
                )
    for name, faces in surfaces.items():
        for listed, face in faces:
            for block, own in blocks:
                if not len(vertices := block.nodes[np.isin(own, listed)]):
                    continue
                shape = block.shape
                if block.dimension == dimension:
                    if not re.fullmatch(f"[SE][1-{len(_FACES[shape])}]", face):
                        raise MeshError(f"the surface {name} needs faces S1, S2, ... of its cells, not {face!r}")
                    side = np.full(len(vertices), _FACES[shape][int(face[1]) - 1])
                    ((shape, vertices),) = sides_of(shape, vertices, side)
                mesh.elements.append(Elements(shape, vertices, _new_tag(mesh, dimension - 1, name)))


def _cards(path: Path, source: _Source, parents: tuple[Path, ...]) -> Iterator[_Card]:
    """The cards of a deck and of the files that it includes. The first holds any lines before a keyword."""
    cards = [_Card("", {})]
    if path.resolve() in parents:
        raise MeshError("its *Include files include one another")
    check_limit("nesting", len(parents), "the depth of its includes")
    text = re.sub(r"^([ \t]*\*[^*\n].*,)[ \t]*\r?\n(?=\s*[A-Za-z]+\s*=)", r"\1", source.text(path), flags=re.M)
    for line in map(str.strip, text.splitlines()):
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*"):
            cards[-1].lines.append(line)
            continue
        keyword, *options = line[1:].split(",")
        pairs = (option.partition("=") for option in options)
        card = _Card(keyword.strip().upper(), {name.strip().upper(): value.strip(' "') for name, _, value in pairs})
        if card.keyword != "INCLUDE":
            cards.append(card)
        else:
            continued, *included = _cards(path.parent / card.options["INPUT"], source, (*parents, path.resolve()))
            cards[-1].lines += continued.lines
            cards += included
    return iter(cards)


def _placement(cards: list[_Card]) -> np.ndarray:
    """The translation of the part's one instance.

    It also refuses what is not supported, and removes the assembly's own nodes from `cards`.
    """
    keywords = [card.keyword for card in cards]
    for block in ("PART", "ASSEMBLY", "INSTANCE"):
        if keywords.count(block) != keywords.count(f"END {block}"):
            raise MeshError(f"it is truncated: *{block.title()} has no *End {block.title()}")
        if keywords.count(block) > 1:
            raise MeshError(f"it has more than one *{block.title()}; merge them, or write the deck without parts")
    if generators := {"NGEN", "NFILL", "NCOPY", "ELGEN", "ELCOPY", "NMAP"} & set(keywords):
        raise MeshError(f"*{generators.pop()} is not supported; export the deck with all nodes and elements listed")
    if any(card.keyword == "SYSTEM" and card.lines for card in cards):
        raise MeshError("a local *System of coordinates is not supported")
    placement = [float(word) for card in cards if card.keyword == "INSTANCE" for word in card.words]
    if len(placement) > 3 and placement[-1] != 0:
        raise MeshError("its *Instance is rotated; write the deck without parts")
    if "ASSEMBLY" in keywords and "END INSTANCE" in keywords:  # nodes of the assembly itself are reference points
        start = keywords.index("END INSTANCE")
        cards[start:] = [card for card in cards[start:] if card.keyword != "NODE"]
    return np.array((placement + [0.0] * 3)[:3])


def _nodes(card: _Card) -> np.ndarray:
    """The rows of a *Node card: the number and three coordinates."""
    rows = [line.rstrip(", ").upper().replace("D", "E").split(",") for line in card.lines]
    if any(len(row) < 3 for row in rows):
        raise MeshError("a line of *Node is incomplete; the file may be truncated")
    return files.numbers(" ".join(word.strip() or "0" for row in rows for word in (row + ["0"])[:4])).reshape(-1, 4)


def _elements(card: _Card) -> tuple[str, np.ndarray]:
    """The shape of an *Element card, and its rows: the number and the nodes."""
    kind = card.options.get("TYPE", "").upper()
    match = _TYPE.match("T2D2" if re.match("B[23]1", kind) else kind)
    if match is None:
        raise MeshError(f"the Abaqus element type {kind!r} is not supported")
    size = int(match[2])
    shapes = _SOLIDS if match[1].endswith("C3D") else {2: "line", 3: "line"} if match[1][0] == "T" else _FLAT
    table = files.numbers(" ".join(card.words)).astype(np.int64)
    if len(table) % (1 + size):
        raise MeshError(f"a line of *Element does not hold the {size} nodes of a {kind}; the file may be truncated")
    shape = checked_shape(shapes.get(size, kind), size)
    table = table.reshape(-1, 1 + size)
    return shape, table[:, [0, 1, -1]] if shape == "line" else table


def _generated(card: _Card, limit: int) -> list[int]:
    """The members of a set that is given by ranges. `limit` is the count of nodes and elements so far."""
    ranges = [[int(word) for word in line.split(",") if word.strip()] for line in card.lines]
    spans = [range(first, last + 1, *step) for first, last, *step in ranges]
    if sum(map(len, spans)) > _SPARSEST * limit:
        raise MeshError(f"the set {card.options[card.keyword]} claims more members than the file holds")
    return [number for span in spans for number in span]
