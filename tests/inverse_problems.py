"""Scripts that turn controls into a misfit, and the check of their gradients."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake import dx, inner
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, taylor_test
from pyadjoint import set_working_tape

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    ElasticSupport,
    Flux,
    Network,
    Pressure,
    RigidPlate,
    Robin,
    Solid,
    TimeSeries,
    Traction,
    Well,
)
from support import square


@contextmanager
def taping():
    with set_working_tape() as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


def number(value, mesh=None):
    return fd.Function(fd.FunctionSpace(mesh or square(), "R", 0), val=value)


def field(value, degree=1, mesh=None):
    x, y = fd.SpatialCoordinate(mesh := mesh or square())
    space = fd.FunctionSpace(mesh, "CG" if degree else "DG", degree)
    return fd.Function(space).interpolate(value * (1 + 0.3 * x - 0.2 * y * y))


def misfit(problem):
    u, p = problem.solution.subfunctions[0], problem.p
    return fd.assemble((inner(u, u) + u[1] + inner(p, p)) * dx)


def stepped(problem, order=2, dt=0.125, until=0.75, **options):
    return sum(misfit(problem) for _ in BDFStepper(problem, order, dt, **options).steps(until))


def reduced(script, controls):
    with taping():
        return ReducedFunctional(script(), [Control(each) for each in controls])


def directions(controls):
    found = [each.copy(deepcopy=True) for each in controls]
    for index, each in enumerate(found):
        if each.ufl_element().family() != "Real":
            each.interpolate(each * fd.cos(3 * fd.SpatialCoordinate(each.function_space().mesh())[0] + index))
        each.assign(0.3 * each if each.dat.data_ro.any() else 0.3)
    return found


def slopes(functional, steps):
    return np.array([float(step._ad_dot(each)) for step, each in zip(steps, functional.derivative(), strict=True)])


def check_gradient(script, controls, *, replayed=1e-7):
    """A Taylor test; and the tape must give what the script itself does at other values."""
    functional, steps = reduced(script, controls), directions(controls)
    assert taylor_test(functional, controls, steps) > 1.9
    before = [each.copy(deepcopy=True) for each in controls]
    moved = [each.copy(deepcopy=True).assign(each + step) for each, step in zip(controls, steps, strict=True)]
    value = functional(moved)
    for control, old, new in zip(controls, before, moved, strict=True):
        assert np.array_equal(control.dat.data_ro, old.dat.data_ro)
        control.assign(new)
    np.testing.assert_allclose(value, reduced(script, controls).functional, rtol=replayed)
    for control, old in zip(controls, before, strict=True):
        control.assign(old)
    return functional


def all_controls():
    numbers = {
        **{"E": 2.0, "nu": 0.3, "alpha": 0.5, "exchange": 0.4, "well": 0.3, "plate": -0.4, "spring": 0.7},
        **{"shift": 0.1, "flux": 0.2, "conductance": 0.5, "density": 0.2, "compliance": 0.3, "resistance": 2.0},
        **{"outlet": 0.2, "inflow": 0.3, "wall": 0.6, "initial P": 0.4, "storage b": 0.2},
    }
    fields = {"log mobility": -1.5, "source": 0.4, "traction": 0.3, "pressure": 0.3, "initial p": 0.5}
    controls = {name: number(value) for name, value in numbers.items()}
    return controls | {name: field(value) for name, value in fields.items()} | {"storage": field(0.3, 0)}


def with_everything(m, periodic=False, **options):
    """Each of `all_controls` has its own place."""
    time = fd.Constant(0.0)
    t = 0.5 + 0.4 * fd.sin(8 * np.pi / 3 * time) if periodic else time
    pump = TimeSeries(time, [0, 0.375], [1, -1], kind="step", period=0.75 if periodic else 20)
    networks = {
        "a": Network(m["alpha"], m["storage"] * (1 + t), fd.exp(m["log mobility"]), m["source"] * t, density=1),
        "b": Network(0.3, m["storage b"], 0.2, density=m["density"]),
    }
    cavity = {"resistance": m["resistance"], "outlet_pressure": m["outlet"], "inflow": m["inflow"] * fd.cos(t)}
    bcs = [
        Displacement(3, m["shift"] * fd.sin(t), component=1),
        RigidPlate(4, m["plate"] * (1 + t), 1),
        ElasticSupport(2, m["spring"]),
        Traction(2, (m["traction"] * t, 0)),
        Pressure(4, m["pressure"] * (1 + t), network="a"),
        Flux(3, m["flux"], network="b"),
        Robin(2, m["conductance"], 0.1, network="b"),
        Compartment(1, m["compliance"], conductance=m["wall"], initial_pressure=m["initial P"], **cavity),
    ]
    return BiotProblem(
        square(),
        Solid.from_young(m["E"], m["nu"]),
        networks,
        exchange={("a", "b"): m["exchange"]},
        bcs=bcs,
        time=time,
        gravity=(0, -1),
        wells=[Well((0.4, 0.6), m["well"] * pump, "b")],
        initial_pressure={"a": m["initial p"]},
        **{"initial_displacement": "equilibrium"} | options,
    )
