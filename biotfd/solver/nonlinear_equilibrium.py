"""Solving algebraic rows that are not linear, for given transient fields."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from biotfd.fem.operator import Operator
from biotfd.solver.report import SplittingError
from biotfd.solver.settings import read_settings
from biotfd.solver.step_solver import StepSolver
from biotfd.solver.stopping import Goal
from biotfd.system.expressions import ONE
from biotfd.system.residual import StepResidual
from biotfd.system.system import Split, System
from biotfd.system.terms import Term, Terms

_ACCURACY = 1e-9


def solve_nonlinear_equilibrium(system: System, state: fd.Function) -> None:
    """Set the algebraic fields of a state, by one step of a system whose transient fields stand still."""
    algebraic = [split for split in system.splits if not split.is_transient]
    given = tuple(
        replace(field, is_multiplier=False, decay_time=None)
        for field in system.fields
        if not any(field in split.fields for split in algebraic)
    )
    own = [field.index for split in algebraic for field in split.fields]
    masses = [fd.inner(system.iterate.fields[each.index], fd.TestFunction(each.space)) * fd.dx for each in given]
    still = replace(
        system,
        splits=[Split("given", given, is_transient=True), *algebraic],
        M=Terms(Term((field.index,), ONE, mass) for field, mass in zip(given, masses, strict=True)),
        F=system.F.in_rows(own),
        boundary_values=[value for value in system.boundary_values if value.field in own],
        constraints=[tie for tie in system.constraints if tie.field in own],
    )
    settings = read_settings({"biot_splitting": "fixed_strain", "biot_block_solver": "auto"}, "biotfd_setup_")
    operator = Operator(StepResidual(still))
    start = operator.unknowns.gather(state)
    solver = StepSolver(operator, settings, 1.0, start)
    goal = Goal.within(_ACCURACY, solver.admissible(start), operator.content)
    try:
        root = solver.solve(goal, [start], 1.0, operator.content(start), float(system.time))[0]
    except SplittingError as failure:
        raise SplittingError(f"no equilibrium was found: {failure.cause}") from None
    operator.unknowns.algebraic_layout.scatter(np.array(root[operator.unknowns.algebraic]), state)
