"""The named quantities that writers and recorders follow."""

from collections.abc import Mapping
from typing import Any

from ufl.classes import Expr

from biotfd.problems.transient import TransientProblem
from biotfd.system.expressions import as_field


def quantities(problem: TransientProblem, extra: Mapping[str, Any] | None) -> dict[str, Expr]:
    """The problem's fields, followed by the user's expressions."""
    named: dict[str, Expr] = dict(problem.fields)
    for name, value in (extra or {}).items():
        if not isinstance(name, str) or name in named:
            raise ValueError(f"each name in extra must be a string that no field has, not {name!r}")
        named[name] = as_field(f"the extra quantity {name!r}", value, None)
    return named
