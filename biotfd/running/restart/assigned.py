"""The values that a script has assigned. A second run skips its loops, and would miss those assigned there."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from biotfd.errors import CheckpointError
from biotfd.parallel import on_any_rank
from biotfd.running.restart import checkpoint
from biotfd.running.run import Run
from biotfd.spaces import is_nodal, is_real


class Assignments:
    """Compares the inputs with their values when it was made. An input is known by its place among them."""

    def __init__(self, run: Run, more: Sequence[fd.Constant | fd.Function]) -> None:
        """`more` are inputs of the stepper, and not of the problem."""
        self._run = run
        self._mesh = run.problem.mesh
        inputs = [each for each in [*run.changes.watched, *more] if each is not self._mesh.coordinates]
        #: Each Constant, and each field of each Function.
        self._parts = [part for each in inputs for part in each.subfunctions]
        self._owners = [each for each in inputs for _ in each.subfunctions]
        self._first = [part.dat.data_ro.copy() for part in self._parts]
        self._conditions = run.scheme.system.boundary_values
        self._expressions = [value.expression for value in self._conditions]
        self._saved: dict[int, np.ndarray] = {}

    def describe(self) -> tuple[dict[str, Any], list[fd.Function]]:
        """What a restart file must hold: an entry of its record, and some Functions."""
        changed = [
            index
            for index, (part, first) in enumerate(zip(self._parts, self._first, strict=True))
            if on_any_rank(self._mesh.comm, not np.array_equal(part.dat.data_ro, first))
        ]
        numbers = [index for index in changed if _is_number(self._parts[index])]
        fields = [index for index in changed if index not in numbers and self._can_store(self._parts[index])]
        record = {
            "shapes": self._shapes(),
            "numbers": [[index, self._parts[index].dat.data_ro.tolist()] for index in numbers],
            "fields": fields,
            "lost": [self._parts[index].name() for index in changed if index not in numbers + fields],
            "replaced": self._replaced(),
            "pending": [index for index, owner in enumerate(self._owners) if owner in self._run.changes.pending],
        }
        return record, [self._parts[index] for index in fields]

    def read(self, path: Path, record: dict[str, Any]) -> None:
        """`record` is the whole record of the file."""
        own = record["assigned"]
        if own["lost"]:
            raise CheckpointError(
                f"{path} cannot be resumed: the script assigned to the Function {own['lost'][0]!r}, whose space a "
                "restart file cannot hold. Use a Lagrange space on the problem's mesh"
            )
        if (own["numbers"] or own["fields"]) and own["shapes"] != self._shapes():
            raise CheckpointError(
                f"{path} cannot be resumed: its script assigned values, and had other Constants or Functions"
            )
        spaces = [self._parts[index].function_space().collapse() for index in own["fields"]]
        self._saved = dict(zip(own["fields"], checkpoint.load_functions(path, record, spaces), strict=True))
        self._saved |= {index: np.array(values) for index, values in own["numbers"]}

    def impose(self, saved: bool = True) -> None:
        """Give the inputs the values that were read, and the others their first ones."""
        for index, (part, first) in enumerate(zip(self._parts, self._first, strict=True)):
            part.dat.data[...] = np.reshape(self._saved.get(index, first) if saved else first, first.shape)

    def resumed(self, path: Path, own: dict[str, Any]) -> None:
        """Call it after the last restore. An expression cannot be stored, so a replaced one must be back by now."""
        run = self._run
        if own["replaced"] != self._replaced() or own["replaced"] and run.loads_differ and run.loads_differ():
            raise CheckpointError(
                f"{path} cannot be resumed: the value of a DirichletBC was replaced inside a loop. Give it a "
                "Constant or a Function, and assign to that"
            )
        if own["shapes"] == self._shapes():
            run.changes.pending = frozenset(self._owners[index] for index in own["pending"])

    def _shapes(self) -> list[list[int]]:
        return [
            [0 if _is_number(part) else int(part.function_space().dim()), *part.ufl_shape] for part in self._parts
        ]

    def _replaced(self) -> list[int]:
        pairs = zip(self._conditions, self._expressions, strict=True)
        return [index for index, (value, first) in enumerate(pairs) if [value.expression] != [first]]

    def _can_store(self, field: fd.Function) -> bool:
        return field.function_space().mesh() is self._mesh and is_nodal(field.function_space())


def _is_number(part: fd.Constant | fd.Function) -> bool:
    return isinstance(part, fd.Constant) or is_real(part.function_space())
