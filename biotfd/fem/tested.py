"""The transient rows of F, tested with one function.

An assembled entry is a rounded sum, in which a leak of 10⁻¹⁶ is lost beside the flow in the rock. In the forms as
they were stated, that flow drops out before anything is added up, if the test function is constant there.
"""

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
        self._loads = [
            term for term in system.F.in_rows(unknowns.content_layout.position) if isinstance(term, NodalLoad)
        ]
        form = expand_derivatives(system.stated_rate(self._tests))
        self._value = _assembler(form)
        #: For each field, the derivatives by it and by its lagged twin.
        self._slopes = [
            [_assembler(ufl.derivative(form, each, fd.TestFunction(each.function_space()))) for each in twins]
            for twins in zip(iterate.fields, iterate.lagged, strict=True)
        ]

    def summands(self, test: np.ndarray, state: np.ndarray) -> list[float]:
        """The value of the forms, and that of each nodal load."""
        self._unknowns.content_layout.scatter(test, self._tests)
        self._unknowns.scatter(state, self._iterate.fields)
        return [self._value() if self._value else 0.0, *map(self._work, self._loads)]

    def gradient(self, test: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
        """The derivative by the state; by default, at the one that was read last."""
        self._unknowns.content_layout.scatter(test, self._tests)
        if state is not None:
            self._unknowns.scatter(state, self._iterate.fields)
        gradient = np.zeros(self._unknowns.size)
        for where, assemblers in zip(self._unknowns.slices, self._slopes, strict=True):
            for assemble in filter(None, assemblers):
                slopes = assemble().dat.data_ro.ravel()[: len(gradient[where])]  # rank 0 owns a number
                gradient[where] += np.where(np.isfinite(slopes), slopes, 0)  # a square root has none at zero
        return gradient

    def leak(self, mark: np.ndarray, state: np.ndarray | None = None) -> float:
        """The flow out of a set of unknowns, for a unit rise of them all."""
        return self._unknowns.comm.allreduce(self.gradient(mark, state)[self._unknowns.transient] @ mark)

    def _work(self, load: NodalLoad) -> float:
        own = self._tests[load.block[0]].dat.data_ro.ravel() @ load.shape().dat.data_ro.ravel()
        return uniform_value(load.factor) * self._unknowns.comm.allreduce(own)


def _assembler(form: ufl.Form) -> Any:
    form = expand_derivatives(form)
    return None if form.empty() else get_assembler(form).assemble
