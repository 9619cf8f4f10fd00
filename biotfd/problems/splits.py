"""Sorting the fields of a system into splits."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import firedrake as fd

from biotfd.spaces import is_real
from biotfd.system.derivatives import Iterate, Linearization
from biotfd.system.system import Field, Split
from biotfd.system.terms import Term, Terms, as_form

Groups = dict[str, list[int]]


def checked_splits(splits: Any, count: int) -> Groups | None:
    """The user's mapping, with each of `count` fields in exactly one split. Empty splits are dropped."""
    if splits is None:
        return None
    if not isinstance(splits, Mapping):
        raise TypeError(
            "splits must map names to lists of field indices, as in {'flow': [1], 'mechanics': [0]}, "
            f"not {splits!r}"
        )
    groups: Groups = {}
    for name, given in splits.items():
        # PETSc's options ignore the case.
        if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]*", name)):
            raise ValueError(
                f"the name of a split goes into options, so it is a letter and then a-z, 0-9 or _; not {name!r}"
            )
        indices = list(given) if isinstance(given, Iterable) else [given]
        if not all(
            isinstance(each, Integral) and not isinstance(each, bool) and 0 <= int(each) < count for each in indices
        ):
            raise ValueError(f"the split {name!r} must list field indices from 0 to {count - 1}, not {given!r}")
        if indices:
            groups[name] = sorted(map(int, indices))
    for index in range(count):
        homes = [name for name, indices in groups.items() for each in indices if each == index]
        if len(homes) != 1:
            where = f"in two splits or twice in one: {homes}" if homes else "in no split"
            raise ValueError(f"the field {index} is {where}. Each field must be in exactly one split")
    return groups


def make_splits(groups: Groups | None, names: Sequence[str], iterate: Iterate, M: Terms, F: Terms) -> list[Split]:
    """The splits of these groups of fields, or of the default ones. Raises if the terms leave a block singular."""
    content, rate = (Linearization.of(terms, iterate).jacobian for terms in (M, F))
    blocks = {term.block for term in content + rate}
    stored = {term.block[0] for term in M}
    for index, name in enumerate(names):
        if all(row != index for row, _ in blocks):
            raise ValueError(
                "the system is singular: no term that depends on `solution` is tested with the field "
                f"{index} ({name!r})"
            )
        if all(column != index for _, column in blocks):
            raise ValueError(f"the system is singular: neither M nor F depends on the field {index} ({name!r})")
    constraints = [index for index in range(len(names)) if (index, index) not in blocks]
    groups = groups or _default_groups(len(names), stored, constraints, blocks)
    splits = []
    for name, indices in groups.items():
        for index in set(indices).intersection(constraints):
            if not (
                any((index, other) in blocks for other in indices)
                and any((other, index) in blocks for other in indices)
            ):
                raise ValueError(
                    f"the block of the split {name!r} is singular: the field {index} ({names[index]!r}) is "
                    "missing from its own equation. Put it into the split of the fields that it constrains"
                )
        transient = not stored.isdisjoint(indices)
        multipliers = constraints if transient else algebraic_multipliers(indices, rate, iterate)
        fields = [Field(i, iterate.fields[i].function_space(), names[i], i in multipliers) for i in indices]
        splits.append(Split(name, tuple(fields), transient))
    return splits


def _default_groups(count: int, stored: set[int], constraints: list[int], blocks: set[tuple[int, ...]]) -> Groups:
    home = {index: "flow" if index in stored else "mechanics" for index in range(count) if index not in constraints}
    for _ in constraints:  # a multiplier may constrain another
        for index in constraints:
            partners = [other for other in home if (index, other) in blocks and (other, index) in blocks]
            if partners and index not in home:
                home[index] = home[partners[0]]
    groups = {
        name: [index for index in range(count) if home.get(index, "flow") == name] for name in ("flow", "mechanics")
    }
    return {name: indices for name, indices in groups.items() if indices}


def algebraic_multipliers(indices: Sequence[int], jacobian: Sequence[Term], iterate: Iterate) -> list[int]:
    """The fields of an algebraic split whose diagonal block is zero, or negative like that of a total pressure."""
    found = []
    for index in indices if len(indices) > 1 else ():
        own = as_form(term for term in jacobian if term.block == (index, index))
        space = iterate.fields[index].function_space()
        signed = index != indices[0] and not is_real(space)
        if own.empty() or signed and space.comm.allreduce(fd.assemble(own, diagonal=True).dat.data_ro.sum()) <= 0:
            found.append(index)
    return found
