"""Solids of every kind, and bodies made of them."""

from functools import cache

import firedrake as fd
import numpy as np

from biotfd import (
    BiotProblem,
    Compartment,
    Displacement,
    Network,
    NormalLoad,
    Part,
    Pressure,
    Solid,
    Traction,
)
from support import square


def yeoh(F, mu=1.0, stiffening=0.5, lmbda=2.0):
    stretch, J = fd.inner(F, F) - 3 - 2 * fd.ln(fd.det(F)), fd.det(F)
    return mu / 2 * stretch + stiffening * stretch**2 + lmbda / 2 * (J - 1) ** 2


#: From two numbers near 1, a solid.
SOLIDS = {
    "anisotropic": lambda a, b: Solid.transversely_isotropic(3, 0.2, 2 * a, 0.25, 0.8, fd.as_vector([b, 1])),
    "creeping": lambda a, b: Solid(2, 1, relaxation=[(a, 0.2 * b), (0.5, 2.0)]),
    "neo-Hookean": lambda a, b: Solid.neo_hookean(2 * a, b),
    "Ogden": lambda a, b: Solid.ogden(2, a, -4 * b),
    "Yeoh": lambda a, b: Solid.from_energy(lambda F: yeoh(F, a, 0.5 * b)),
}


def pressed(solid, mesh=None, *, load=0.6, alpha=0.8, bcs=(), **options):
    """A clamped base, and a drained top under an uneven load with the period 1."""
    mesh, t = mesh or square(), fd.Constant(0.0)
    dim = mesh.geometric_dimension
    push = load * fd.SpatialCoordinate(mesh)[0] * fd.sin(np.pi * t) ** 2
    bcs = [Displacement(2 * dim - 1, 0), NormalLoad(2 * dim, push), Pressure(2 * dim, 0), *bcs]
    return BiotProblem(mesh, solid, Network(alpha, 0.1, 0.2, porosity=0.8), bcs=bcs, time=t, **options)


def confined(solid, network, load, cells=8, drained=True, bcs=(), mesh=None, **options):
    """A unit column on rollers, under a pressure."""
    mesh = mesh or fd.UnitSquareMesh(1, cells, quadrilateral=True)
    bcs = [Displacement((1, 2), 0, component=0), Displacement(3, 0), NormalLoad(4, load), *bcs]
    return BiotProblem(mesh, solid, network, bcs=bcs + [Pressure(4, 0)] * drained, **options)


def settlement(problem):
    return -fd.assemble(problem.displacement[1] * fd.ds(4))


@cache
def shell(cells=6):
    """The section of half a sphere with the radii 1 and 2, which are its sides 1 and 2. Side 4 is on the axis."""
    mesh = fd.RectangleMesh(cells, cells, 1, np.pi / 2, quadrilateral=True)
    s, angle = fd.SpatialCoordinate(mesh)
    curved = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    curved.interpolate(2**s * fd.as_vector([fd.sin(np.pi / 2 - angle), fd.sin(angle)]))
    return fd.Mesh(curved)


def sphere(wall, lmbda=5000.0, **options):
    """A rubber ball, with μ = 1 and ν = 0.4999, that this condition on its side 1 inflates."""
    bcs = [Displacement(3, 0, component=1), Displacement(4, 0, component=0), wall]
    options = {"axisymmetric": True, "formulation": "total_pressure"} | options
    return BiotProblem(shell(), Solid.neo_hookean(lmbda, 1), Network(0, 1, 1), bcs=bcs, **options)


def swelling(mesh, rate=1.0, strain=0.1, modulus=1.0):
    """A part whose field s tends to 1, and makes the solid want a volume strain in proportion."""
    return Part(
        fd.FunctionSpace(mesh, "DG", 0),
        M=lambda state, q: state.parts["swelling"] * q * fd.dx,
        F=lambda state, q: rate * (state.parts["swelling"] - 1) * q * fd.dx,
        stress=lambda state: -modulus * strain * state.parts["swelling"],
    )


def with_cavity(solid, bcs=(), **options):
    """A body with all kinds of force on it."""
    cavity = Compartment(1, 0.1, inflow=0.05, conductance=0.2, resistance=3, volume=1)
    return pressed(solid, bcs=[cavity, Traction(2, (0, 0.02)), *bcs], **options)
