"""The fluid that leaves through a boundary, at the time that a run shows."""

from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat

from biotfd.stepping import clock
from biotfd.stepping.run import Run
from biotfd.taping.guards import guard
from biotfd.taping.switch import hidden, recording

_OUTDATED = "an outflow that is read after values or fields were assigned is not differentiated; read it before"


@hidden()
def outflow(run: Run, where: Any, network: str | None) -> float:
    scheme, forms, (t, (levels, weights)) = run.scheme, run.scheme.forms, run.rate()
    total, contents = forms.physics.outflow(forms.fields, where, network), scheme.levels.contents(levels)
    drained = scheme.drained(run.changes.state, weights @ (contents - contents[0]), t)
    scheme.unknowns.scatter_apart(run.changes.state, *forms.iterate)
    with clock.borrowed(forms.time):
        scheme.operators.update(data_time := scheme.jumps.data_time(t))
        value = total.of(scheme.unknowns.flow.scatter(drained, fd.Cofunction(forms.Q.dual())))
    if not recording():
        return value
    # The stepper's matrices follow an assignment only in the next step, and the tape would at once.
    if run.journal.fields_were_set() or (change := run.changes.look()).inputs or change.fields:
        guard([number := AdjFloat(value)], run.problem.sources_of_results(), _OUTDATED)
        return number
    return run.journal.summed(value, total, data_time, run.polynomial(), (levels, weights))
