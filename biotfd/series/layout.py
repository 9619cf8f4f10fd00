"""Finding the table among the rows of a file: below titles and notes, and above a closing line."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from biotfd.series.numbers import CellError, is_missing, is_number
from biotfd.series.rows import SAMPLE, Row, is_cut_otherwise, is_record, is_value
from biotfd.series.stamps import stamp


class RowError(ValueError):
    """A row that does not belong where it stands."""

    def __init__(self, row: Row, message: str) -> None:
        super().__init__(f"row {row.line} {message}")


@dataclass
class Table:
    """Rows of data, and the lines of names and units above them."""

    headers: list[Row] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)

    @cached_property
    def _records(self) -> list[list[str]]:
        return [row.cells for row in self.rows[:SAMPLE] + self.rows[SAMPLE:][-SAMPLE:] if is_record(row.cells)]

    @cached_property
    def kind(self) -> tuple[str, int] | None:
        """That of most of its records, or None if it has none."""
        return next(iter(Counter(map(_kind, self._records)).most_common(1)), [None])[0]

    @cached_property
    def usual_width(self) -> int:
        return Counter(map(len, self._records)).most_common(1)[0][0]

    @cached_property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def column(self, index: int) -> list[str]:
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    @property
    def names(self) -> list[str]:
        """The line of the header that names the most columns."""
        return max((row.cells for row in self.headers), key=len, default=[])

    def labels(self, index: int) -> list[str]:
        """All that stands above a column, in the lines that span the table."""
        spanning = [row.cells for row in self.headers if len(row.cells) >= min(self.width, len(self.names))]
        return [cells[index].lstrip("#% ") for cells in spanning if index < len(cells)]

    def named(self, name: str) -> list[int]:
        """The columns of a name: exactly, or else regardless of case and spacing, or else without their units."""
        for spelling, wanted in ((_as_written, name), (folded, folded(name)), (without_unit, folded(name))):
            for header in reversed(self.headers):
                if found := [at for at, each in enumerate(header.cells) if spelling(each) == wanted]:
                    return found
        return []


def _as_written(name: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return re.sub(r"^'(?=\s*[-=+@])", "", name)


def folded(name: str) -> str:
    """A name in a form that ignores case, spacing and Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", _as_written(name)).casefold().lstrip("#").split())


def without_unit(name: str) -> str:
    return folded(re.split(r"(?s)(?<=.)[(\[]", name)[0])


def _kind(cells: Sequence[str]) -> tuple[str, int]:
    """Where a record has its first date or clock reading, or else its first number."""
    dated = next((at for at, cell in enumerate(cells) if not is_number(cell) and is_value(cell)), None)
    return (
        ("number", next(at for at, cell in enumerate(cells) if is_number(cell)))
        if dated is None
        else ("date", dated)
    )


def _is_text(row: Row) -> bool:
    """Whether it has only words. What is left of a row of data, such as its errors or half a date, is no word."""
    cells = row.cells
    is_rule = set("".join(cells)) <= set("-")
    if any(map(is_value, cells)) or is_cut_otherwise(row) or all(map(is_missing, cells)) and not is_rule:
        return False
    return not re.match(r"\d+[-/.:]\d*[-/.:\d ]*$", cells[0])


def find_table(rows: Sequence[Row], wanted: object, separator: str | None) -> Table:
    """The longest table; or, of several, the one with the `wanted` name. No row of it is left out."""
    tables = [table for table in _tables(rows) if table.kind]
    having = [table for table in tables if isinstance(wanted, str) and table.named(wanted)]
    main = max(having or tables, key=lambda table: len(table.rows), default=None)
    for other in tables:
        if main and other is not main and _may_belong(other, main, is_wanted=not having or other in having):
            later = max(main, other, key=lambda table: table.rows[0].line)
            raise RowError(later.headers[0], f"interrupts the table with {later.headers[0].text[:60]!r}")
    if not main or len((table := _trimmed(main)).rows) < 2:
        raise ValueError("it holds no table of at least two rows with a time and a number")
    for row in rows:
        if row.is_comment and row.line > table.rows[0].line and is_record(row.cells[1:]):
            warnings.warn(f"row {row.line} begins with #, and is left out as a comment", stacklevel=4)
            break
    if separator is None:
        _line_up(table)
    if table.headers and table.width > (named := len(table.names)):
        row = next(row for row in table.rows if len(row.cells) > named)
        raise RowError(row, f"has more than the {named} columns of the header; are commas also decimal marks?")
    return table


def _may_belong(other: Table, main: Table, is_wanted: bool) -> bool:
    """Whether another table may be a part of the main one, and not one of notes above it."""
    if other.kind != main.kind:
        return False
    if other.rows[0].line > main.rows[0].line:
        return True
    if len(other.rows) == 1 and not other.headers and not _leads(other, main):
        return False
    return other.usual_width == main.usual_width or is_wanted and len(other.rows) > 1


def _leads(lone: Table, main: Table) -> bool:
    """Whether a single row may be the first of the main table. Else it is a title, such as a count of rows."""
    assert main.kind
    kind, at = main.kind
    try:
        return kind == "date" or float(lone.column(at)[0]) < float(main.column(at)[0])
    except ValueError:
        return True


def _tables(rows: Sequence[Row]) -> list[Table]:
    """A line of several words begins a new table, unless it repeats one from above the data, as in joined files."""
    tables = [Table()]
    above: set[tuple[str, ...]] = set()
    has_data = False
    for row in rows:
        table = tables[-1]
        if has_data and (row.is_comment or tuple(row.cells) in above):
            continue
        if len(row.cells) > 1 and (row.is_comment or _is_text(row)):
            if table.rows:
                tables.append(Table())
            tables[-1].headers.append(row)
            has_data = False
        elif not row.is_comment and (table.rows or not _is_text(row)):
            table.rows.append(row)
            has_data = has_data or is_record(row.cells) and bool(table.headers or len(table.rows) > 3)
        if not has_data and not is_record(row.cells):
            above.add(tuple(row.cells))
    return tables


def _trimmed(table: Table) -> Table:
    """Without the closing lines; and without the titles, if no header shows where the data begin."""
    headers = list(table.headers)
    rows = list(table.rows)
    while _is_text(rows[-1]):
        rows.pop()
    first = next(at for at, row in enumerate(rows) if is_record(row.cells) and _kind(row.cells) == table.kind)
    spanned = any(len(row.cells) >= table.usual_width for row in headers)
    # Such names may be numbers, like depths. Faulty rows of data stay, to be reported.
    for row in rows[:first]:
        if spanned or _is_faulty_record(row, table.usual_width):
            break
        if len(rows.pop(0).cells) >= table.usual_width:
            headers.append(row)
    return Table([row for row in headers if len(row.cells) > 1], rows)


def _is_faulty_record(row: Row, width: int) -> bool:
    """Whether it begins like a row of data, and has the cells of one or lacks only its value."""
    first = row.cells[0]
    if len(row.cells) == 1:
        return is_cut_otherwise(row) or is_value(first) and row.text.strip(' "') != first
    return len(row.cells) == width and bool(first) and (is_missing(first) or is_value(first) or first[0].isdigit())


def _line_up(table: Table) -> None:
    """Between blanks, only their count tells which column a cell or a name belongs to."""
    count = Counter(sum(is_value(cell) or is_missing(cell) for cell in row.cells) for row in table.rows[:SAMPLE])
    usual = count.most_common(1)[0][0]
    for row in table.rows:
        if len(row.cells) < usual > 2 and is_record(row.cells):
            raise RowError(row, f"has fewer than {usual} cells, and blanks do not show which one is missing")
    stamps = {
        at for at, cell in enumerate(table.rows[0].cells) if (parts := stamp(cell)) and parts.date and parts.clock
    }
    lined_up = []
    for header in table.headers:
        text = header.text.strip().lstrip("#%").strip()
        words = header.cells[1:] if header.cells[0] in "#%" else header.cells
        for names in (re.split(r"\s{2,}|\t", text), words, re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", text)):
            if len(stamps) == 1 and len(names) == table.width + 1:  # the date and the clock have a name each
                at = min(stamps)
                names = [*names[:at], f"{names[at]} {names[at + 1]}", *names[at + 2 :]]
            if len(names) == table.width:
                lined_up.append(header._replace(cells=[name.strip('"') for name in names]))
                break
    table.headers = lined_up


def explained(table: Table, error: CellError) -> RowError:
    return RowError(table.rows[error.index], str(error))
