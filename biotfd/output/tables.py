"""Tables as CSV files."""

import os
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
from mpi4py import MPI

from biotfd.parallel import holders

_LINE_END = "\r\n\uffff"


def write_csv(table: pd.DataFrame, path: str | os.PathLike, *, comm: MPI.Comm | None = None) -> None:
    """Write a table, replacing an earlier file only once the new one is complete.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.

    Args:
        table: The table.
        path: The file. Of the ranks that name the same one, the first writes it, so that each member of an
            ``Ensemble`` can write its own.
        comm: The ranks that make this call. By default those of the mesh that the table comes from, or else all.
    """
    with holders(table) if comm is None else nullcontext(comm) as callers:
        writer = callers.allgather(os.fspath(path)).index(os.fspath(path))
        error = None
        if callers.rank == writer:
            try:
                _write(table, Path(path))
            except Exception as caught:
                error = caught
        if shared := next(filter(None, callers.allgather(error)), None):
            raise error or shared


def _write(table: pd.DataFrame, path: Path) -> None:
    """Write the table under a temporary name, and then move it into place."""
    path.parent.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(table)
    # Labels without a name say nothing if they number the rows, or if the rows have their time.
    labelled = any(table.index.names) or not (pd.api.types.is_integer_dtype(table.index.dtype) or "t" in table)
    flat = table.reset_index(allow_duplicates=True) if labelled else table
    partial = path.with_name(f"{path.name}.{MPI.COMM_WORLD.rank}.partial")
    # Python quotes a carriage return only if the line ends hold one.
    text = flat.astype(object).map(_plain).rename(columns=_plain).to_csv(index=False, lineterminator=_LINE_END)
    partial.write_bytes(text.replace(_LINE_END, "\n").encode())
    partial.replace(path)


def _plain(value: object) -> object:
    """The value, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return "'" + value if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value
