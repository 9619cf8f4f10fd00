"""Functions that share data with another. The tape must know that they are parts of it."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import get_working_tape

from biotfd.adjoint.block import FirstOrderBlock
from biotfd.adjoint.guards import warn_of_plain_numbers

#: From the arrays of the whole's fields, those of the view's.
Pick = Callable[[list[np.ndarray]], Sequence[np.ndarray]]


def _arrays(function: Any) -> list[np.ndarray]:
    return [part.data for part in function.dat]


def _copy(sources: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> None:
    for source, target in zip(sources, targets, strict=True):
        target[...] = source


def _part(whole: Any, space: Any, pick: Pick) -> Any:
    part = fd.Function(space)
    _copy(pick([each.data_ro for each in whole.dat]), _arrays(part))
    return part


class _Read(FirstOrderBlock):
    def __init__(self, whole: fd.Function, pick: Pick) -> None:
        super().__init__()
        self.add_dependency(whole)
        self._pick = pick

    def recompute_component(self, inputs: list, block_variable: Any, idx: int, prepared: Any) -> Any:
        return _part(inputs[0], block_variable.output.function_space(), self._pick)

    def evaluate_adj_component(self, inputs: list, adj_inputs: list, variable: Any, idx: int, prepared: Any) -> Any:
        whole = fd.Cofunction(variable.output.function_space().dual())
        _copy(_arrays(adj_inputs[0]), self._pick(_arrays(whole)))
        return whole


class _Write(FirstOrderBlock):
    def __init__(self, view: fd.Function, whole: fd.Function, pick: Pick) -> None:
        super().__init__()
        self.add_dependency(view)
        self.add_dependency(whole)
        self._pick = pick

    def recompute_component(self, inputs: list, block_variable: Any, idx: int, prepared: Any) -> Any:
        whole = inputs[1].copy(deepcopy=True)
        _copy(_arrays(inputs[0]), self._pick(_arrays(whole)))
        return whole

    def evaluate_adj_component(self, inputs: list, adj_inputs: list, variable: Any, idx: int, prepared: Any) -> Any:
        if idx == 0:
            return _part(adj_inputs[0], variable.output.function_space().dual(), self._pick)
        rest = adj_inputs[0].copy(deepcopy=True)
        for array in self._pick(_arrays(rest)):
            array[...] = 0
        return rest


def link(view: fd.Function, whole: fd.Function, pick: Pick) -> None:
    """As Firedrake links `subfunctions`."""
    view.block_class = _Read
    view._ad_args = [whole, pick]
    view.output_block_class = _Write
    view._ad_output_args = [whole, pick]
    view._ad_outputs = [whole]
    view._ad_floating_active = True


class _Number(fd.Function):
    def __float__(self) -> float:
        warn_of_plain_numbers(f"float() of {self.name()!r}", "assemble a form of it")
        return super().__float__()


def watch_float(field: fd.Function) -> None:
    if field.ufl_element().family() == "Real":
        field.__class__ = _Number


def adopt_control(view: fd.Function) -> None:
    """A Control of a view holds a variable that no block would ever read. This lets the whole pass through it."""
    held = weakref.ref(view.block_variable)
    if (variable := held()) is not None and variable.creation_timestep < 0:
        block = view.block_class(*view._ad_args)
        get_working_tape().add_block(block)
        block.add_output(variable)
