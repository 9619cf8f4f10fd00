"""Small problems and comparisons that several test modules use."""

import inspect
import os
import subprocess
import sys
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from firedrake.petsc import PETSc
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import cores
from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    EllipticParabolicProblem,
    Network,
    Pressure,
    RigidPlate,
    Solid,
    TimeSeries,
    Traction,
)
from biotfd.reference import Manufactured

ROOT = Path(__file__).resolve().parents[1]
COARSE_BRAIN = ROOT / "data" / "brain_coarse.msh"
# Taken before MPI starts here: its variables would make a child process think that it is one of our ranks.
ENVIRONMENT = {
    key: value for key, value in os.environ.items() if key not in ("FIREDRAKE_DISABLE_OPTIONS_LEFT", "MPLBACKEND")
}
ENVIRONMENT["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])


def python(*arguments, ranks=1, check=True, **options):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    with cores.alone() if ranks > 1 else nullcontext():
        result = subprocess.run(
            command, capture_output=True, text=True, timeout=1500, **{"env": ENVIRONMENT} | options
        )
    assert not check or result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result


def sweep(cases, *default):
    """Parameters for a test, of which all but the `default` ones are slow."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]), marks=() if case in default else pytest.mark.slow
        )
        for case in cases
    ]


@cache
def square(cells=4):
    return fd.UnitSquareMesh(cells, cells)


@cache
def layers(cells=8):
    """A unit column whose lower half is region 1 and whose upper half is region 2."""
    mesh = fd.UnitSquareMesh(1, cells, quadrilateral=True)
    y, space = fd.SpatialCoordinate(mesh)[1], fd.FunctionSpace(mesh, "DQ", 0)
    halves = [fd.Function(space).interpolate(fd.conditional(side, 1, 0)) for side in (y < 0.5, y > 0.5)]
    return fd.RelabeledMesh(mesh, halves, [1, 2])


def _at(value, t):
    return value(t) if inspect.isfunction(value) else value


def footing(mesh=None, *, storage=0.5, mobility=0.1, mu=1.0, alpha=0.8, load=None, source=None, **options):
    """A clamped base, and a drained top under a load. `load` and `source` are functions of the time Constant."""
    mesh, t = mesh or square(), fd.Constant(0.0)
    x = fd.SpatialCoordinate(mesh)[0]
    traction = -(load or (lambda t: fd.sin(2 * t)))(t) * x
    network = Network(alpha, storage, _at(mobility, t), source and source(t))
    bcs = [Displacement(3, 0), Traction(4, fd.as_vector([0, traction])), Pressure(4, 0)]
    return BiotProblem(mesh, Solid(1.0, mu), network, bcs=bcs, time=t, **options)


def softening(rate=2, load=lambda t: 3 * fd.sin(2 * t), **options):
    """A footing whose mobility varies about tenfold."""

    def law(state):
        return 0.1 * fd.exp(fd.Constant(rate) * fd.div(state.displacement) + state.pressure)

    return footing(mobility=lambda t: law, load=load, **options)


def tank(storage=1.0, source=0.0, pressure=0.0, time=None, mesh=None, **options):
    """A sealed, rigid square: storage times pressure is the fluid that went in."""
    network = Network(alpha=0, storage=storage, mobility=1, source=source)
    options = {"bcs": [Displacement(3, 0)], "time": time, "initial_pressure": pressure} | options
    return BiotProblem(mesh or square(2), Solid(1, 1), network, **options)


def column(mesh=None, *, load=1.0, top=0.0, lmbda=1.0, alpha=1.0, storage=0.1, mobility=1.0, source=0.0, **options):
    """On rollers, loaded and drained on top."""
    bcs = [Displacement((1, 2), 0, component=0), Displacement(3, 0), Pressure(4, top), Traction(4, (0, -load))]
    return BiotProblem(
        mesh or square(), Solid(lmbda, 1), Network(alpha, storage, mobility, source), bcs=bcs, **options
    )


def site(mesh=None, **options):
    """A floating tube of two layers, of which one is wet, with a plate on top and a borehole inside."""
    mesh, t = mesh or fd.RectangleMesh(4, 4, 2, 1, originX=1), fd.Constant(0.0)
    wet = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.5, 1, 0)
    push = TimeSeries.of(t, lambda t: 1 + np.sin(3 * t) ** 6)
    borehole = Compartment(1, 0.1, inflow=fd.sin(2 * t) ** 6, conductance=np.inf, initial_pressure=1)
    return BiotProblem(
        mesh,
        Solid(1, 1),
        Network(wet, 0.1 * wet, 0.2 * wet),
        bcs=[RigidPlate(4, -3 * np.pi * push, 1), Traction(3, (0, push)), borehole, Pressure(2, 1)],
        time=t,
        initial_pressure=1,
        initial_stress="equilibrium",
        axisymmetric=True,
        floating=True,
        **options,
    )


def with_fluxes(quadrilateral=False):
    """Own forms with a Raviart-Thomas flux, on a distorted mesh."""
    mesh, t = fd.UnitSquareMesh(3, 3, quadrilateral=quadrilateral), fd.Constant(0.0)
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data[:, 1] ** 2
    V, flux = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "RTCF" if quadrilateral else "RT", 2)
    Q = flux * fd.FunctionSpace(mesh, "DG", 1)
    u, v, (w, p), (z, q) = fd.TrialFunction(V), fd.TestFunction(V), fd.TrialFunctions(Q), fd.TestFunctions(Q)
    a = fd.inner(fd.grad(u), fd.grad(v)) + fd.div(u) * fd.div(v)
    b, c = 10 * fd.inner(w, z) - p * fd.div(z) + fd.div(w) * q, p * q + 0.1 * fd.inner(w, z)
    forms = [each * fd.dx(degree=5) for each in (a, b, c, fd.div(u) * q, -v[1], fd.cos(t) * q)]
    bcs = [fd.DirichletBC(V, 0, 3), fd.DirichletBC(Q.sub(0), fd.as_vector([t, 0]), (1, 2))]
    return EllipticParabolicProblem(*forms, bcs=bcs, time=t)


def mean(problem):
    return fd.assemble(problem.p.subfunctions[0] * fd.dx)


def finished(problem, until=None, **options):
    BDFStepper(problem, **options).run(until)
    return problem


def polynomial_solution(storage=0.5, mobility=0.2, lmbda=1.0, alpha=0.6):
    """Two networks whose exact solution lies in P2/P1, so that all of the error comes from time and splitting."""
    mesh, t = square(), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)

    u = fd.as_vector([fd.sin(2 * t + 1) * (x * x + y), fd.exp(-t) * (x * y + y * y)])
    p = {"a": fd.cos(2 * t) * (1 + x - y), "b": fd.sin(t + 0.5) * (2 * y - x)}
    networks = {"a": Network(_at(alpha, t), _at(storage, t), _at(mobility, t)), "b": Network(0.3, 1.0, 0.05)}
    return Manufactured(mesh, Solid(_at(lmbda, t), 0.7), networks, u, p, time=t, exchange={("a", "b"): 0.4})


def with_moving_boundaries(exact, **options):
    """Dirichlet data on two sides, and a traction on the other two."""
    bcs = [Displacement((1, 3), exact.displacement), Traction((2, 4), exact.traction)]
    bcs += [Pressure("on_boundary", p, network=name) for name, p in exact.pressures.items()]
    return exact.problem(bcs=bcs, **options)


def largest_errors(exact, order, dt, until=1.0, problem=None, **options):
    problem = problem or with_moving_boundaries(exact)
    stepper = BDFStepper(problem, order, dt, **options)
    return np.max([exact.errors(problem) for _ in stepper.steps(until)], axis=0), stepper


def values(problem):
    return [field.dat.data_ro.copy() for field in problem.fields.values()]


def solved(problem, order=2, dt=0.125, until=1.0, **solver_parameters):
    BDFStepper(problem, order, dt, solver_parameters=solver_parameters).run(until)
    return values(problem)


def distance(first, second):
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(first, second, strict=True))


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def inverse_laplace(transform, t, count=24):
    """On the fixed Talbot contour (Abate and Valkó 2004)."""
    r, angle = 2 * count / (5 * t), np.arange(1, count) * np.pi / count
    cot = 1 / np.tan(angle)
    weights = np.append(0.5, 1 + 1j * (angle + (angle * cot - 1) * cot))
    points = np.append(r, r * angle * (cot + 1j))
    return r / count * sum(w * np.exp(t * s) * transform(s) for w, s in zip(weights, points, strict=True)).real


def factorizations():
    PETSc.Log.begin()
    return sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in ("MatCholFctrNum", "MatLUFactorNum"))


def stored(name):
    return pd.read_csv(ROOT / "data" / "tables" / f"{name}.csv")


def assert_matches_stored(table, name, keys, noise):
    """The columns in `noise` must agree to 0.1%, or to the absolute noise level given there."""
    both = pd.merge(
        *(each.round(dict.fromkeys(keys, 9)) for each in (table, stored(name))), on=keys, suffixes=("", "_")
    )
    assert len(both) == len(table)
    for column, atol in noise.items():
        np.testing.assert_allclose(both[column], both[f"{column}_"], rtol=1e-3, atol=atol, err_msg=column)


def read_series(path):
    """The point data of a .pvd series by time, as VTK itself reads them."""
    series = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        grid, t = reader.GetOutput(), float(entry.get("timestep"))
        data = grid.GetPointData()
        assert t not in series
        series[t] = {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}
        series[t]["points"] = vtk_to_numpy(grid.GetPoints().GetData())
    return series
