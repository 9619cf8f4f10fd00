"""Time series for ParaView."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import firedrake as fd

from biotfd.adjoint.annotation import paused
from biotfd.output.quantities import quantities
from biotfd.parallel import on_root
from biotfd.problems.transient import TransientProblem
from biotfd.spaces import cellwise, is_real
from biotfd.system.expressions import degree_of

_ENTRY = re.compile(r'<DataSet timestep="([^"]*)"[^>]*/>\n')
# Firedrake writes names into XML as they are, and as ASCII.
_NOT_PLAIN = re.compile(r"""[^ -~]|[<>&"']""")


class ParaViewWriter:
    """Writes a problem's fields as a .pvd series. The series is readable after every `write`.

    Args:
        problem: The problem.
        path: The .pvd file. The data go into a folder of the same name beside it.
        extra: Further UFL expressions or Functions by name, such as ``{"stress": problem.stress()}``.
        resume: Continue an existing series. Its entries after the problem's current time are dropped.
    """

    def __init__(
        self,
        problem: TransientProblem,
        path: str | os.PathLike,
        *,
        extra: Mapping[str, Any] | None = None,
        resume: bool = False,
    ) -> None:
        self._problem = problem
        self._path = Path(path).absolute()
        if self._path.suffix != ".pvd" or _NOT_PLAIN.search(self._path.name):
            raise ValueError(
                f"the file name {self._path.name!r} must end in .pvd, and be ASCII without < > & or quotes"
            )
        highest = max(map(degree_of, problem.fields.values()))
        self._outputs = []
        self._derived = []
        self._last = -math.inf
        for name, quantity in quantities(problem, extra).items():
            if isinstance(quantity, fd.Function) and not is_real(quantity.function_space()):
                output = fd.Function(quantity.function_space().collapse(), val=quantity.dat)
            else:
                output = cellwise(problem.mesh, min(degree_of(quantity), highest), quantity.ufl_shape)
                self._derived.append((output, quantity))
            output.rename(_NOT_PLAIN.sub(_character_reference, name))
            self._outputs.append(output)
        self._open(until=float(problem.time) if resume else -math.inf, inclusive=True)

    @paused()
    def write(self) -> None:
        """Add the fields at the problem's current time. Entries at or after that time are replaced."""
        if self._problem.current.replaying:
            return
        t = float(self._problem.time)
        if t <= self._last:
            self._open(until=t, inclusive=False)
        with self._problem.as_solved():
            for output, expression in self._derived:
                output.interpolate(expression)
        self._file.write(*self._outputs, time=t)
        self._last = t

    def _open(self, until: float, inclusive: bool) -> None:
        """Open the series for writing, and keep only its entries before `until`, or at it too if `inclusive`."""

        def shorten() -> list[float]:
            """Drop the later entries from the .pvd file, and return the times that stay."""
            self._path.with_suffix("").mkdir(parents=True, exist_ok=True)
            text = self._path.read_text() if until > -math.inf and self._path.exists() else ""
            kept = [t for t in map(float, _ENTRY.findall(text)) if t < until or (inclusive and t == until)]
            partial = self._path.with_name(self._path.name + ".partial")
            partial.write_text(_ENTRY.sub(lambda entry: entry[0] if float(entry[1]) in kept else "", text))
            partial.replace(self._path)
            return kept

        comm = self._problem.mesh.comm
        kept = on_root(comm, shorten, share=True)
        self._file = fd.VTKFile(str(self._path), comm=comm, mode="a" if kept else "w")
        self._last = max(kept, default=-math.inf)


def _character_reference(match: re.Match) -> str:
    # XML has no way to write most control characters.
    return f"&#{ord(match[0])};" if match[0].isprintable() else " "
