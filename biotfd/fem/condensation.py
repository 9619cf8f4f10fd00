"""Eliminating the local fields y from the Jacobian of a step.

Their rows are E δu + D δy = r, where D is diagonal. So δy = D⁻¹ r - D⁻¹E δu, and the solvers never see y: the first
part goes into the right side, and the second into the blocks of u. To them, y is held like a constrained unknown.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from biotfd.fem.action import FormAction
from biotfd.fem.assembly import Assembler, FormMatrix, WholeMatrix
from biotfd.fem.block_matrix import BlockMatrix
from biotfd.fem.layout import Layout, Unknowns
from biotfd.fem.matrices import Matrix
from biotfd.fem.sparsity import Rows, add
from biotfd.system.expressions import inputs
from biotfd.system.local import condensed
from biotfd.system.terms import Term, with_own_quadrature

if TYPE_CHECKING:
    from biotfd.fem.operator import AssembledTerms


class CondensedMatrix(FormMatrix):
    """A block of u: the operator's own, if it has one, plus the terms in the local fields as they follow u."""

    def __init__(
        self, own: Matrix | None, action: FormAction, terms: Sequence[Term], columns: Layout, h: fd.Constant
    ) -> None:
        super().__init__(terms, action.row_layout, columns)
        self.own = own
        self._action = action
        self._h = h
        self._assembler = Assembler()
        self._seen: tuple = ()
        self._forms_hold_h = h in inputs(*(term.form for term in terms))
        self._whole = None
        if isinstance(own, WholeMatrix):  # one quadrature lets the terms share a kernel
            own_terms = [replace(term, form=with_own_quadrature(term.form)) for term in own.terms]
            self._whole = WholeMatrix([*own_terms, *terms], columns)

    def follow(self, times: object) -> None:
        """Follow h and the operator. `times` changes with the times of the local fields."""
        now = self._action.version, times, float(self._h), self.own and self.own.version
        if now == self._seen:
            return
        if self._whole:  # to assemble the largest matrix is quicker than to add up its copies
            self.mat = self._whole.assemble(self._assembler, 0).mat
            self.version += 1
        else:
            forms_are_new = now[:2] != self._seen[:2] or self._forms_hold_h
            self.fill(self._rows(self._assembler.anew() if forms_are_new else self._assembler), spare=True)
        self._seen = now

    def _rows(self, assembler: Assembler) -> Rows:
        rows = assembler.rows(self.terms, self.row_layout, self.column_layout, finite=True)
        return add(self.own.rows(), rows) if self.own else rows


class Condensation:
    """The elimination for one h. Without local fields, it changes nothing.

    Attributes:
        marks: True at the local unknowns of a state.
        jacobians: For M, F and G, the Jacobian between the other splits, after the elimination.
    """

    def __init__(self, unknowns: Unknowns, M: "AssembledTerms", F: "AssembledTerms", G: "AssembledTerms") -> None:
        self._unknowns = unknowns
        self._parts = (M, F, G)
        self._local = unknowns.local_split
        self._h = fd.Constant(1.0)
        self._condensed: list[CondensedMatrix] = []
        self.marks = unknowns.marks(unknowns.splits[self._local].fields if self._local else [])
        self.jacobians = {part: self._reduced(part) for part in self._parts}

    def _reduced(self, part: "AssembledTerms") -> BlockMatrix:
        unknowns = self._unknowns
        source, solid = unknowns.fields[0], next(iter(unknowns.splits))
        blocks: dict = {pair: block for pair, block in part.jacobian.blocks.items() if self._local not in pair}
        for (row, _), action in part.jacobian.blocks.items():
            if isinstance(action, FormAction):
                terms = [condensed(term, unknowns.fields[term.block[1]], source, self._h) for term in action.terms]
                own = blocks.get((row, solid))
                blocks[row, solid] = CondensedMatrix(own, action, terms, unknowns.splits[solid], self._h)
                self._condensed.append(blocks[row, solid])
        return part.jacobian.with_blocks(blocks)

    @property
    def version(self) -> tuple:
        return tuple(block.version for block in self._condensed)

    def update(self, h: float) -> None:
        """Follow the step and the operator."""
        if not (name := self._local):
            return
        self._h.assign(h)
        content, rate = (part.jacobian.blocks[name, name] for part in self._parts[:2])
        self._diagonal = content.diagonal() + h * rate.diagonal()
        for block in self._condensed:
            block.follow(rate.version)

    def without_local(self, vector: np.ndarray) -> np.ndarray:
        """The vector with zeros at the local unknowns."""
        return np.where(self.marks, 0, vector) if self._local else vector

    def following(self, change: np.ndarray) -> np.ndarray:
        """A change of the state, whose local fields are set in place to those that go with its u."""
        if name := self._local:
            at = self._unknowns.at
            solid = next(iter(at))
            change[at[name]] = -(self._parts[0].jacobian.blocks[name, solid] @ change[at[solid]]) / self._diagonal
        return change

    def response(self, load: np.ndarray) -> np.ndarray:
        """The change of the local fields alone that meets their rows of a load."""
        change = np.zeros(len(load))
        if self._local:
            change[self.marks] = load[self.marks] / self._diagonal
        return change

    def eliminated(self, load: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
        """That response, and the load that it leaves in the other rows."""
        if not self._local:
            return 0.0, load
        change = self.response(load)
        left = np.where(self.marks, 0, load)
        for rows, factor, action in self._actions():
            left[rows] -= factor * (action @ change[self.marks])
        return change, left

    def transposed_load(self, load: np.ndarray) -> np.ndarray:
        """The right side of the transposed system, after the elimination."""
        if not (name := self._local):
            return load
        solid, where = next(iter(self._unknowns.at.items()))
        left = np.where(self.marks, 0, load)
        left[where] -= (
            self._parts[0].jacobian.blocks[name, solid].transposed_times(load[self.marks] / self._diagonal)
        )
        return left

    def transposed_solution(self, solution: np.ndarray, load: np.ndarray) -> np.ndarray:
        """A solution of that system, whose local part is set in place from the whole right side."""
        if self._local:
            taken = sum(
                factor * action.transposed_times(solution[rows]) for rows, factor, action in self._actions()
            )
            solution[self.marks] = (load[self.marks] - taken) / self._diagonal
        return solution

    def _actions(self) -> list[tuple[slice, float, FormAction]]:
        """The blocks of the other rows by the local fields, each with its rows and its factor in the step."""
        return [
            (self._unknowns.at[row], factor, block)
            for part, factor in zip(self._parts, (1.0, float(self._h), 1.0), strict=True)
            for (row, _), block in part.jacobian.blocks.items()
            if isinstance(block, FormAction)
        ]
