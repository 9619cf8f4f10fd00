"""Where the fluid goes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
import ufl

from biotfd.adjoint.annotation import hidden
from biotfd.adjoint.guards import warn_of_plain_numbers
from biotfd.parallel import held_by
from biotfd.physics.biot import BiotProblem
from biotfd.physics.equations import Equations
from biotfd.running.stepper import BDFStepper
from biotfd.stepping.scheme import Solution
from biotfd.system.expressions import uniform_value


@contextmanager
def last_step(stepper: BDFStepper, name: str) -> Iterator[tuple[BiotProblem, Solution, fd.Cofunction]]:
    """The problem, the last solve and its imbalance. Meanwhile the data and the iterate are those of that solve."""
    scheme = stepper.scheme
    if not isinstance(stepper.problem, BiotProblem):
        raise TypeError(f"{name} needs a stepper for a BiotProblem")
    if (solution := scheme.latest) is None:
        raise ValueError(f"{name} describes the last step; take one first")
    warn_of_plain_numbers(name, "assemble forms of the fields")
    level = solution.level
    with hidden(), stepper.course.as_solved(scheme.jumps.data_time(level.t)):
        yield stepper.problem, solution, scheme.imbalance(level.state_vector, solution.rate)


def fluid_balance(stepper: BDFStepper) -> pd.DataFrame:
    """The fluid budget at the end of the last step, in volume per time, by network, compartment and well.

    The columns are ``source`` (with inflows, and wells without a radius), ``stored``, ``exchange`` (passed to
    other rows), ``outflow`` and ``defect``, which is what the source leaves unexplained. The outflow through
    `Pressure` boundaries is the scheme's own, so the defect is round-off. In the paper's mode, and with nonlinear
    or conservative flow, it is what the iteration has left undone.

    Args:
        stepper: A stepper for a `BiotProblem`, which has taken a step.
    """
    with last_step(stepper, "fluid_balance") as (problem, solution, drained):
        fields = solution.level.state.subfunctions
        source, exchange, outflow = _flows(problem.equations, fields, drained)
        of_wells = [
            [each.contacts.sums(each.contacts.assembled(flow(fields))) for flow in (each.rate, each.inflow)]
            for each in problem.wells.bores
        ]
    flow = stepper.scheme.unknowns.content_layout
    table = pd.DataFrame(
        {
            "source": source,
            "stored": flow.sums(solution.rate)[: len(source)],
            "exchange": exchange,
            "outflow": outflow,
        },
        index=problem.equations.model.pressure_names,
    )
    for bores, (rates, inflows) in zip(problem.wells.bores, of_wells, strict=True):
        stored = fd.Function(bores.fields[0].space)
        stored.dat.data_wo[:] = solution.rate[flow.where(bores.fields[0].index)]
        rows = {"source": rates, "stored": bores.contacts.sums(stored), "exchange": inflows, "outflow": 0.0}
        names = [well.name or f"well at {well.point}" for well in bores.wells]
        table.loc[table.index[bores.network], "exchange"] -= inflows.sum()
        table = pd.concat([table, pd.DataFrame(rows, index=names)])
    table.index.name = "network"
    return held_by(table.assign(defect=table.source - table.stored - table.exchange - table.outflow), flow.comm)


def _flows(equations: Equations, fields: Sequence[fd.Function], drained: fd.Cofunction) -> np.ndarray:
    model = equations.model
    pressures = list(fields[len(equations.V) :][: len(model.pressure_names)])
    source, exchange, outflow = flows = np.zeros((3, len(pressures)))

    def assemble(form: ufl.Form) -> Any:
        return fd.assemble(equations.laws.form_at(form, fields))

    def integral(integrand: ufl.classes.Expr, p: fd.Function) -> float:
        """As a sum over the test functions of p, so that the quadrature is that of the scheme."""
        if isinstance(integrand, ufl.classes.Zero):
            return 0.0
        parts = assemble(model.geometry.load(integrand, fd.TestFunction(p.function_space().collapse())))
        return p.comm.allreduce(float(parts.dat.data_ro.sum()))

    for load in equations.nodal_loads:
        if load.label == "well":
            source[load.block[0] - len(equations.V)] += uniform_value(load.factor)
    for j, p in enumerate(pressures[: len(model.names)]):
        source[j] += integral(model.sources.get(j, ufl.zero()), p)
        exchange[j] += integral(model.transfer(j, pressures), p)
        targets = {into: each.of(drained) for into, each in equations.outlets.by_target(None, j).items()}
        outflow[j] = targets.pop(None)
        exchange[j] += sum(targets.values())
        exchange -= list(targets.values())
    for j, cavity in enumerate(equations.cavities.values(), len(model.names)):
        source[j] = uniform_value(cavity.inflow)
        exchange[j] += assemble(equations.once(model.transfer(j, pressures) + fd.Constant(0.0)))
        outflow[j] = assemble(cavity.mean(cavity.leak * (pressures[j] - cavity.outlet_pressure)))
    return flows
