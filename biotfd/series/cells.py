"""Numbers and dates as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3})")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?")
# One mark before three digits may group thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"\d+:\d\d(:\d\d([.,]\d+)?)?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)(.*)")
_DATE = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d|\d{4}-\d\d$|\d{8}T\d|(\d{1,2}[-. ]+)?[A-Za-z]{3,9}[-., ]+\d[\d, ]*\d")

# As in POSIX's strptime, two-digit years run from 1969 to 2068.
_LAST_SHORT_YEAR = 68


class CellError(ValueError):
    """A cell of a CSV file that cannot be read. `index` is its row among the data."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _plain(cell: str) -> str:
    """The cell without blanks or apostrophes between thousands, and with an ASCII minus."""
    return _GROUPING.sub("", cell).replace("\u2212", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell))) and not _DAY_AND_MONTH.match(cell) and not _DATE.match(cell)


def is_time(cell: str) -> bool:
    """Whether a cell could be a time: a number, a clock reading or a date."""
    return is_number(cell) or bool(_CLOCK.fullmatch(cell) or _DAY_AND_MONTH.match(cell) or _DATE.match(cell))


def decimal_mark(cells: Sequence[str], separator: str | None) -> str | None:
    """The decimal mark that the numbers prove, or else that the separator suggests.

    It is None if 1,234 could mean either.
    """
    unclear = set()
    for cell in map(_plain, cells):
        if (marks := re.findall(r"[.,]", cell)) and is_number(cell):
            if not _EITHER.fullmatch(cell):
                return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")
            unclear.add(marks[0])
    if not unclear or unclear == {"."} and separator != ";":
        return "."
    return "," if unclear == {","} and separator == ";" else None


def numbers(cells: Sequence[str], decimal: str | None) -> np.ndarray:
    """Parse cells as numbers. An empty cell gives NaN."""
    try:
        if decimal == ".":
            return np.array(cells, dtype=float)
    except ValueError:
        pass
    return np.array([_number(index, cell, decimal) for index, cell in enumerate(cells)])


def _number(index: int, cell: str, decimal: str | None) -> float:
    """Parse one cell, which may group thousands, have a Fortran exponent, or mark a missing value."""
    text = _plain(cell).lower().replace("d", "e")
    if text in ("", "-", "na", "n/a", "#n/a", "nan", "null", "none"):
        return np.nan
    if decimal is None and _EITHER.fullmatch(text):
        raise CellError(
            index, f"has {cell!r}, whose mark may be decimal or group thousands; pass decimal='.' or ','"
        )
    mark, grouping = (",", ".") if decimal == "," else (".", ",")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+([{mark}]\d*)?", text):
        text = text.replace(grouping, "")
    try:
        if grouping in text:
            raise ValueError
        return float(text.replace(mark, "."))
    except ValueError:
        raise CellError(index, f"has {cell!r}, which is not a number with the decimal mark {mark!r}") from None


def seconds(cells: Sequence[str], start: Any, dayfirst: bool | None) -> np.ndarray:
    """Parse cells as seconds: since midnight for clock readings, and since `start` for dates."""
    if _CLOCK.fullmatch(cells[0]):
        readings = pd.Series([cell.replace(",", ".") + (":00" if cell.count(":") == 1 else "") for cell in cells])
        return _complete(pd.to_timedelta(readings, errors="coerce"), cells).dt.total_seconds().to_numpy()
    written = pd.Series(_year_first(cells, dayfirst))
    dates = pd.to_datetime(written, format="ISO8601", errors="coerce", utc=True)
    other = dates.isna() & written.map(lambda cell: bool(_DATE.match(cell)))
    if other.any():
        dates = dates.astype("datetime64[us, UTC]")
        dates[other] = pd.to_datetime(written[other], format="mixed", errors="coerce", utc=True)
    zero = _complete(dates, cells)[0] if start is None else pd.to_datetime(start, utc=True)
    return (dates - zero).dt.total_seconds().to_numpy()


def _complete(parsed: pd.Series, cells: Sequence[str]) -> pd.Series:
    """Return the parsed times, or raise for the first cell that could not be parsed."""
    if parsed.isna().any():
        index = int(parsed.isna().argmax())
        raise CellError(index, f"has {cells[index]!r} where a date or a time should be")
    return parsed


def _year_first(cells: Sequence[str], dayfirst: bool | None) -> list[str]:
    """Rewrite dates such as 31.01.24 or 01/31/2024 as 2024-01-31. Other cells stay as they are."""
    matches = [_DAY_AND_MONTH.match(cell) for cell in cells]
    pairs = {index: (int(match[1]), int(match[3])) for index, match in enumerate(matches) if match}
    if pairs and dayfirst is None:
        first, second = np.max(list(pairs.values()), axis=0)
        # Nobody writes the month first with dots.
        dayfirst = bool(first > 12 or second <= 12 and any(match and match[2] == "." for match in matches))
        unclear = next((index for index, (one, two) in pairs.items() if one != two), None)
        if not dayfirst and second <= 12 and unclear is not None:
            raise CellError(unclear, f"has the ambiguous date {cells[unclear]!r}; pass dayfirst=True or False")

    def turned(match: re.Match) -> str:
        day = match[1] if dayfirst else match[3]
        month = match[3] if dayfirst else match[1]
        year = int(match[4]) + (0 if len(match[4]) == 4 else 1900 if int(match[4]) > _LAST_SHORT_YEAR else 2000)
        return f"{year}-{int(month):02}-{int(day):02}{match[5]}"

    return [turned(match) if match else cell for match, cell in zip(matches, cells, strict=True)]
