"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ \u00a0\u2009\u202f'’]\d{3})+([.,]\d*)?")
_NUMBER = re.compile(
    r"[-+]?(\d+[.,]?\d*|[.,]\d+|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+(,\d*)?)([eEdD][-+]?\d+)?", re.ASCII
)
# One mark before three digits may group thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# What stands in place of a number: the usual words, and the errors of spreadsheets.
_MISSING = re.compile(r"|-+|na|n/a|nan|null|none|[-+]?inf|#n/?[av]|#[\w/]+[!?]|#{3,}|err:\d+", re.I)
# No number or date is longer. Patterns are not tried on other cells.
LONGEST_CELL = 80


class CellError(ValueError):
    """A cell of a table that cannot be read. `index` is its row among the data."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _plain(cell: str) -> str:
    """The cell without blanks or apostrophes between thousands, and with an ASCII minus."""
    cell = cell.replace("\u2212", "-")
    return re.sub(r"[^-+.,\d]", "", cell) if _GROUPED.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    return len(cell) <= LONGEST_CELL and bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_plain(cell)))


def is_missing(cell: str) -> bool:
    return len(cell) <= LONGEST_CELL and bool(_MISSING.fullmatch(cell))


def _proven_mark(cells: Iterable[str]) -> tuple[str | None, set[str]]:
    """The decimal mark that the first telling number shows; and the marks before it, which may mean either."""
    unclear: set[str] = set()
    for cell in cells:
        if ("." in cell or "," in cell) and is_number(cell):
            marks = re.findall(r"[.,]", cell)
            if not _EITHER.fullmatch(_plain(cell)):
                return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], ""), unclear
            unclear.add(marks[0])
    return None, unclear


def decimal_mark(own: Sequence[str], others: Iterable[Sequence[str]], separator: str | None) -> str | None:
    """The decimal mark of a column, or None if its 1,234 could mean either.

    Another column may hold a version or a code. So it decides only with the separator or with the mark at hand.
    """
    proven, unclear = _proven_mark(own)
    if proven or not unclear:
        return proven or "."
    shown = {mark for column in others if (mark := _proven_mark(column)[0])}
    usual = {";": ",", ",": "."}.get(separator or "")
    if len(unclear) == 1 and (shown == unclear or not shown and unclear == {usual or "."}):
        return unclear.pop()
    return usual if shown == {usual} else None


def numbers(cells: Sequence[str], decimal: str | None) -> np.ndarray:
    """Parse cells as numbers. A missing one gives NaN."""
    if decimal == "." and "_" not in "".join(cells):  # Python would skip that
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    return np.array([_number(index, cell, decimal) for index, cell in enumerate(cells)])


def _number(index: int, cell: str, decimal: str | None) -> float:
    """Parse one cell, which may group thousands, have a Fortran exponent, or mark a missing value."""
    if is_missing(cell):
        return np.nan
    if not is_number(cell):
        raise CellError(index, f"has {cell[:LONGEST_CELL]!r}, which is not a number")
    text = _plain(cell).lower().replace("d", "e")
    if decimal is None and _EITHER.fullmatch(text):
        raise CellError(
            index, f"has {cell!r}, whose mark may be decimal or group thousands; pass decimal='.' or ','"
        )
    mark, grouping = (",", ".") if decimal == "," else (".", ",")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+([{mark}]\d*)?", text):
        text = text.replace(grouping, "")
    if grouping in text or text.count(mark) > 1:
        raise CellError(index, f"has {cell!r}, which is not a number with the decimal mark {mark!r}")
    return float(text.replace(mark, "."))
