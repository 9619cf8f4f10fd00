"""Finding a table of times and values in a CSV file as people save it."""

import codecs
import csv
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from biotfd.errors import one_of
from biotfd.series import cells
from biotfd.series.table import first_fault

#: A row's line number and its cells.
Row = tuple[int, list[str]]

# Commas come late, since they may be decimal marks. None stands for blanks.
_SEPARATORS = ("\t", ";", "|", ",", None)
# A long file is judged by a part: so many rows for its layout, and so many for its decimal mark.
_SAMPLE = 200
_DECIMAL_SAMPLE = 5000
# UTF-16 without a byte-order mark shows by the zeros among so many first bytes.
_HEAD = 400


def read_column(
    path: str | os.PathLike,
    column: str | int | None,
    start: Any,
    unit: float,
    dayfirst: bool | None,
    decimal: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The times and one column of values from a CSV file. `TimeSeries.read` describes the arguments."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"the file {path} does not exist")
    lines = re.split(r"\r\n|\r|\n", _text(Path(path).read_bytes()))
    separator = next((each for each in _SEPARATORS if _fits(_rows(lines[:_SAMPLE], each))), ",")
    rows = _rows(lines, separator)
    first = _first_data_row(rows)
    if first is None or len(rows) - first < 2:
        raise ValueError(f"{path} holds no table of at least two rows, with times in its first column")
    above = [row for _, row in rows[:first]]
    # A comment above the table may be its header. Below, it is no data.
    data = [(line, row) for line, row in rows[first:] if not row[0].startswith("#") and row not in above]
    try:
        index = _column_index(column, above, data)
        stamps = [row[0] for _, row in data]
        entries = [row[index] if index < len(row) else "" for _, row in data]
        if decimal is None:
            decimal = cells.decimal_mark([cell for _, row in data[:_DECIMAL_SAMPLE] for cell in row], separator)
        else:
            one_of("decimal", decimal, (".", ","))
        dated = not cells.is_number(next(filter(cells.is_time, stamps), ""))
        times = cells.seconds(stamps, start, dayfirst) / unit if dated else cells.numbers(stamps, decimal)
        values = cells.numbers(entries, decimal)
        if (fault := first_fault(times, values)) is not None:
            raise cells.CellError(*fault)
    except cells.CellError as error:
        raise ValueError(f"{path}: row {data[error.index][0]} {error}") from None
    except LookupError as error:
        raise ValueError(f"{path}: {error}") from None
    if not dated and (start is not None or unit != 1):
        raise ValueError(f"{path} has numbers as times, and start and time_unit apply to dates")
    return times, values


def _text(data: bytes) -> str:
    """Decode a file in UTF-8, UTF-16, UTF-32 or a Windows code page."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), "utf-8")
    head = data[:_HEAD]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # only the names of columns depend on the code page
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _rows(lines: list[str], separator: str | None) -> list[Row]:
    """Split lines into cells, leaving out empty rows and the empty columns on either side."""
    if separator is None:
        lines = [re.sub(r"\s+", "\t", re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "\0", line.strip())) for line in lines]
        lines = [line.replace("\0", " ") for line in lines]
    reader = csv.reader(lines, delimiter=separator or "\t", skipinitialspace=True)
    rows = []
    for row in reader:
        row = [cell.strip() for cell in row]
        while row and not row[-1]:
            row.pop()
        if row:
            rows.append((reader.line_num, row))
    margin = min((next(at for at, cell in enumerate(row) if cell) for _, row in rows[-_SAMPLE:]), default=0)
    return [(line, row[margin:] or row) for line, row in rows] if margin else rows


def _fits(rows: list[Row]) -> bool:
    """Whether the rows look like times with values, which shows that the separator is the right one."""
    timed = [row for _, row in rows if len(row) > 1 and cells.is_time(row[0])]
    return len(timed) > 1 and any(cells.is_number(cell) for row in timed for cell in row[1:])


def _first_data_row(rows: list[Row]) -> int | None:
    """The index of the first row below any titles and headers, or None if no row starts with a time."""

    def has_values(row: list[str]) -> bool:
        return any(map(cells.is_number, row[1:]))

    for index, (_, row) in enumerate(rows):
        # A title may begin with a year or a date too, but it has a header below it.
        below = rows[index + 1][1] if index + 1 < len(rows) else []
        if cells.is_time(row[0]) and (has_values(row) or len(below) < 2 or cells.is_time(below[0])):
            # Rows of values under the header are data even if their times are faulty.
            first = index
            while (
                first and len(rows[first - 1][1]) == len(row) and all(map(cells.is_number, rows[first - 1][1][1:]))
            ):
                first -= 1
            return first if first and len(rows[first - 1][1]) == len(row) > 1 else index
    return None


def _column_index(column: str | int | None, above: list[list[str]], data: list[Row]) -> int:
    """The index of the column that the user asks for. `above` are the rows over the data.

    A name is matched exactly, then regardless of case and spacing, and then without a unit in brackets.
    """
    headers = [row[1:] if row[0] == "#" else row for row in above if len(row) > 1]
    width = max(len(row) for _, row in data)
    if headers and width > (named := max(map(len, headers))):
        index = next(index for index, (_, row) in enumerate(data) if len(row) > named)
        raise cells.CellError(
            index, f"has more than the {named} columns of the header; are commas also decimal marks?"
        )
    names = max(headers, key=len, default=[])
    if isinstance(column, str):
        for spelling in (str, _folded, lambda name: _folded(re.split(r"[(\[]", name)[0])):
            for header in reversed(headers):
                found = [at for at, name in enumerate(header) if at and spelling(name) in (column, _folded(column))]
                if len(found) > 1:
                    raise LookupError(f"several columns are named {column!r}; give the index of one of {found}")
                if found:
                    return found[0]
    elif column is None and width <= 2 or isinstance(column, int) and 0 < column < width:
        return column or 1
    if names and isinstance(column, str) and _folded(names[0]) == _folded(column):
        raise LookupError(f"{column!r} is the first column, which must hold the times")
    choices = ", ".join(map(repr, names[1:])) or f"the indices 1 to {width - 1}"
    raise LookupError(f"{'column= is needed' if column is None else f'no column {column!r}'}; there are {choices}")


def _folded(name: str) -> str:
    """A name in a form that ignores case, spacing and Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
