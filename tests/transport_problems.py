"""Problems with solutes and heat that several tests share."""

from functools import cache

import firedrake as fd
import numpy as np

from biotfd import (
    BiotProblem,
    Compartment,
    Displacement,
    Flux,
    Heat,
    Influent,
    Network,
    Pressure,
    Robin,
    Solid,
    Solute,
    Temperature,
    Traction,
    Well,
)
from support import square

FLOWS = ("continuous", "conservative")
SHAPES = ("triangles", "quadrilaterals", "ring", "tetrahedra", "hexahedra")


@cache
def grid(shape, cells=4):
    """A unit square or cube with crooked cells. A ring is a square away from its axis."""
    if shape in ("tetrahedra", "hexahedra"):
        mesh = fd.UnitCubeMesh(*[cells] * 3, hexahedral=shape == "hexahedra")
    else:
        mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=shape == "quadrilaterals")
    x = mesh.coordinates.dat.data
    x += 0.2 / cells * np.prod(np.sin(np.pi * x), axis=1)[:, None] * np.cos(7 * x[:, ::-1])
    x[:, 0] += shape == "ring"
    return mesh


def point(shape, *at):
    return (at[0] + (shape == "ring"), *at[1 : grid(shape).geometric_dimension])


def busy_body(
    shape, flow, *, brought=1.0, initial=1.0, heat=False, closed=False, bcs=(), solute=None, wall=np.inf, **options
):
    """Two networks in a deforming body, with every way in and out. A `closed` one has only cavities."""
    mesh, t = grid(shape, 2 if "hedra" in shape else 4), fd.Constant(0.0)
    x = fd.SpatialCoordinate(mesh)
    wave = fd.sin(3 * t)
    both = {"concentration": brought, "temperature": 30 if heat else None}
    conditions = [Displacement(3, 0), Traction(4, fd.as_vector([0.02 * wave] * len(x)))]
    conditions += [
        Compartment(
            1, 0.1, conductance={"fast": wall}, name="open", volume=0.5, inflow=0 if closed else 0.05 * wave
        ),
        Compartment(2, 0.2, conductance=0.3, name="leaky", volume=0.3, resistance=np.inf if closed else 2.0),
    ]
    wells = []
    if not closed:
        conditions += [Pressure(3, 0.1 * wave * x[0], "fast"), Robin(4, 0.5, 0.1 * fd.cos(x[0] + t), "slow")]
        conditions += [Flux(4, 0.03 * wave, "fast"), Influent([3, 4], **both)]
        conditions += [Influent("open", brought), Influent("leaky", brought)]
        wells = [Well(point(shape, 0.4, 0.2, 0.3), 0.02 * fd.cos(4 * t), "fast", **both)]
        if shape in ("triangles", "quadrilaterals"):
            wells.append(Well((0.67, 0.6), network="slow", pressure=0.2 * wave, radius=1e-3, **both))
    weight = {"density": 1.0}
    networks = {
        "fast": Network(0.6, 0.05, 0.5 + 0.2 * x[1], porosity=0.3, **weight),
        "slow": Network(0.3, 0.1, 0.05, None if closed else -0.02 * fd.exp(x[0] - 1), porosity=0.2, **weight),
    }
    return BiotProblem(
        mesh,
        Solid(2, 1),
        networks,
        exchange={("fast", "slow"): 0.4, ("open", "leaky"): 0.2},
        bcs=[*conditions, *bcs],
        wells=wells,
        time=t,
        gravity=[0, -0.1, 0][: len(x)],
        flow=flow,
        axisymmetric=shape == "ring",
        solutes={"dye": Solute(0.01, initial=initial, **{"exchange": {("fast", "slow"): 0.1}} | (solute or {}))},
        heat=Heat(0.05, 2.0, fluid_capacity=3.0, solid_expansion=1e-4, pore_expansion=2e-4, initial=20 + 5 * x[1])
        if heat
        else None,
        **options,
    )


def flushed(flow="continuous", *, diffusivity=0.02, conductivity=0.1, inflow=0.3, brought=1.0, **options):
    """Warm, dyed water enters a loaded square from below."""
    mesh, t = square(), fd.Constant(0.0)
    x = fd.SpatialCoordinate(mesh)[0]
    swing = fd.sin(2 * np.pi * t)
    bcs = [Displacement(3, 0), Traction(4, (0, -0.05 * swing)), Pressure(4, 0), Flux(3, -inflow * (0.5 + x))]
    bcs += [Influent(3, brought * (1 + swing), 30), Temperature(1, 20)]
    heat = Heat(conductivity, 2.0, fluid_capacity=3, solid_expansion=1e-3, pore_expansion=2e-3, initial=20)
    options = {"solutes": {"dye": Solute(diffusivity, decay=0.1)}, "heat": heat} | options
    return BiotProblem(
        mesh, Solid(2, 1), Network(0.8, 0.1, 0.5, porosity=0.3), bcs=bcs, time=t, flow=flow, **options
    )


def channel(mesh, flow, *, flux=1.0, porosity=1.0, bcs=(), **options):
    """A rigid body with a steady flux along x, which enters through the boundary 1."""
    x = fd.SpatialCoordinate(mesh)[0]
    network = Network(0, 1e-9, 1.0, porosity=porosity)
    conditions = [Displacement(1, 0), Pressure([1, 2], flux * (1 - x)), *bcs]
    options = {"initial_pressure": flux * (1 - x), "degree": (1, 1)} | options
    return BiotProblem(mesh, Solid(1, 1), network, bcs=conditions, flow=flow, **options)


def nodes(function):
    mesh = function.function_space().mesh()
    space = fd.VectorFunctionSpace(mesh, function.ufl_element())
    return (
        fd.Function(space)
        .interpolate(fd.SpatialCoordinate(mesh))
        .dat.data_ro.reshape(-1, mesh.geometric_dimension)
        .T
    )


def carried(problem):
    return {name: field for name, field in problem.fields.items() if name.startswith(("dye", "temperature"))}
