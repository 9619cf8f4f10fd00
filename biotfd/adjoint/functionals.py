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
from biotfd.system.expressions import inputs
from biotfd.system.functional import Functional
from biotfd.system.residual import StepResidual

#: History levels, each with what its content counts in the rate.
Rates = Iterable[tuple[float, BlockVariable]]


class TapedFunctionals:
    """Tapes `Functional`s of the imbalance in one part of the residual: -G, or -F less the rate of the content."""

    def __init__(self, residual: StepResidual, unknowns: Unknowns, part: str) -> None:
        self.system = residual.system
        self.unknowns = unknowns
        self._part = part
        # All steps share the forms of one functional, which take far longer to prepare than to assemble.
        self._sensitivity = cache(lambda functional: Sensitivity(residual, unknowns, functional.densities))

    def taped(
        self, value: float, functional: Functional, t: float, state: BlockVariable, rates: Rates = ()
    ) -> AdjFloat:
        _Evaluation(self, functional, t, state, rates).record(number := AdjFloat(value))
        return number

    def weighted(self, functional: Functional, state: fd.Function) -> tuple[Sensitivity, np.ndarray]:
        """The functional without the rate of the content, and its weights on the imbalance."""
        layout = self.unknowns.algebraic_layout if self._part == "G" else self.unknowns.content_layout
        weights = np.zeros(layout.size)
        for field, each in functional.nodal:
            weights[layout.where(field)] += each
        return self._sensitivity(functional).at(self.unknowns.gather(state), {self._part: -weights}), weights


class _Evaluation(InputsBlock):
    """One functional at one state."""

    def __init__(
        self, sums: TapedFunctionals, functional: Functional, t: float, state: BlockVariable, rates: Rates
    ) -> None:
        in_densities = inputs(*(form for form, _ in functional.densities)) - sums.system.own_inputs
        super().__init__(sums.system, sums.system.inputs | in_densities, t)
        self._sums = sums
        self._unknowns = sums.unknowns
        self._functional = functional
        self._state = self.depend_on(state)
        self._rates = [(factor, self.depend_on(level)) for factor, level in rates]

    def forward(self) -> AdjFloat:
        sensitivity, weights = self._sums.weighted(self._functional, self._state.saved_output)
        stored = sum(factor * (weights @ level.saved_output.content) for factor, level in self._rates)
        return AdjFloat(sensitivity.value() - self._unknowns.comm.allreduce(stored))

    def backward(self, seed: float, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        sensitivity, weights = self._sums.weighted(self._functional, self._state.saved_output)
        unknowns = self._unknowns
        seed = float(seed)
        by_state = fd.Cofunction(self._state.saved_output.function_space().dual())
        self._state.add_adj_output(unknowns.scatter(seed * sensitivity.by_state(), by_state))
        for factor, level in self._rates:
            level.add_adj_output(np.concatenate([np.zeros(unknowns.size), -seed * factor * weights]))
        for control in controls:
            gradient = sensitivity.by(control)
            yield control, gradient.assign(seed * gradient)
