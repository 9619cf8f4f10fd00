"""The errors biotfd raises, and the argument checks shared by its layers."""

import math
from collections.abc import Iterable
from functools import cached_property
from numbers import Integral, Real


class ConvergenceError(RuntimeError):
    """A time step could not be solved. The stepper stays at its last good step."""

    @cached_property
    def cause(self) -> str:
        """The message without any remedy.

        :meta private:
        """
        return str(self)


class MeshError(ValueError):
    """A mesh file cannot be read, or does not hold a usable mesh."""


class CheckpointError(ValueError):
    """A restart file is damaged, too new, or belongs to another problem."""


def finite_number(name: str, value: object) -> float:
    """Return a number or a scalar Constant as a float."""
    try:
        if isinstance(value, bool) or not (isinstance(value, Real) or hasattr(value, "dat")):
            raise TypeError
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def positive_number(name: str, value: object) -> float:
    """Return a positive number or scalar Constant as a float. An error calls it `name`."""
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def integer_between(name: str, value: object, lowest: int, highest: int) -> int:
    """Return the value as an int, if it is an integer from `lowest` to `highest`, both included."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise ValueError(f"{name} must be an integer from {lowest} to {highest}, not {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    """Return the value, if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value


def at(point: Iterable[float]) -> str:
    """Format a point's coordinates for a message."""
    return "(" + ", ".join(f"{x:g}" for x in point) + ")"
