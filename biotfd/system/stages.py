"""Cutting a system into stages: groups of splits that can be solved one after the other.

A passive tracer depends on the flow, and the flow not on it. So it is a later stage, to which the flow is data.
Each stage is a `System` of its own, which may be linear though the whole is not.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from scipy.sparse.csgraph import shortest_path

from biotfd.system.system import Split, System
from biotfd.system.terms import Terms


def stages_of(system: System) -> list[System]:
    """The stages, in the order of their solves. If every split depends on every other, that is the system."""
    groups = _groups(system)
    return [system] if len(groups) == 1 else [stage_of(system, splits) for splits in groups]


def _groups(system: System) -> list[list[Split]]:
    """The strongly connected components of the graph of who reads whom."""
    splits = system.splits
    reads = np.array([[_reads(system, row, column) for column in splits] for row in splits])
    needs = np.isfinite(shortest_path(reads.astype(float)))
    groups: list[set[int]] = []
    for index in np.argsort(needs.sum(axis=1), kind="stable"):
        if any(index in group for group in groups):
            continue
        members = set(np.flatnonzero(needs[index] & needs[:, index]).tolist())
        # A stage needs a content to step. Splits without one join their neighbours.
        if groups and not all(any(splits[at].is_transient for at in each) for each in (groups[-1], members)):
            members |= groups.pop()
        groups.append(members)
    return [[splits[at] for at in sorted(group)] for group in groups]


def _reads(system: System, row: Split, column: Split) -> bool:
    functions = system.iterate.of([field.index for field in column.fields]).functions
    terms = (system.M + system.F).in_rows([field.index for field in row.fields])
    return any(term.inputs & functions for term in terms)


def stage_of(system: System, splits: Sequence[Split]) -> System:
    """The system of some splits, to which the others are data."""
    indices = sorted(field.index for split in splits for field in split.fields)
    place = {index: at for at, index in enumerate(indices)}
    iterate = system.iterate.of(indices)
    M, F = (terms.renumbered(indices) for terms in (system.M, system.F))
    data = (system.iterate.functions - iterate.functions) | system.physics.carried_inputs
    boundary_values = [copy.copy(value) for value in system.boundary_values if value.field in place]
    for value in boundary_values:
        value.field = place[value.field]

    def stated_rate(tests: Sequence[fd.Function]) -> ufl.Form:
        return system.stated_rate(
            [tests[place[each.index]] if each.index in place else fd.Function(each.space) for each in system.fields]
        )

    return replace(
        system,
        splits=[
            replace(split, fields=tuple(replace(field, index=place[field.index]) for field in split.fields))
            for split in splits
        ],
        iterate=iterate,
        M=M,
        F=F,
        stated_rate=stated_rate,
        boundary_values=boundary_values,
        constraints=[
            replace(tie, field=place[tie.field], master=None if tie.master is None else place[tie.master])
            for tie in system.constraints
            if tie.field in place
        ],
        stabilization=system.stabilization and list(Terms(system.stabilization).renumbered(indices)),  # type: ignore[arg-type]
        unstressed_stiffness=system.unstressed_stiffness if 0 in place else (),
        indices=indices,
        upstream=data & frozenset().union(*(term.inputs for term in M + F)),
    )
