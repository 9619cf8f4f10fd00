"""Where the solutes and the heat go."""

import firedrake as fd
import pandas as pd
import ufl

from biotfd.output.balance import last_step
from biotfd.parallel import held_by
from biotfd.physics.transport.heat import CarriedHeat
from biotfd.running.stepper import BDFStepper
from biotfd.vertices import as_lagrange


def solute_balance(stepper: BDFStepper, solute: str | None = None) -> pd.DataFrame:
    """A solute's budget at the end of the last step, in amount per time, by network and compartment.

    The columns are ``source`` (less what wells and sinks take), ``stored``, ``decay``, ``exchange`` (passed to
    other networks and compartments), ``outflow`` and ``defect``, which the source leaves unexplained.

    Args:
        stepper: A stepper for a `BiotProblem`, which has taken a step.
        solute: The name of the solute, if there are several.
    """
    with last_step(stepper, "solute_balance") as (problem, solution, imbalance):
        part = problem.transport.solute(solute, "solute_balance")
        layout = stepper.scheme.unknowns.content_layout
        stored = layout.sums(solution.rate)
        rows = {
            end: {
                "source": _total(part.supplied(end)),
                "stored": stored[layout.position[fields[0].index]],
                "decay": _total(part.decayed(end)),
                "exchange": _total(part.exchanged(end)),
                "outflow": 0.0,
            }
            for end, fields in part.fields.items()
        }
        passing = [
            (each.source, each.target, each.kind, _total(part.passed(each)))
            for each in problem.transport.carrier.streams
            if rows.keys() & {each.source, each.target}
        ]
        for end in part.networks:
            for into, functional in part.through_held(None, end).items():
                passing.append((end, into, "outflow" if into is None else "exchange", functional.of(imbalance)))
    for source, target, kind, amount in passing:
        if source in rows:
            rows[source][kind] += -amount if kind == "source" else amount
        if target in rows:
            rows[target][kind] -= amount
    names = [problem.equations.model.pressure_names[end] for end in rows]
    return _with_defect(pd.DataFrame(rows.values(), index=pd.Index(names, name="network")), stepper)


def heat_balance(stepper: BDFStepper) -> pd.DataFrame:
    """The heat budget at the end of the last step, as one row of powers. Heat counts from the initial T₀.

    The columns are ``source`` (with what wells and the fluid's sources bring), ``stored``, ``fluid`` (the heat
    of the fluid that is being stored), ``gradient`` (which warms the fluid that flows up a gradient of T₀),
    ``outflow`` (conducted and carried) and ``defect``, which the source leaves unexplained.

    Args:
        stepper: A stepper for a `BiotProblem` with a `Heat`, which has taken a step.
    """
    with last_step(stepper, "heat_balance") as (problem, solution, imbalance):
        part = problem.transport.needed_heat("heat_balance")
        layout = stepper.scheme.unknowns.content_layout
        rate = layout.scatter(solution.rate, fd.Cofunction(problem.solution.function_space().dual()))
        row = {
            "source": _total(part.supplied()),
            "stored": layout.sums(solution.rate)[layout.position[part.fields[0][0].index]],
            "fluid": _in_stored_fluid(part, solution.level.state, rate, len(problem.equations.V)),
            "gradient": _total(part.along_reference()),
            "outflow": _total(part.conducted(None))
            + sum(each.of(imbalance) for each in part.through_held(None, 0).values()),
        }
        for stream in problem.transport.carrier.streams:
            if stream.kind == "source":
                row["source"] -= _total(part.passed(stream))
            elif stream.where:
                row["outflow"] += _total(part.passed(stream))
    return _with_defect(pd.DataFrame([row], index=["heat"]), stepper)


def _in_stored_fluid(part: CarriedHeat, state: fd.Function, rate: fd.Cofunction, first: int) -> float:
    """fluid_capacity·(T - T₀) Σ dm_j/dt. `first` is the index of the first pressure."""
    if part.fluid_capacity is None:
        return 0.0
    field = part.fields[0][0]
    warming = fd.Function(as_lagrange(field.space))
    warming.dat.data_wo[:] = state.subfunctions[field.index].dat.data_ro - part.reference[0].dat.data_ro
    heat = fd.Function(state.function_space()[first].collapse()).interpolate(part.fluid_capacity * warming)
    return state.comm.allreduce(sum(heat.dat.data_ro @ rate.dat[first + j].data_ro for j in part.networks))


def _total(form: ufl.Form) -> float:
    """The value of a form; of a linear one, for a test function of 1."""
    if form.empty():
        return 0.0
    if not form.arguments():
        return float(fd.assemble(form))
    test = form.arguments()[0]
    return _total(ufl.replace(form, {test: fd.as_vector([1] * len(test)) if test.ufl_shape else 1}))


def _with_defect(table: pd.DataFrame, stepper: BDFStepper) -> pd.DataFrame:
    defect = table.source - table.drop(columns="source").sum(axis=1)
    return held_by(table.assign(defect=defect), stepper.problem.mesh.comm)
