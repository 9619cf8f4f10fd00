"""The fluid that leaves through a boundary, at the time that a run shows."""

from typing import Any

from pyadjoint import AdjFloat

from biotfd.adjoint.annotation import hidden, recording
from biotfd.adjoint.guards import guard
from biotfd.running.run import Run

_OUTDATED = "an outflow that is read after values or fields were assigned is not differentiated; read it before"


@hidden()
def outflow(run: Run, where: Any, network: str | None) -> float:
    scheme = run.scheme
    t, (levels, weights) = run.rate()
    functional = scheme.system.physics.outflow(where, network)
    contents = scheme.levels.contents(levels)
    with scheme.assembled_at(data_time := scheme.jumps.data_time(t)):
        value = functional.of(scheme.imbalance(run.changes.state, weights @ (contents - contents[0])))
    if not recording():
        return value
    # The stepper's matrices follow an assignment only in the next step, and the tape would at once.
    if run.tape.fields_were_set() or (change := run.changes.look()).inputs or change.fields:
        guard([number := AdjFloat(value)], run.problem.sources_of_results(), _OUTDATED)
        return number
    return run.tape.evaluated(value, functional, data_time, run.polynomial(), (levels, weights))
