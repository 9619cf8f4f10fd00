"""What depends on a control but is not differentiated. It may be printed; only its use in a functional raises."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat, annotate_tape
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.annotation import hidden, recording
from biotfd.adjoint.block import REFUSALS, FirstOrderBlock


class _Guard(FirstOrderBlock):
    """A block that raises if a derivative is to pass through it."""

    def __init__(self, reason: str) -> None:
        super().__init__()
        self._reason = reason

    def recompute(self, markings: bool = False) -> None:
        """Its old value would pass for the new one."""
        for output in self.get_outputs():
            if output in self.moved() and isinstance(old := output.output, float | fd.Function):
                if isinstance(old, fd.Function):
                    output.checkpoint = fd.Function(old.function_space()).assign(math.nan)
                else:
                    output.checkpoint = AdjFloat(math.nan)

    def evaluate_adj(self, markings: bool = False) -> None:
        if any(output.adj_value is not None and output.is_control_dependent for output in self.get_outputs()):
            raise NotImplementedError(self._reason)


def guard(outputs: Iterable[Any], inputs: Iterable[Any], reason: str) -> None:
    """`inputs` are objects or their variables."""
    if not recording():
        return
    with hidden():
        block = _Guard(reason)
        for each in inputs:
            block.depend_on(each) if isinstance(each, BlockVariable) else block.add_dependency(each)
        for variable in block.record(*outputs):
            REFUSALS[variable] = reason


def warn_of_plain_numbers(what: str, instead: str) -> None:
    if annotate_tape():
        warnings.warn(
            f"{what} gives plain numbers, which firedrake.adjoint cannot follow. In a misfit, {instead}",
            stacklevel=3,
        )
