"""Probes and integrals over time."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
import ufl

from biotfd.adjoint.annotation import hidden, paused
from biotfd.adjoint.guards import warn_of_plain_numbers
from biotfd.output.quantities import quantities
from biotfd.parallel import global_sum, held_by
from biotfd.physics.biot import BiotProblem
from biotfd.points import locate
from biotfd.problems.transient import TransientProblem
from biotfd.spaces import cellwise, is_real


class Recorder:
    """Collects a table with a row for each call of `record`. Every rank holds the whole table.

    The pressure of each compartment has a column, under its name. A named well has ``rate@name``, and with a radius
    ``pressure@name``.

    Args:
        problem: The problem.
        probes: Points by name. Each gives a column for every field, such as ``pressure@well``
            and ``displacement_x@well``.
        integrals: Numbers to follow, by name: UFL forms such as ``problem.pressure * dx``,
            or functions without arguments such as ``problem.volume_change``.
        extra: Further UFL expressions by name, to evaluate at the probes.
    """

    @hidden()
    def __init__(
        self,
        problem: TransientProblem,
        *,
        probes: Mapping[str, Any] | None = None,
        integrals: Mapping[str, ufl.Form | Callable[[], float]] | None = None,
        extra: Mapping[str, Any] | None = None,
    ) -> None:
        if not (isinstance(probes, Mapping | None) and isinstance(integrals, Mapping | None)):
            raise TypeError("probes and integrals must be mappings from names, such as probes={'centre': (0, 0)}")
        self._problem = problem
        self._wells = problem.wells if isinstance(problem, BiotProblem) else None
        self._probes = list(probes or {})
        self._integrals = dict(integrals or {})
        for name, integral in self._integrals.items():
            if integral.arguments() if isinstance(integral, ufl.Form) else isinstance(integral, ufl.classes.Expr):
                raise TypeError(f"the integral {name!r} must be a form that gives a number, such as p * dx")
            if not callable(integral):
                raise TypeError(f"the integral {name!r} must be a UFL form or a function, not {integral!r}")
        numbers = {name: field for name, field in problem.fields.items() if is_real(field.function_space())}
        self._integrals = {
            name: field.__float__ for name, field in numbers.items() if name not in self._integrals
        } | self._integrals
        self._sampled: list[tuple[fd.Function, ufl.classes.Expr]] = []
        components = []
        if probes:
            cloud, self._owned = locate(
                problem.mesh, {f"the probe {name!r}": point for name, point in probes.items()}
            )
            for name, quantity in quantities(problem, extra).items():
                if name in numbers:
                    continue
                shape = quantity.ufl_shape
                self._sampled.append((cellwise(cloud, shape=shape), quantity))
                components += [name + _suffix(index, shape) for index in np.ndindex(shape)]
        self.columns = [
            "t",
            *(f"{name}@{probe}" for probe in self._probes for name in components),
            *self._integrals,
            *(self._wells.columns if self._wells else ()),
        ]
        if repeated := [name for name, count in Counter(self.columns).items() if count > 1]:
            raise ValueError(f"two columns would be named {repeated[0]!r}")
        self.rows: list[list[float]] = []

    @paused()
    def record(self) -> None:
        """Add a row for the problem's current time."""
        if self._problem.current.replaying:
            return
        numbers = [
            self._assembled(each) if isinstance(each, ufl.Form) else each() for each in self._integrals.values()
        ]
        with self._problem.as_solved():
            probed = self._at_probes()
            numbers += self._wells.readings() if self._wells else []
        self.rows.append([float(self._problem.time), *probed.ravel(), *map(float, numbers)])

    def _assembled(self, form: ufl.Form) -> float:
        with self._problem.as_solved():
            return fd.assemble(form)

    @property
    def table(self) -> pd.DataFrame:
        """The rows so far, with the time in the column ``t``."""
        warn_of_plain_numbers(
            "Recorder.table", "assemble forms of the fields, or of their values on a VertexOnlyMesh"
        )
        return held_by(pd.DataFrame(self.rows, columns=self.columns, dtype=float), self._problem.mesh.comm)

    def _at_probes(self) -> np.ndarray:
        """The values at the probes on every rank, with a row for each probe and a column for each component."""
        parts = [np.zeros((len(self._probes), 0))]
        for samples, quantity in self._sampled:
            width = samples.function_space().block_size
            parts.append(np.zeros((len(self._probes), width)))
            parts[-1][self._owned] = samples.interpolate(quantity).dat.data_ro.reshape(-1, width)
        return global_sum(self._problem.mesh.comm, np.hstack(parts))


def _suffix(index: tuple[int, ...], shape: tuple[int, ...]) -> str:
    """The ending of a component's column name, such as ``_xy``. A scalar has none."""
    return "_" + "".join("xyz"[i] if max(shape) <= 3 else str(i) for i in index) if shape else ""
