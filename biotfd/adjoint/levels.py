"""A history level as a variable of the tape."""

import weakref
from collections.abc import Sequence
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import OverloadedType
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.block import REFUSALS, FirstOrderBlock
from biotfd.fem.layout import Unknowns
from biotfd.stepping.history import affine_combination


class TapedLevel(OverloadedType):
    """A state and its content, which never change. The derivative by them is one vector, in that order."""

    def __init__(self, state: fd.Function, content: np.ndarray) -> None:
        super().__init__()
        self.state = state
        self.content = content

    def _ad_create_checkpoint(self) -> "TapedLevel":
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: "TapedLevel") -> "TapedLevel":
        return checkpoint


class Handle(OverloadedType):
    """What a level's variable holds for good. It has no data, so that a checkpoint schedule can drop them."""

    def __init__(self, stored: TapedLevel) -> None:
        super().__init__()
        self._stored = weakref.ref(stored)

    def _ad_create_checkpoint(self) -> TapedLevel | None:
        return self._stored()

    def _ad_restore_at_checkpoint(self, checkpoint: TapedLevel) -> TapedLevel:
        return checkpoint


class Combination(FirstOrderBlock):
    """A polynomial through levels, as a level."""

    def __init__(self, unknowns: Unknowns, levels: Sequence[BlockVariable], weights: np.ndarray) -> None:
        super().__init__()
        self._unknowns = unknowns
        self._weights = weights
        for level in levels:
            self.depend_on(level)

    def _state(self, levels: Sequence[TapedLevel]) -> fd.Function:
        if len(levels) == 1:
            return levels[0].state
        states = np.array([self._unknowns.gather(level.state) for level in levels])
        return self._unknowns.scatter(
            affine_combination(self._weights, states), fd.Function(levels[0].state.function_space())
        )

    def value(self) -> Any:
        levels = [each.saved_output for each in self.get_dependencies()]
        return TapedLevel(
            self._state(levels), affine_combination(self._weights, np.array([level.content for level in levels]))
        )

    def _as_vector(self, seed: Any) -> np.ndarray:
        return seed

    def recompute(self, markings: bool = False) -> None:
        self._refuse_control()
        for level in self.get_dependencies():
            if level in REFUSALS and level in self.moved():  # its old value would pass for the new one
                raise NotImplementedError(REFUSALS[level])
        self.get_outputs()[0].checkpoint = self.value()

    def evaluate_adj(self, markings: bool = False) -> None:
        self._refuse_control()
        (output,) = self.get_outputs()
        if output.adj_value is not None:
            seed = self._as_vector(output.adj_value)
            output.adj_value = None
            for weight, level in zip(self._weights, self.get_dependencies(), strict=True):
                level.add_adj_output(weight * seed)

    def _refuse_control(self) -> None:
        if self.get_outputs()[0].is_control:
            raise NotImplementedError(
                "the solution after a step cannot be a control, since the next steps read the whole history. "
                "Control a Function, and give it to set_state"
            )


class Shown(Combination):
    """A polynomial through levels, as a Function."""

    def recompute(self, markings: bool = False) -> None:
        """After one derivative, a schedule of pyadjoint's would drop the subfunctions that the next one needs."""
        super().recompute(markings)
        (output,) = self.get_outputs()
        if len(self.tape.timesteps) > 1:
            steps = self.tape.timesteps[output.creation_timestep : output.last_use + 2]
            readers = [block for step in steps for block in step if output in block.get_dependencies()]
            for step, block in product(steps, readers):
                for each in block.get_outputs():
                    step.adjoint_dependencies.add(each)

    def value(self) -> fd.Function:
        return self._state([each.saved_output for each in self.get_dependencies()])

    def _as_vector(self, seed: fd.Cofunction) -> np.ndarray:
        return np.concatenate([self._unknowns.gather(seed), np.zeros(self._unknowns.content_layout.size)])
