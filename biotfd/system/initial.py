"""Expressions for the fields to start from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.spaces import is_finite, is_real
from biotfd.system.expressions import is_uniform, uniform_value


@dataclass(frozen=True)
class InitialField:
    """The expression for one field, and the nodes at which it is zero instead."""

    #: For messages.
    name: str
    #: Among the fields of the solution.
    index: int
    expression: Expr
    zero_at: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))


def by_field(name: str, expression: Expr, like: fd.Function, first: int) -> Iterator[InitialField]:
    """Split an expression for a Function that may be mixed, whose fields begin at the index `first`."""
    if len(spaces := like.function_space()) == 1:
        yield InitialField(name, first, expression)
        return
    components = iter(expression)
    for index, space in enumerate(spaces, first):
        entries = np.empty(space.value_shape, dtype=object)
        for at in np.ndindex(entries.shape):
            entries[at] = next(components)
        yield InitialField(name, index, ufl.as_tensor(entries.tolist()))


def fill(state: fd.Function, fields: Sequence[InitialField]) -> fd.Function:
    """Interpolate the given fields into a state, and zero the others. If one is not finite, nothing changes."""
    result = fd.Function(state.function_space())
    for each in fields:
        part = fd.Function(state.function_space()[each.index].collapse())
        if not is_real(part.function_space()):
            part.interpolate(each.expression)
        elif is_uniform(each.expression):
            part.assign(uniform_value(expand_derivatives(each.expression)))
        else:
            dx = fd.dx(part.function_space().mesh())
            part.assign(fd.assemble(each.expression * dx) / fd.assemble(1 * dx))
        if not is_finite(part):
            raise ValueError(f"{each.name} is not finite everywhere")
        part.dat.data[each.zero_at] = 0
        part.dat.copy(result.dat[each.index])
    return state.assign(result)
