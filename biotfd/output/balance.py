"""Where the fluid goes."""

import firedrake as fd
import numpy as np
import pandas as pd
import ufl

from biotfd.forms.expressions import load_form, uniform_value
from biotfd.parallel import global_sum
from biotfd.physics.biot import BiotProblem
from biotfd.stepping.stepper import BDFStepper


def fluid_balance(stepper: BDFStepper) -> pd.DataFrame:
    """The fluid budget at the end of the last step, in volume per time, with a row for each network.

    The columns are ``source`` (wells included), ``stored``, ``exchange`` (passed to other networks), ``outflow``
    and ``defect``, which is what the source leaves unexplained. The outflow through `Pressure` boundaries is
    the scheme's own, so the defect shows only how well the step was solved.
    """
    problem, scheme = stepper.problem, stepper._scheme
    if not isinstance(problem, BiotProblem):
        raise TypeError("fluid_balance needs a stepper for a BiotProblem")
    if scheme.latest is None:
        raise ValueError("fluid_balance describes the last step; take one first")
    system, model, now = scheme.system, problem._model, float(problem.time)
    state = system.to_function(scheme.latest.vector, fd.Function(problem.solution.function_space()))
    pressures = list(state.subfunctions[len(system.mechanics.fields) :])
    problem.time.assign(scheme.latest.data_time)
    try:
        stored = scheme.content_rate(scheme.latest)
        reaction = np.where(system.constraints_p.fixed, system.fluid_supply(scheme.latest.vector) - stored, 0)
        sums = global_sum(
            system.comm, np.array([[stored[at].sum(), reaction[at].sum()] for at in system.flow.slices])
        )
        table = pd.DataFrame(
            {
                "source": [_source(problem, j, p) for j, p in enumerate(pressures)],
                "stored": sums[:, 0],
                "exchange": [_integral(model.transfer(j, pressures), p, fd.dx) for j, p in enumerate(pressures)],
                "outflow": sums[:, 1] + [_leakage(problem, j, p) for j, p in enumerate(pressures)],
            },
            index=pd.Index(model.names, name="network"),
        )
    finally:
        problem.time.assign(now)
    return table.assign(defect=table.source - table.stored - table.exchange - table.outflow)


def _integral(integrand: ufl.classes.Expr, p: fd.Function, measure: ufl.Measure) -> float:
    """As a sum over the test functions of p, so that the quadrature is that of the scheme."""
    if isinstance(integrand, ufl.classes.Zero):
        return 0.0
    parts = fd.assemble(load_form(integrand, fd.TestFunction(p.function_space().collapse()), measure))
    return p.comm.allreduce(float(parts.dat.data_ro.sum()))


def _source(problem: BiotProblem, network: int, p: fd.Function) -> float:
    wells = sum(uniform_value(rate) for index, rate, _ in problem._point_loads if index == network)
    return wells + _integral(problem._model.sources.get(network, ufl.zero()), p, fd.dx)


def _leakage(problem: BiotProblem, network: int, p: fd.Function) -> float:
    """The outflow that Flux and Robin conditions prescribe."""
    total = 0.0
    for outflow in problem._equations.outflows:
        if outflow.network == network:
            for flux in (outflow.flux, ufl.zero() if outflow.conductance is None else outflow.conductance * p):
                total += _integral(flux, p, problem.ds(outflow.where))
    return total
