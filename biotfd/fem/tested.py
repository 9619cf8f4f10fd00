"""The transient rows of F, tested with one function.

An assembled entry is a rounded sum, in which a leak of 10⁻¹⁶ is lost beside the flow in the rock. In the forms as
they were stated, that flow drops out before anything is added up, if the test function is constant there.
"""

import math
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

from biotfd.fem.layout import Unknowns
from biotfd.system.expressions import uniform_value
from biotfd.system.system import System
from biotfd.system.terms import NodalLoad


class TestedRate:
    """F(w; test) and its derivative, at the present time. `test` is a vector over the transient unknowns."""

    def __init__(self, system: System, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._iterate = iterate = system.iterate
        self._tests = [fd.Function(space) for space in unknowns.spaces]
        self._changes = [fd.Function(space) for space in unknowns.spaces]
        self._loads = [
            term for term in system.F.in_rows(unknowns.content_layout.position) if isinstance(term, NodalLoad)
        ]
        form = expand_derivatives(system.stated_rate(self._tests))
        self._value = _assembler(form)
        self._slopes = [
            _assembler(expand_derivatives(ufl.derivative(form, each, self._changes)))
            for each in (iterate.fields, iterate.lagged)
        ]

    def summands(self, test: np.ndarray, state: np.ndarray) -> list[float]:
        """The value of the forms, and that of each nodal load."""
        self._unknowns.content_layout.scatter(test, self._tests)
        self._unknowns.scatter(state, self._iterate.fields)
        return [self._value(), *map(self._work, self._loads)]

    def slope(self, test: np.ndarray, change: np.ndarray, state: np.ndarray | None = None) -> float:
        """The derivative in the direction of a change; by default, at the state that was read last."""
        self._unknowns.content_layout.scatter(test, self._tests)
        self._unknowns.scatter(change, self._changes)
        if state is not None:
            self._unknowns.scatter(state, self._iterate.fields)
        frozen, of_laws = (each() for each in self._slopes)
        return frozen + of_laws if math.isfinite(of_laws) else frozen  # a square root has no slope at zero

    def _work(self, load: NodalLoad) -> float:
        own = self._tests[load.block[0]].dat.data_ro.ravel() @ load.shape().dat.data_ro.ravel()
        return uniform_value(load.factor) * self._unknowns.comm.allreduce(own)


def _assembler(form: ufl.Form) -> Any:
    return (lambda: 0.0) if form.empty() else get_assembler(form).assemble
