"""Where the fluid goes."""

import firedrake as fd
import pandas as pd
import ufl

from biotfd.forms.definition import Forms
from biotfd.forms.expressions import load_form, uniform_value
from biotfd.parallel import held_by
from biotfd.physics.biot import BiotProblem
from biotfd.stepping import clock
from biotfd.stepping.stepper import BDFStepper


def fluid_balance(stepper: BDFStepper) -> pd.DataFrame:
    """The fluid budget at the end of the last step, in volume per time, with a row for each network.

    The columns are ``source`` (wells included), ``stored``, ``exchange`` (passed to other networks), ``outflow``
    and ``defect``, which is what the source leaves unexplained. The outflow through `Pressure` boundaries is
    the scheme's own, so the defect is round-off, or in the paper's mode what the sweeps have left undone.
    """
    problem, scheme, solution = stepper.problem, stepper.scheme, stepper.scheme.latest
    if not isinstance(problem, BiotProblem):
        raise TypeError("fluid_balance needs a stepper for a BiotProblem")
    if solution is None:
        raise ValueError("fluid_balance describes the last step; take one first")
    flow, model = scheme.unknowns.flow, problem.equations.model
    pressures = list(solution.level.state.subfunctions[len(scheme.forms.V) :])
    with clock.borrowed(problem.time):
        problem.time.assign(scheme.jumps.data_time(solution.level.t))
        drained = -flow.gather(fd.assemble(scheme.symbolic_residual(solution)[1])) / solution.formula.h
        sums = [flow.sums(each) for each in (solution.rate, drained * scheme.operators.on_p.fixed)]
        table = pd.DataFrame(
            {
                "source": [_source(problem, scheme.forms, j, p) for j, p in enumerate(pressures)],
                "stored": sums[0],
                "exchange": [_integral(model.transfer(j, pressures), p, fd.dx) for j, p in enumerate(pressures)],
                "outflow": sums[1] + [_leakage(problem, j, p) for j, p in enumerate(pressures)],
            },
            index=pd.Index(model.names, name="network"),
        )
    return held_by(table.assign(defect=table.source - table.stored - table.exchange - table.outflow), flow.comm)


def _integral(integrand: ufl.classes.Expr, p: fd.Function, measure: ufl.Measure) -> float:
    """As a sum over the test functions of p, so that the quadrature is that of the scheme."""
    if isinstance(integrand, ufl.classes.Zero):
        return 0.0
    parts = fd.assemble(load_form(integrand, fd.TestFunction(p.function_space().collapse()), measure))
    return p.comm.allreduce(float(parts.dat.data_ro.sum()))


def _source(problem: BiotProblem, forms: Forms, network: int, p: fd.Function) -> float:
    wells = sum(uniform_value(well.rate) for well in forms.point_sources if well.field == network)
    return wells + _integral(problem.equations.model.sources.get(network, ufl.zero()), p, fd.dx)


def _leakage(problem: BiotProblem, network: int, p: fd.Function) -> float:
    """The outflow that Flux and Robin conditions prescribe."""
    total = 0.0
    for outflow in problem.equations.outflows:
        if outflow.network == network:
            for flux in (outflow.flux, ufl.zero() if outflow.conductance is None else outflow.conductance * p):
                total += _integral(flux, p, problem.ds(outflow.where))
    return total
