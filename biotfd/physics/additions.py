"""What adds fields and terms to the linear system of a solid and its fluid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import ufl
from ufl.classes import Expr

from biotfd.system.derivatives import Iterate, Linearization
from biotfd.system.system import Field, Physics, Split, System
from biotfd.system.terms import Terms, as_form


class Addition(Physics):
    """Finite strain, wells, contents, creep, the user's parts, or transport. This one adds nothing.

    `BiotProblem` makes them in the order of their fields, then finds any initial stress, calls `make_terms`, sets
    the initial state, and calls `start_from`. Transport makes its terms only then, since it reads those of the
    others. The `fields` that the methods take are those of a whole solution.

    Attributes:
        fields, splits: Those that it adds.
        M, F: The terms that it adds, once they are made.
    """

    fields: Sequence[Field] = ()
    splits: Sequence[Split] = ()
    M = Terms()
    F = Terms()

    def make_terms(self, iterate: Iterate) -> None:
        """It is called once, when the initial stress is known and the initial state is not."""

    def start_from(self, state: fd.Function) -> None:
        """Hear the initial state, when the problem is made."""

    def added_to(self, system: System) -> System:
        """The system with its terms. A sweep takes its splits first."""

        def stated_rate(tests: Sequence[fd.Function]) -> ufl.Form:
            own = self.F.in_rows([field.index for field in self.fields])
            return system.stated_rate(tests) + as_form(own, tests)  # type: ignore[arg-type]

        splits = [*self.splits, *system.splits]
        return replace(system, splits=splits, M=system.M + self.M, F=system.F + self.F, stated_rate=stated_rate)

    def symbols(self, fields: Sequence[Expr], on_wall: bool) -> dict[Expr, Expr]:
        """What takes the place of its placeholders in a law."""
        return {}

    def stresses(self, fields: Sequence[Expr]) -> list[Expr]:
        """What it adds to the stress of the skeleton."""
        return []

    def pore_stresses(self, fields: Sequence[Expr]) -> list[Expr]:
        """What pushes on the skeleton like a pore pressure, and so is part of a total pressure."""
        return []


def slope_forms(name: str, terms: Terms, iterate: Iterate) -> dict[str, ufl.Form]:
    """The blocks of the Jacobian of some terms, by which a restart file knows them."""
    slopes = Linearization.of(terms, iterate).jacobian
    return {
        f"{name}, in its block {block}": as_form(term for term in slopes if term.block == block)
        for block in dict.fromkeys(term.block for term in slopes)
    }


def material_forms(mesh: fd.MeshGeometry, values: Mapping[str, Expr]) -> dict[str, ufl.Form]:
    """A bilinear form for each scalar or tensor, by which a restart file knows it."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    trial = fd.TrialFunction(space)
    test = fd.TestFunction(space)
    return {name: fd.dot(value * fd.grad(trial), fd.grad(test)) * fd.dx for name, value in values.items()}
