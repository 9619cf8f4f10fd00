"""What all of biotfd's blocks share."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import firedrake as fd
from pyadjoint import Block, get_working_tape
from pyadjoint.block_variable import BlockVariable

#: For a variable that is not differentiated, why not.
REFUSALS: WeakKeyDictionary = WeakKeyDictionary()


def in_order(inputs: Iterable[Any]) -> list:
    """Constants and Functions, alike on every rank."""
    return sorted(inputs, key=lambda item: (isinstance(item, fd.Function), item.count()))


class FirstOrderBlock(Block):
    """A block that gives first derivatives by the adjoint, and refuses the tangent linear model."""

    _moved: WeakSet | None = None

    def __init__(self) -> None:
        super().__init__()
        self.tape = get_working_tape()

    def depend_on(self, variable: BlockVariable) -> BlockVariable:
        """Unlike `add_dependency`, on this very variable, which need not be its object's latest."""
        if variable not in self._dependencies:
            self._dependencies.append(variable)
            if variable.checkpoint is None and variable.output.block_variable is variable:
                variable.save_output()
            self.tape.add_to_checkpointable_state(variable, variable.last_use)
            variable.last_use = self.tape.latest_timestep
        return variable

    def record(self, *outputs: Any) -> list[BlockVariable]:
        self.tape.add_block(self)
        for output in outputs:
            self.add_output(output.create_block_variable())
        return self.get_outputs()

    def moved(self) -> WeakSet:
        """While a functional is evaluated: its controls, and all that depends on them."""
        if FirstOrderBlock._moved is None:
            found: WeakSet = WeakSet()
            FirstOrderBlock._moved = found
            for block in self.tape.get_blocks():
                found.update(each for each in block.get_dependencies() if each.is_control)
                if any(each in found for each in block.get_dependencies()):
                    found.update(block.get_outputs())
        return FirstOrderBlock._moved

    def reset(self) -> None:
        FirstOrderBlock._moved = None

    def reset_variables(self, types: Any = None) -> None:
        self.reset()
        super().reset_variables(types)

    def evaluate_tlm(self, markings: bool = False) -> None:
        if any(each.tlm_value is not None for each in self.get_dependencies()):
            raise NotImplementedError(
                "biotfd gives first derivatives by the adjoint, and no tangent linear model or Hessian. "
                "Use a method that needs only the gradient, such as L-BFGS-B"
            )
