"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from biotfd.series.numbers import is_missing, is_number
from biotfd.series.stamps import stamp

#: A long file's separator, shape and kinds of column are judged by so many lines.
SAMPLE = 200
# UTF-16 without a byte-order mark shows by the zeros among so many first bytes.
_HEAD = 400
# The lines over which a quoted cell may run.
_LONGEST_QUOTE = 20
# A header that a separator cuts like the rows below it breaks a tie.
_HEADED = 1e-3
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"PAR1")
# Between blanks: a quoted cell, a date with its clock reading and zone, or a word.
_DATE = r"(?:\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}|\d\d?\.? [A-Za-z]{3,9} \d{4}|[A-Za-z]{3,9} \d\d?, \d{4})"
_CLOCK = r"\d+:\d\d\S*(?: [AP]M\b)?(?: (?:UTC|GMT)\S*)?"
_ANY_STAMP = re.compile(
    r"(\d\d?[-/._]){0,2}(19|20)\d\d(\d{4})?([-/._:hT]\d{1,6}| \d{1,4}(?=[-.:h]\d\d(?!\d))){1,6}|\d{8} \d{4,6}"
)
_BETWEEN_BLANKS = re.compile(rf'"([^"]*)"(?!\S)|({_DATE}(?:\s+{_CLOCK})?(?!\S)|{_CLOCK}|\S+)')


class Row(NamedTuple):
    """A line that is not empty."""

    line: int
    text: str
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """An error of a spreadsheet begins with the same sign."""
        return self.cells[0].startswith("#") and (len(self.cells) == 1 or not is_missing(self.cells[0]))


def is_value(cell: str) -> bool:
    """Whether it is a number, a date or a clock reading, be it one that needs a format."""
    return is_number(cell) or stamp(cell) is not None or bool(_ANY_STAMP.fullmatch(cell))


def is_record(cells: Sequence[str]) -> bool:
    """Whether they hold a number, and another value that may be its time."""
    values = (cell for cell in cells if is_value(cell))
    return next(values, None) is not None and next(values, None) is not None and any(map(is_number, cells))


def is_cut_otherwise(row: Row) -> bool:
    """Whether a row of one cell is a record, but for its separator."""
    pieces = re.split(r"[,;\t| ]+", row.cells[0])
    return len(row.cells) == 1 and all(map(is_value, pieces)) and is_record(pieces)


def read_rows(data: bytes) -> tuple[list[Row], str | None]:
    """The rows, without the empty columns on either side; and the separator, which is None for blanks."""
    if data.startswith(_BINARY):
        raise ValueError("it is no text file. Read it with pandas, and give a column to TimeSeries")
    lines = re.split(r"\r\n|\r|\n", _text(data))
    separator = _separator(lines if len(lines) <= 2 * SAMPLE else lines[:SAMPLE] + lines[-SAMPLE:])
    rows = list(_rows(lines, separator))
    records = [row.cells for row in rows[-SAMPLE:] if is_record(row.cells) and not row.is_comment]
    if margin := min((next(at for at, cell in enumerate(cells) if cell) for cells in records), default=0):
        rows = [row if any(row.cells[:margin]) else row._replace(cells=row.cells[margin:]) for row in rows]
    return rows, separator


def _text(data: bytes) -> str:
    """Decode a file in UTF-8, UTF-16, UTF-32 or a Windows code page."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), "utf-8")
    head = data.rstrip(b"\0")[:_HEAD]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # only the names of columns depend on the code page
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _separator(lines: list[str]) -> str | None:
    """The one that cuts the lines into the most values. Commas and blanks have other uses too, and come last."""

    def score(separator: str | None) -> float:
        total = 0.0
        above = 0
        for row in _rows(lines, separator):
            # Where commas separate, no blank groups thousands.
            cells = ["" if separator == "," and " " in cell and is_number(cell) else cell for cell in row.cells]
            if is_record(cells) and not row.is_comment:
                total += (sum(map(is_value, cells)) / sum(map(bool, row.cells))) ** 2
                total += _HEADED * (len(cells) == above)
            else:
                above = len(cells)
        return total

    scores = {separator: score(separator) for separator in ("\t", ";", "|", ",", None)}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    return next((each for each in "\t;|" if scores[each] > scores[best] / 2), best)


def _rows(lines: list[str], separator: str | None) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        line = lines[index]
        used = 1
        if separator is None:
            cells = [quoted or plain for quoted, plain in _BETWEEN_BLANKS.findall(line)]
        elif '"' in line:
            cells, used = _with_quotes(lines[index : index + _LONGEST_QUOTE], separator)
        else:
            cells = line.split(separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(index + 1, line, cells)
        index += used


def _with_quotes(lines: list[str], separator: str) -> tuple[list[str], int]:
    """The cells that begin in the first line, and the lines that they take.

    A quote that never closes, or that would swallow a row of data, is a plain character, as in 4" for inches.
    """
    reader = csv.reader([line + "\n" for line in [*lines, ""]], delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        return lines[0].split(separator), 1
    used = reader.line_num
    # The last line may hold the rest of this row, behind the closing quote.
    inside = [*lines[1 : used - 1], *(line.partition('"')[0] for line in lines[max(used - 1, 1) : used])]
    if used > len(lines) or any(is_record([cell.strip() for cell in line.split(separator)]) for line in inside):
        return lines[0].split(separator), 1
    return cells, used
