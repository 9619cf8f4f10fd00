"""Saving a run, and going on with it."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from biotfd import checksums
from biotfd.adjoint.annotation import hidden
from biotfd.errors import CheckpointError
from biotfd.fem.layout import Layout
from biotfd.parallel import on_root
from biotfd.running.restart.identity import Identity, of_loads
from biotfd.running.restart.opening import opened
from biotfd.running.restart.record import finish, read_record
from biotfd.running.restart.transfer import Portable
from biotfd.running.run import Run
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.global_error import GlobalError
from biotfd.stepping.history import History
from biotfd.stepping.log import Step
from biotfd.system import clock


@hidden()
def save(
    path: str | os.PathLike, run: Run, more: Mapping[str, Any] = {}, functions: Sequence[fd.Function] = ()
) -> None:
    """`more` goes into the record, and `load_functions` reads the functions back."""
    scheme = run.scheme
    steps = run.steps
    history = run.next_history()
    path = Path(path)
    mesh = run.problem.mesh
    states = [*scheme.levels.states(history.levels), scheme.norm.origin]
    contents = list(scheme.levels.contents(history.levels))
    data_time = scheme.jumps.data_time(history.t)
    with scheme.assembled_at(data_time):
        scheme.stages.read_at(states[0])
        scheme.solver.forget_matrices()
        for correction in scheme.solver.linear.recycler.as_saved():
            states.append(np.zeros(scheme.unknowns.size))
            states[-1][scheme.stages.main.of_state] = correction
        record = {"problem": Identity(scheme).describe(), "loads": of_loads(scheme, states[0]).tolist()}
    record |= {
        "mesh_name": mesh.name,
        **more,
        "ceiling": scheme.ceiling,
        "units": scheme.system.physics.units(),
        "sampled": run.sampled,
        "data_time": data_time,
        "assigning": run.changes.assigning,
        "order": steps.order,
        "adaptive": isinstance(steps, AdaptiveSteps),
        "steps": steps.state(),
        "levels": [{"t": level.t, "order": level.order, "substep": level.substep} for level in history.levels],
        "peaks": scheme.norm.peaks.tolist(),
        "amplification": float(scheme.solver.linear.test.amplification),
        "recycled": scheme.solver.linear.recycler.usage.tolist(),
        "first_guess": scheme.solver.linear.first_guess.state(),
        "log": {field.name: [getattr(step, field.name) for step in run.log] for field in dataclasses.fields(Step)},
    }
    if isinstance(steps, AdaptiveSteps):
        error = steps.global_error
        record["drift"] = {"errors": error.errors.tolist(), "times": error.times, "steps": error.steps}
        contents += [error.content, *error.rates]
    record["rate"] = bool(scheme.latest or run.restored_rate)
    if record["rate"]:
        contents.append(run.content_rate(history.t))
    record["contents"] = len(contents)
    on_root(mesh.comm, lambda: checksums.prepare(path))
    with opened(checksums.partial_of(path), "w", mesh.comm) as file:
        file.save_mesh(mesh)
        _save(file, "field", scheme.unknowns, states)
        _save(file, "content", scheme.unknowns.content_layout, contents)
        for index, function in enumerate(functions):
            stored = Portable(function.function_space().collapse())
            stored.save(file, f"input_{index}", [function.dat.data_ro.ravel()], dual=False)
    mesh.comm.barrier()
    on_root(mesh.comm, lambda: finish(path, record))


def restore(path: str | os.PathLike, run: Run, check_materials: bool) -> None:
    """Nothing is changed before the whole file has been read and checked."""
    scheme = run.scheme
    path = Path(path)
    record = on_root(run.problem.mesh.comm, lambda: read_record(path), share=True)
    change = run.changes.look()
    scheme.stages.invalidate(change.inputs)
    with clock.borrowed(run.problem.time):
        try:
            states, contents, other_material = _read(path, record, run)
            if other_material and check_materials:
                raise CheckpointError(
                    f"{other_material} differs. To continue with other materials on purpose, "
                    "pass check_materials=False"
                )
        except CheckpointError as difference:
            raise CheckpointError(f"{path} belongs to another problem: {difference}") from None
        if record["version"] == 1:
            contents = _migrate(record, states, run)
        if scheme.stages.main.system.nonlinear:  # the first step is planned by the Jacobian of the last
            scheme.operator.linearize(states[0][scheme.stages.main.of_state])
            scheme.solver.linear.update(scheme.solver.matrix.h)
    _resume(run, record, states, contents)
    if other_material:
        run.scheme.solver.linear.first_guess.forget()
        run.follow_materials()


def load_functions(path: Path, record: dict[str, Any], spaces: Sequence[WithGeometry]) -> list[np.ndarray]:
    if not spaces:
        return []
    with opened(path, "r", spaces[0].comm) as file:
        mesh = file.load_mesh(record["mesh_name"])
        return [Portable(space).load(file, mesh, f"input_{i}", 1, dual=False)[0] for i, space in enumerate(spaces)]


def _read(path: Path, record: dict[str, Any], run: Run) -> tuple[list[np.ndarray], list[np.ndarray], str | None]:
    scheme = run.scheme
    version = record["version"]
    stored = record["problem"]
    if record["adaptive"] != isinstance(run.steps, AdaptiveSteps):
        raise CheckpointError(f"its stepper ran {'with' if record['adaptive'] else 'without'} rtol")
    identity = Identity(scheme)
    identity.check_fields(stored)
    # The levels, then the origin, which format 1 lacks, and then the recycled corrections.
    count = len(record["levels"]) + (1 if version > 1 else 0) + len(record.get("recycled", []))
    with opened(path, "r", run.problem.mesh.comm) as file:
        mesh = file.load_mesh(record["mesh_name"])
        states = _load(file, mesh, "field", scheme.unknowns, count)
        contents = (
            _load(file, mesh, "content", scheme.unknowns.content_layout, record["contents"]) if version > 1 else []
        )
    if units := record.get("units"):
        function = fd.Function(scheme.system.space)
        for state in states:
            scheme.system.physics.convert(scheme.unknowns.scatter(state, function), units)
            state[:] = scheme.unknowns.gather(function)
    scheme.stages.update(record.get("data_time", record["levels"][0]["t"]))
    scheme.stages.read_at(states[0])
    identity.check_conditions(stored, version)
    return states, contents, identity.other_material(stored, version)


def _migrate(record: dict[str, Any], states: list[np.ndarray], run: Run) -> list[np.ndarray]:
    """Format 1 has no contents, so they follow from the fields. Its peaks count from zero."""
    scheme = run.scheme
    contents = []
    for level, state in zip(record["levels"], states, strict=True):
        scheme.stages.update(scheme.jumps.data_time(level["t"]) if record["log"]["t"] else level["t"])
        contents.append(scheme.stages.whole_content(state))
    states.append(np.zeros(scheme.unknowns.size))
    return contents


def _resume(run: Run, record: dict[str, Any], states: list[np.ndarray], contents: list[np.ndarray]) -> None:
    scheme = run.scheme
    steps = run.steps
    levels = record["levels"]
    columns = record["log"]
    run.restored_rate = None
    if record.get("rate"):  # as the difference of two levels, which is how a step gives it
        rate = contents.pop()
        pair = [scheme.levels.new(levels[0]["t"], states[0], each) for each in (0 * rate, rate)]
        run.restored_rate = pair, np.array([-1.0, 1.0])
    scheme.ceiling = min(scheme.ceiling, record.get("ceiling", math.inf))
    run.history = History(
        [
            scheme.levels.new(state=state, content=content, **level)
            for level, state, content in zip(levels, states, contents, strict=False)
        ]
    )
    run.log = [Step(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
    steps.order = record["order"]
    steps.load(record["steps"])
    steps.forget_errors()
    if isinstance(steps, AdaptiveSteps) and (error := record.get("drift")):
        fluid, *rates = contents[len(levels) :]
        steps.global_error = GlobalError(fluid, np.array(error["errors"]), error["times"], rates, error["steps"])
    scheme.measure_from(states[len(levels)])
    corrections = [each[scheme.stages.main.of_state] for each in states[len(levels) + 1 :]]
    scheme.solver.linear.recycler.load(corrections, np.array(record.get("recycled", [])))
    scheme.solver.forget_matrices()
    if (guess := record.get("first_guess")) and scheme.solver.linear.recycler.capacity:
        if guess["wasted"] or guess["references"]:  # these go with the matrix of one step
            scheme.solver.linear.update(guess["h"])
        scheme.solver.linear.first_guess.load(guess)
    scheme.norm.peaks = np.array(record["peaks"])
    scheme.solver.linear.test.amplification = record["amplification"]
    run.changes.forget_steps()
    run.show()

    def loads_differ() -> bool:
        with scheme.assembled_at(record["data_time"]):
            scheme.stages.read_at(states[0])
            loads = of_loads(scheme, states[0])
        return bool((abs(loads - record["loads"]) > 1e-11 * np.array(record["loads"][1])).any())

    run.loads_differ = loads_differ if "loads" in record and not record["assigning"] else None


def _save(file: fd.CheckpointFile, name: str, layout: Layout, vectors: Sequence[np.ndarray]) -> None:
    for number, (space, where) in enumerate(zip(layout.spaces, layout.slices, strict=True)):
        Portable(space).save(file, f"{name}_{number}", [each[where] for each in vectors], dual=name == "content")


def _load(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, name: str, layout: Layout, count: int
) -> list[np.ndarray]:
    vectors = np.empty((count, layout.size))
    for number, (space, where) in enumerate(zip(layout.spaces, layout.slices, strict=True)):
        vectors[:, where] = Portable(space).load(file, mesh, f"{name}_{number}", count, dual=name == "content")
    return list(vectors)
