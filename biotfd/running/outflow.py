"""The fluid, solute or heat that leaves through a boundary, at the time that a run shows."""

from typing import Any

from pyadjoint import AdjFloat

from biotfd.adjoint.annotation import hidden, recording
from biotfd.adjoint.guards import guard
from biotfd.running.run import Run

_OUTDATED = "an outflow that is read after values or fields were assigned is not differentiated; read it before"


@hidden()
def outflow(run: Run, where: Any, network: str | None, solute: str | None, heat: bool) -> float:
    scheme = run.scheme
    functional = scheme.system.physics.outflow(where, network, solute, heat)
    change = run.changes.look()
    t = run.changes.t
    state = run.changes.state
    rate = run.content_rate(t)
    data_time = run.data_time(t)
    if change.fields:  # as for a new stepper, their content is taken to stand still
        scheme.stages.invalidate(change.inputs)
        state = scheme.unknowns.gather(run.problem.solution)
        rate = 0 * rate
        data_time = float(run.problem.time)
    with run.as_solved(data_time) as assigned:
        value = functional.of(scheme.imbalance(state, rate))
    if not recording():
        return value
    # The tape would follow an assignment at once.
    if run.tape.fields_were_set() or assigned or change.inputs or change.fields:
        guard([number := AdjFloat(value)], run.problem.sources_of_results(), _OUTDATED)
        return number
    return run.tape.evaluated(value, functional, data_time, run.polynomial(), run.rate(t))
