"""Run by test_parallel.py on one rank and on two. Every rank saves the numbers that it sees."""

import gc
import json
import os
import signal
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from firedrake.adjoint import Control, ReducedFunctional

import biotfd
import inverse_problems as inverse
import systems
from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    ElasticSupport,
    Network,
    Pressure,
    Robin,
    Solid,
    Traction,
    Well,
)
from biotfd.fem import operator
from biotfd.mesh import converted
from biotfd.reference import Terzaghi, Toy
from biotfd.solver.blocks import choice
from inverse_problems import taping
from solid_problems import SOLIDS, pressed, swelling
from support import column, footing, site, softening, square, with_fluxes
from transport_problems import flushed

FOLDER, COMM = Path(sys.argv[1]), fd.COMM_WORLD


def norms(stepper, until=1):
    stepper.run(until)
    return [fd.norm(field) for field in stepper.problem.fields.values()]


def reservoir(file="box.msh", **options):
    mesh, t = biotfd.read_mesh(FOLDER / file), fd.Constant(0.0)
    return BiotProblem(
        mesh,
        Solid.from_young({"soft": 1, "hard": 3}, 0.3),
        {"pores": Network(0.6, 0.5, {"soft": 0.1, "hard": 1}), "cracks": Network(0.3, 1, 2)},
        exchange={("pores", "cracks"): 1},
        bcs=[
            Displacement("left wall", 0),
            ElasticSupport("top", 0.5),
            Traction("top", (0, 0, -t)),
            Pressure("top", fd.sin(t) * fd.SpatialCoordinate(mesh)[0], "pores"),
            Robin("left wall", 2, 1, "cracks"),
        ],
        wells=[Well((1, 1, 1), -t, "cracks")],
        time=t,
        **options,
    )


def splittings():
    choices = [
        {"biot_splitting": name} for name in ("fixed_stress", "undrained", "drained", "fixed_strain", "coupled")
    ]
    choices += [biotfd.presets.ACCELERATED, biotfd.presets.PAPER, {"biot_block_solver": "multigrid"}]
    return [
        x for options in choices for x in norms(BDFStepper(footing(square(8)), 3, 0.125, solver_parameters=options))
    ]


def results():
    problem = reservoir()
    stepper = BDFStepper(problem, 2, 0.25)
    probes = {"near": (0, 0, 0), "middle": (1.5, 1, 1), "far": (2.9, 1.7, 0.2)}
    recorder = biotfd.Recorder(problem, probes=probes, integrals={"swelling": problem.volume_change})
    writer = biotfd.ParaViewWriter(problem, FOLDER / f"series{COMM.size}.pvd", extra={"stress": problem.stress()})
    for _ in stepper.sample([0.4, 1]):
        recorder.record()
        writer.write()
    biotfd.write_csv(recorder.table, FOLDER / f"probes{COMM.size}.csv")
    biotfd.plot_field(problem.displacement, cut=("y", 0.7), path=FOLDER / f"cut{COMM.size}.png")
    balance = biotfd.fluid_balance(stepper).drop(columns="defect")
    return [*recorder.table.to_numpy().ravel(), *balance.to_numpy().ravel(), problem.boundary_flux("top", "pores")]


def total_pressure():
    return norms(BDFStepper(reservoir(formulation="total_pressure", initial_displacement="equilibrium"), 2, 0.25))


def error_control():
    stepper = BDFStepper(Terzaghi().problem(16), 5, 1e-3, rtol=1e-6)
    return [*norms(stepper), biotfd.analysis.coupling_strength(stepper.problem)]


def own_forms():
    return norms(BDFStepper(Toy(2).problem(), 2, 0.125))


def other_systems():
    seen = []
    for make, options in (
        (systems.heat_flow_mechanics, {"rtol": 1e-3}),
        (systems.nonlinear_solid, {}),
        (systems.stokes, {}),
        (systems.richards, {"solver_parameters": {"pc_type": "gamg"}}),
    ):
        stepper, path = BDFStepper(make().problem, 3, 0.05, **options), FOLDER / f"{make.__name__}.h5"
        stepper.restore(path) if COMM.bcast(path.exists()) else stepper.run(0.2)
        stepper.save(path)
        seen += norms(stepper, 0.5)
    biotfd.steady_state(problem := systems.reaction())
    return seen + [fd.norm(field) for field in problem.fields.values()]


def restart():
    """Continues the file of the run before, which had the other number of ranks, and leaves one of its own."""
    stepper, path = BDFStepper(reservoir(), 4, 0.125), FOLDER / "restart.h5"
    if COMM.bcast(path.exists()):
        stepper.restore(path)
    else:
        stepper.run(0.25)
    stepper.save(path)
    return norms(stepper)


def other_families():
    stepper, path = BDFStepper(with_fluxes(), 2, 0.1), FOLDER / "fluxes.h5"
    stepper.restore(path) if COMM.bcast(path.exists()) else stepper.run(0.2)
    stepper.save(path)
    return norms(stepper)


def changes():
    """In a corner, so that one rank alone sees them, and entries that were zero there stop being so."""
    mesh = fd.UnitSquareMesh(8, 8)
    corner = fd.conditional(sum(fd.SpatialCoordinate(mesh)) < 0.4, 1, 0)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    mobility, alpha, source = (fd.Function(cells).interpolate(1 - corner) for _ in range(3))
    problem = column(mesh, mobility=mobility, alpha=alpha, source=source, wells=[Well((0.5, 0.5), 1)])
    stepper, seen = BDFStepper(problem, 3, 0.1), []
    edits = [
        lambda: mobility.assign(1),
        lambda: alpha.assign(1),
        lambda: source.assign(1),
        lambda: problem.pressure.interpolate(problem.pressure + corner),
        lambda: mesh.coordinates.assign(1.5 * mesh.coordinates),
        lambda: problem.bcs_p[0].set_value(2),
        stepper.restart,
    ]
    for edit, _ in zip(edits, stepper.sample(0.25 * np.arange(1, 8)), strict=True):
        seen.append(fd.norm(problem.pressure))
        edit()
    return seen + norms(stepper, 2)


def sealed_body():
    problem = BiotProblem(
        square(8), Solid(1, 1), Network(1, 0.1, 1), bcs=[Displacement(3, 0), Traction(4, (0, -1))]
    )
    return norms(BDFStepper(problem, 1, 1e20), 2e20)


def features():
    stepper, path = BDFStepper(site(), 3, 0.05), FOLDER / "site.h5"
    stepper.restore(path) if COMM.bcast(path.exists()) else stepper.run(0.2)
    stepper.save(path)
    problem, seen = stepper.problem, norms(stepper, 0.5)
    recorder = biotfd.Recorder(problem, probes={"x": (1.5, 0.25)})
    recorder.record()
    seen += [*recorder.table.iloc[0], stepper.outflow(1), stepper.outflow(2), problem.reaction(4)[1]]
    multigrid = norms(BDFStepper(site(), 2, 0.1, solver_parameters={"biot_block_solver": "multigrid"}), 0.5)
    return [*seen, *biotfd.fluid_balance(stepper).stored, *multigrid]


def studies():
    t, x = fd.Constant(0.0), fd.SpatialCoordinate(square())
    rates = [
        fd.Function(fd.FunctionSpace(square(), "DG", 0)).interpolate(fd.conditional(sum(x) < at, 1, 0))
        for at in (0, 0.4)
    ]
    bcs = [Displacement((0.0, 0.0), 0), Displacement((1.0, 0.0), 0), Robin(4, 0.01)]
    pump, well = biotfd.TimeSeries(t, [0, 0.5], rates, "step", period=1), Well([(0.1, 0.2), (0.9, 0.7)], 0.01)
    problem = BiotProblem(square(), Solid(1, 1), Network(1, 1, 1, pump), bcs=bcs, wells=[well], time=t)
    stepper = BDFStepper(problem, 2, 0.125)
    biotfd.periodic_state(stepper, 1)
    seen = norms(stepper, 0.75)
    biotfd.steady_state(problem)
    return [*seen, fd.norm(problem.pressure), problem.reaction((0.0, 0.0))[0]]


def multilevel():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1]
    options = {"biot_block_solver": "multigrid", "fieldsplit_flow_pc_type": "mg"}
    iterative = options | {"fieldsplit_mechanics_mg_coarse_pc_type": "fieldsplit"}
    return [
        x
        for name, each in (("standard", options), ("total_pressure", options), ("total_pressure", iterative))
        for x in norms(BDFStepper(footing(mesh, formulation=name), 3, 0.125, solver_parameters=each))
    ]


def incomplete_factors():
    """They overlap, unless an option is meant for CG."""

    def stepper(lengths, mobility=1.0, **options):
        return BDFStepper(footing(square(16), mobility=mobility), 1, lengths, solver_parameters=options)

    def script():
        (run := stepper([1e-3] * 2, mobility)).run()
        return fd.assemble(run.problem.pressure**2 * fd.dx)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(choice._FLOW_DIRECT_LIMIT, 2, 10)
        found = norms(overlapping := stepper([1e-2] * 4), None)
        found += norms(apart := stepper([1e-2] * 4, fieldsplit_flow_ksp_type="cg"), None)
        found += norms(stepper([1e-2], fieldsplit_flow_ksp_norm_type="natural"), None)
        assert COMM.size == 1 or overlapping.log.flow_iterations.sum() < 0.9 * apart.log.flow_iterations.sum()
        found += norms(changing := stepper([1e-3, 1e3, 1e-3], biot_balance=1e-3), None)
        assert changing.block_solvers["flow"] == "incomplete"
        controls = [mobility := inverse.number(1.0, square(16))]
        return found + list(inverse.slopes(inverse.reduced(script, controls), inverse.directions(controls)))


def nonlinear():
    problem = softening(mesh=square(8))
    seen = norms(BDFStepper(problem, 3, 0.125))
    biotfd.steady_state(problem)
    return [*seen, fd.norm(problem.displacement)]


def conservative():
    """With a law that leaves its range in a corner, which one rank alone sees."""
    mesh, limit = square(), fd.Constant(100.0)
    corner = fd.conditional(sum(fd.SpatialCoordinate(mesh)) < 0.3, 1, 0)
    network = Network(0.8, 0.5, lambda state: 0.1 * (1 - corner * state.pressure / limit))
    bcs = [Displacement(3, 0), Pressure((1.0, 0.5), 0), Compartment(4, 0.1, inflow=1, conductance=np.inf)]
    problem = BiotProblem(mesh, Solid(1, 1), network, bcs=bcs, wells=[Well((0.5, 0.5), 1)], flow="conservative")
    stepper, path, flux = BDFStepper(problem, 2, 0.125), FOLDER / "cells.h5", problem.darcy_flux()
    stepper.restore(path) if COMM.bcast(path.exists()) else stepper.run(0.25)
    stepper.save(path)
    seen = [*norms(stepper), fd.norm(flux), stepper.outflow(4), stepper.outflow((1.0, 0.5))]
    limit.assign(0.1)
    with pytest.raises(biotfd.ConvergenceError, match="mobility .* is -"):
        stepper.advance()
    return seen


def ensemble():
    """Each member writes its own tables, and the last one more of them."""
    members = fd.Ensemble(COMM, 1)
    member = members.ensemble_comm.rank
    stepper = BDFStepper(footing(fd.UnitSquareMesh(4, 4, comm=members.comm)), 1, 0.5)
    stepper.run(1 + member)
    biotfd.write_csv(pd.DataFrame({"member": [member]}), FOLDER / f"own{member}of{COMM.size}.csv")
    for _ in range(1 + member):
        biotfd.write_csv(stepper.log, FOLDER / f"log{member}of{COMM.size}.csv")
    return []


def memory():
    """Megabytes kept for each stepper."""
    count, sizes = int(os.environ.get("STEPPERS", 40)), []
    mesh = fd.UnitSquareMesh(16, 16)
    for _ in range(count):
        BDFStepper(column(mesh), 2, 0.1).run(0.2)
        gc.collect()
        sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6)
    return np.polyfit(range(count - 10), sizes[10:], 1)[0]


def gradients():
    named = inverse.all_controls()
    controls = list(named.values())

    def script():
        stepper = BDFStepper(problem := inverse.with_everything(named, formulation="total_pressure"), 2, 0.125)
        total = sum(inverse.misfit(problem) for _ in stepper.steps(0.25))
        return total + stepper.outflow(4) + problem.reaction(3)[1]

    functional = inverse.reduced(script, controls)
    steps = inverse.directions(controls)
    moved = functional(
        [each.copy(deepcopy=True).assign(each + step) for each, step in zip(controls, steps, strict=True)]
    )
    return [moved, *inverse.slopes(functional, steps)]


def files():
    pinned, bent = biotfd.read_mesh(FOLDER / "pins.msh"), biotfd.read_mesh(FOLDER / "bent.vtu")
    fields = [biotfd.read_field(FOLDER / "data.vtu", pinned, name) for name in "kp"]
    fields.append(biotfd.read_field(FOLDER / "image.nii", pinned)[0, 1])
    bcs = [Displacement("edge", 0), Displacement("top", 0, component=1), Pressure("origin", 2)]
    problem = BiotProblem(pinned, Solid(1, 1), Network(1, 1, fields[0]), bcs=bcs, body_force=(0.1, 0, 1))
    stepper = BDFStepper(problem, 1, 0.5)
    with pytest.raises(SystemExit), biotfd.resumable(stepper, FOLDER / f"stopped{COMM.size}.h5"):
        for _ in stepper.steps(2):
            if COMM.rank == COMM.size - 1:
                signal.raise_signal(signal.SIGTERM)
    moments = [fd.assemble(each * fd.SpatialCoordinate(pinned)[0] * fd.dx) for each in fields]
    return [stepper.t, *norms(stepper), *moments, fd.assemble(fd.SpatialCoordinate(bent)[0] * fd.dx)]


def at_scale():
    """What a cluster run does: converted meshes, the storage of large problems, and steps without a sweep."""
    for name in ("box.msh", "pins.msh", "bent.vtu"):
        biotfd.convert_mesh(FOLDER / name, FOLDER / f"{name}.h5")
    part = converted.read(FOLDER / "box.msh.h5", COMM).getHeightStratum(0)
    assert part[1] - part[0] == COMM.allreduce(part[1] - part[0]) / COMM.size
    pinned, bent = biotfd.read_mesh(FOLDER / "pins.msh.h5"), biotfd.read_mesh(FOLDER / "bent.vtu.h5")
    bcs = [Displacement("edge", 0), Displacement("top", 0, component=1), Pressure("origin", 2)]
    problem = BiotProblem(pinned, Solid(1, 1), Network(1, 1, 1), bcs=bcs, body_force=(0.1, 0, 1))
    found = [*norms(BDFStepper(problem, 1, 0.5)), fd.assemble(fd.SpatialCoordinate(bent)[0] * fd.dx)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(operator, "_LARGE", 0)
        (first := BDFStepper(reservoir("box.msh.h5"), 2, 0.25)).run(32)
        first.save(FOLDER / "quiet.h5")
        (second := BDFStepper(reservoir("box.msh.h5"), 2, 0.25)).restore(FOLDER / "quiet.h5")
        found += [*norms(second, 40), *norms(BDFStepper(site(), 2, 0.25))]
    assert (second.log.sweeps[-32:] == 0).mean() > 0.5
    return found


def errors():
    x = fd.SpatialCoordinate(square())
    corner = fd.conditional(x[0] + x[1] < 0.3, -1, 1)
    cases = [
        lambda: BDFStepper(
            footing(storage=0.01, mobility=1e-3), 1, 1, solver_parameters={"biot_splitting": "drained"}
        ).run(1),
        lambda: BDFStepper(footing(source=lambda t: fd.sqrt(corner)), 1, 1).run(1),
        lambda: footing(storage=corner),
        lambda: footing(wells=[Well((2, 2), 1)]),
        lambda: biotfd.read_mesh(FOLDER / "empty.msh"),
        lambda: biotfd.read_mesh(FOLDER / "missing.msh"),
        lambda: BDFStepper(footing(), 1, 1).restore(FOLDER / "empty.msh"),
        lambda: biotfd.read_field(FOLDER / "image.nii", fd.CubeMesh(2, 2, 2, 40)),
        lambda: BDFStepper(footing(), 1, 1).save(FOLDER / "empty.msh" / "run.h5"),
        lambda: biotfd.ParaViewWriter(footing(), FOLDER / "empty.msh" / "run.pvd"),
    ]
    raised = []
    for case in cases:
        try:
            case()
        except Exception as error:
            raised.append(type(error).__name__)
    return raised


def seals():
    mesh, t = square(8), fd.Constant(0.0)
    y = fd.SpatialCoordinate(mesh)[1]
    mobility = fd.conditional(abs(y - 0.5) < 0.125, fd.Constant(1e-16), 1)
    biotfd.steady_state(steady := column(mesh, mobility=mobility, top=0.5))
    stepper = BDFStepper(column(mesh, mobility=mobility, top=2 + fd.sin(2 * np.pi * t), time=t), 2, 0.25)
    biotfd.periodic_state(stepper, 1)
    pocket = [fd.conditional(y < 0.375, each.pressure, 0) * fd.dx for each in (steady, stepper.problem)]
    below = [fd.assemble(pocket[0]), np.mean([fd.assemble(pocket[1]) for _ in stepper.steps(1)])]
    assert below == pytest.approx([0.375 * 0.5, 0.375 * 2], rel=1e-5)

    def script():
        problem = column(mobility=k, load=fd.sin(2 * np.pi * t), time=t)
        biotfd.periodic_state(BDFStepper(problem, 2, 0.25), 1)
        return inverse.misfit(problem)

    controls = [k := inverse.field(0.1)]
    return [*below, *inverse.slopes(inverse.reduced(script, controls), inverse.directions(controls))]


def transport():
    found = []
    for flow in os.environ.get("FLOWS", "continuous").split():
        stepper = BDFStepper(flushed(flow), 3, 0.1)
        stepper.run(0.3)
        stepper.save(FOLDER / f"dye{COMM.size}.h5")
        (stepper := BDFStepper(flushed(flow), 3, 0.1)).restore(FOLDER / f"dye{COMM.size}.h5")
        found += [*norms(stepper, 0.6), stepper.outflow(4, solute="dye"), stepper.outflow(1, heat=True)]
        assert abs(biotfd.solute_balance(stepper).defect).max() < 1e-5
    return found


def solids():
    found = []
    for name in os.environ.get("SOLIDS", "creeping neo-Hookean").split():
        stepper = BDFStepper(pressed(SOLIDS[name](1, 1)), 3, 0.1)
        stepper.run(0.3)
        stepper.save(FOLDER / f"solid{COMM.size}.h5")
        (stepper := BDFStepper(pressed(SOLIDS[name](1, 1)), 3, 0.1)).restore(FOLDER / f"solid{COMM.size}.h5")
        found += [*norms(stepper, 0.6), stepper.problem.reaction(3)[1]]
    if "SOLIDS" in os.environ:
        solid = Solid(2, 1, relaxation=[(1, 0.1 + fd.SpatialCoordinate(square())[0])])
        problem = pressed(solid, alpha=np.diag([0.8, 0.4]), parts={"swelling": swelling(square())})
        found += norms(BDFStepper(problem, 3, 0.1), 0.6)
    for load, cause in ((4, "pore space"), (0.02, "stability")):
        mesh = fd.RectangleMesh(1, 20, 1, 1 if load > 1 else 20)
        bcs = [Displacement(3, 0), Traction(4, (0, -fd.Constant(load))), Pressure(4, 0)]
        problem = BiotProblem(mesh, Solid.neo_hookean(2, 1), Network(1, 0.1, 1e4, porosity=0.1), bcs=bcs)
        with pytest.raises(biotfd.ConvergenceError, match=cause):
            BDFStepper(problem, 1, 1.0).run(1)
    return found


def wells():
    """Some lie on the border between the ranks, wherever that is."""
    found = []
    for flow in os.environ.get("FLOWS", "continuous").split():
        places = [(x, y) for x in (0.25, 0.5, 0.75) for y in (0.25, 0.5, 0.75)]

        def stepper(flow=flow, places=places):
            given = [
                {"rate": 1, "compliance": 0.1},
                {"pressure": -1},
                {"rate": 2, "pressure": 0.5, "compliance": 0.1},
            ] * 3
            wells = [Well(at, radius=1e-3, name=str(at), **given[k]) for k, at in enumerate(places)]
            options = {"bcs": [Displacement(3, 0), Pressure(4, 0)], "wells": wells, "flow": flow}
            return BDFStepper(BiotProblem(square(8), Solid(20, 10), Network(1, 0.1, 1), **options), 2, 0.1)

        (first := stepper()).run(0.2)
        first.save(FOLDER / f"wells{COMM.size}.h5")
        (second := stepper()).restore(FOLDER / f"wells{COMM.size}.h5")
        found += [*norms(second, 0.4), *second.problem.wells.readings(), second.problem.wells["(0.5, 0.5)"].rate]
        assert abs(biotfd.fluid_balance(second).defect).max() < 1e-4
    if "FLOWS" in os.environ:  # a line through both ranks, and its gradient
        mesh = fd.UnitCubeMesh(4, 4, 4)
        skin = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
        with taping():
            well = Well([(0.2, 0.3, 1), (0.8, 0.7, 0.2)], 1, radius=1e-3, skin=skin, name="line")
            options = {"bcs": [Displacement(5, 0), Pressure(1, 0)], "wells": [well], "degree": (1, 1)}
            BDFStepper(problem := BiotProblem(mesh, Solid(20, 10), Network(1, 0.1, 1), **options), 2, 0.1).run(0.2)
            functional = ReducedFunctional(pressure := problem.wells["line"].pressure, Control(skin))
        found += [float(pressure), functional.derivative().dat.data_ro.item()]
    return found


# The first collects garbage often, which is quick only while the heap is small.
CASES = [memory, splittings, results, total_pressure, error_control, own_forms, restart, other_families, changes]
CASES += [other_systems, sealed_body, features, studies, multilevel, nonlinear, conservative, gradients]
CASES += [seals, transport, solids, wells, files, at_scale, incomplete_factors, ensemble, errors]
seen = {case.__name__: case() for case in CASES if case.__name__ in sys.argv[2:] or not sys.argv[2:]}
(FOLDER / f"rank{COMM.rank}of{COMM.size}.json").write_text(json.dumps(seen))
