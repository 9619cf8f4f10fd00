"""A force or a flow through a boundary, as a number on the tape."""

from collections.abc import Iterable, Iterator
from functools import cache

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.inputs import InputsBlock
from biotfd.adjoint.sensitivity import Sensitivity
from biotfd.fem.layout import Unknowns
from biotfd.system.definition import Forms
from biotfd.system.expressions import inputs
from biotfd.system.functional import Functional

#: History levels, each with what its content counts in the rate.
Rates = Iterable[tuple[float, BlockVariable]]


class Sums:
    """Tapes a `Functional` over the "force" of a state, or its "supply" less the rate of the stored content."""

    def __init__(self, forms: Forms, unknowns: Unknowns, part: str) -> None:
        self.forms = forms
        self.unknowns = unknowns
        self._part = part
        # All steps share the forms of one total, which take far longer to prepare than to assemble.
        self._sensitivity = cache(lambda total: Sensitivity(forms, unknowns, total.densities))

    def taped(self, value: float, total: Functional, t: float, state: BlockVariable, rates: Rates = ()) -> AdjFloat:
        _Summed(self, total, t, state, rates).record(number := AdjFloat(value))
        return number

    def weighted(self, total: Functional, state: fd.Function) -> tuple[Sensitivity, np.ndarray]:
        layout = self.unknowns.mechanics if self._part == "force" else self.unknowns.flow
        weights = np.zeros(layout.size)
        for field, each in total.nodal:
            weights[layout.slices[field]] += each
        return self._sensitivity(total).at(self.unknowns.gather(state), {self._part: weights}), weights


class _Summed(InputsBlock):
    def __init__(self, sums: Sums, total: Functional, t: float, state: BlockVariable, rates: Rates) -> None:
        in_densities = inputs(*(form for form, _ in total.densities)) - sums.forms.own_inputs
        super().__init__(sums.forms, sums.forms.inputs | in_densities, t)
        self._sums = sums
        self._unknowns = sums.unknowns
        self._total = total
        self._state = self.depend_on(state)
        self._rates = [(factor, self.depend_on(level)) for factor, level in rates]

    def forward(self) -> AdjFloat:
        sensitivity, weights = self._sums.weighted(self._total, self._state.saved_output)
        stored = sum(factor * (weights @ level.saved_output.content) for factor, level in self._rates)
        return AdjFloat(sensitivity.value() - self._unknowns.comm.allreduce(stored))

    def backward(self, seed: float, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        sensitivity, weights = self._sums.weighted(self._total, self._state.saved_output)
        unknowns = self._unknowns
        seed = float(seed)
        by_state = fd.Cofunction(self._state.saved_output.function_space().dual())
        self._state.add_adj_output(unknowns.scatter(seed * sensitivity.by_state(), by_state))
        for factor, level in self._rates:
            level.add_adj_output(np.concatenate([np.zeros(unknowns.size), -seed * factor * weights]))
        for control in controls:
            gradient = sensitivity.by(control)
            yield control, gradient.assign(seed * gradient)
