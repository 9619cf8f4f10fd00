"""Functions that share data with another. The tape must know that they are parts of it."""

import weakref
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import get_working_tape
from pyop2 import MixedDat

from biotfd.adjoint.block import FirstOrderBlock
from biotfd.adjoint.guards import warn_of_plain_numbers
from biotfd.spaces import is_real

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
    """The view takes its values from the whole."""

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
    """The whole takes new values from the view."""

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


class _WatchedReal(fd.Function):
    """A Function on the Real space that warns if float() takes its value off the tape."""

    def __float__(self) -> float:
        warn_of_plain_numbers(f"float() of {self.name()!r}", "assemble a form of it")
        return super().__float__()


def view(whole: fd.Function, space: WithGeometry, first: int, name: str) -> fd.Function:
    """Some fields of a mixed Function as one on `space`, which shares their data like a subfunction."""
    pick = itemgetter(slice(first, first + len(space)))
    dats = pick(list(whole.dat))
    return (_WatchedReal if len(space) == 1 and is_real(space) else fd.Function)(
        space,
        val=dats[0] if len(dats) == 1 else MixedDat(dats),
        name=name,
        block_class=_Read,
        output_block_class=_Write,
        _ad_floating_active=True,
        _ad_args=[whole, pick],
        _ad_output_args=[whole, pick],
        _ad_outputs=[whole],
    )


def watch_real_fields(whole: fd.Function) -> None:
    """Let views stand for the Real subfunctions, so that float() of them warns under annotation."""
    whole.subfunctions = tuple(
        view(whole, each.function_space(), index, each.name()) if is_real(each.function_space()) else each
        for index, each in enumerate(whole.subfunctions)
    )


def adopt_control(view: fd.Function) -> None:
    """A Control of a view holds a variable that no block would ever read. This lets the whole pass through it."""
    held = weakref.ref(view.block_variable)
    if (variable := held()) is not None and variable.creation_timestep < 0:
        block = view.block_class(*view._ad_args)
        get_working_tape().add_block(block)
        block.add_output(variable)
