"""Blocks that read the user's Constants and Functions, and run again with the values that the tape gives them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
from pyadjoint import get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.overloaded_type import FloatingType

from biotfd.adjoint.annotation import paused
from biotfd.adjoint.block import REFUSALS, FirstOrderBlock, in_order
from biotfd.adjoint.frozen import CONSTANT
from biotfd.adjoint.guards import guard
from biotfd.errors import ConvergenceError
from biotfd.parallel import on_any_rank
from biotfd.spaces import is_finite
from biotfd.system.system import System
from biotfd.system.time_dependent import at_time, series_among, set_by_time
from biotfd.system.values import Values, holding, value_of

#: Controls, each with a summand of the derivative by it.
Gradients = Iterator[tuple[fd.Function, fd.Cofunction]]

_MESH = "biotfd does not differentiate by the mesh coordinates"
_TIME = "biotfd does not differentiate by the time or the step size"
_UNSEEN = (
    "the Function {!r} depends on a control, and was then changed where the tape cannot see it, as through .dat. "
    "Use assign, interpolate or set_state"
)
_LAST_COPIES: WeakKeyDictionary = WeakKeyDictionary()


def _shared_value(item: Any) -> list[bytes]:
    """The item's value, in a copy that all steps share while it stands still."""
    if _LAST_COPIES.get(item) != (value := value_of(item)):
        _LAST_COPIES[item] = value
    return _LAST_COPIES[item]


def present_variable(function: fd.Function) -> BlockVariable:
    """The Function's variable on the tape, made to agree with its values."""
    variable = function.block_variable
    if variable.checkpoint is None or function._ad_floating_active:
        return variable
    if on_any_rank(function.comm, value_of(variable.saved_output) != value_of(function)):
        blocks = get_working_tape().get_blocks()
        if any(variable in (*block.get_dependencies(), *block.get_outputs()) for block in blocks):
            guard([function], [variable], _UNSEEN.format(function.name()))
        function.block_variable.save_output()
    return function.block_variable


class InputsBlock(FirstOrderBlock):
    """An operation on a system. Make it while the inputs have the values that it reads."""

    def __init__(self, system: System, inputs: frozenset, t: float, held_fixed: Iterable[Any] = ()) -> None:
        super().__init__()
        self.system = system
        self.t = t
        coordinates = system.mesh.coordinates
        self._series = series_among(inputs)
        self._expressions = [[each.expression] for each in system.boundary_values]
        self._controls: dict[fd.Function, BlockVariable] = {}
        self._data: Values = {}
        self._refusals: dict[BlockVariable, str] = {}
        with FloatingType.stop_floating(coordinates):
            self._refuse(_MESH, system.mesh, coordinates)
        self._refuse(_TIME, system.time, *held_fixed)
        of_series = set_by_time(inputs)
        self._refuse(CONSTANT, *in_order(of_series))
        for item in in_order(inputs - of_series - {system.time} | {coordinates}):
            if isinstance(item, fd.Constant) or item is coordinates:
                self._data[item] = _shared_value(item)
                if item is not coordinates:
                    self._refuse(CONSTANT, item)
            else:
                present_variable(item)
                self.add_dependency(item)
                self._controls[item] = self.get_dependencies()[-1]

    def _refuse(self, reason: str, *items: Any) -> None:
        for item in items:
            self._refusals[self.depend_on(item.block_variable)] = reason

    def _check(self, moved: Iterable[BlockVariable]) -> None:
        for variable in moved:
            if reason := REFUSALS.get(variable) or self._refusals.get(variable):
                raise NotImplementedError(reason)

    def values(self) -> Values:
        return self._data | {item: value_of(variable.saved_output) for item, variable in self._controls.items()}

    @contextmanager
    def loaded(self) -> Iterator[None]:
        """Gives the inputs their values on the tape for a while. The user finds all as it was afterwards."""
        conditions = self.system.boundary_values
        replaced = [
            (value.bc, then[0], value.expression)
            for value, then in zip(conditions, self._expressions, strict=True)
            if then != [value.expression]
        ]
        try:
            for bc, then, _ in replaced:
                bc.function_arg = then
            with holding(self.system.mesh.comm, self.values()), at_time(self.system.time, self.t, self._series):
                yield
        finally:
            for bc, _, now in replaced:
                bc.function_arg = now

    @paused()
    def recompute(self, markings: bool = False) -> None:
        outputs = self.get_outputs()
        if not outputs[0].is_control:
            self._check(each for each in self.get_dependencies() if each in self.moved())
            with self.loaded():
                for output, value in zip(outputs, self.all_forward(), strict=True):
                    output.checkpoint = value

    @paused()
    def evaluate_adj(self, markings: bool = False) -> None:
        outputs = self.get_outputs()
        if all(each.adj_value is None or markings and not each.is_control_dependent for each in outputs):
            return
        self._check(each for each in self.get_dependencies() if each.is_control_dependent)
        controls = [item for item, each in self._controls.items() if each.is_control_dependent or not markings]
        with self.loaded():
            for control, gradient in self.all_backward([each.adj_value for each in outputs], controls):
                if not is_finite(gradient):
                    raise ConvergenceError(f"the derivative by {control.name()!r} is not finite at t = {self.t:g}")
                self._controls[control].add_adj_output(gradient)
        for output in outputs:
            if not output.is_control:
                output.adj_value = None  # else each step would keep a second state

    def all_forward(self) -> list:
        """A block with several outputs defines this and `all_backward`, and the others `forward` and `backward`."""
        return [self.forward()]

    def all_backward(self, seeds: list, controls: list[fd.Function]) -> Gradients:
        return self.backward(seeds[0], controls)

    def forward(self) -> Any:
        raise NotImplementedError

    def backward(self, seed: Any, controls: list[fd.Function]) -> Gradients:
        """Passes the derivative by the output on to the states that it reads, and yields those by the controls."""
        raise NotImplementedError
