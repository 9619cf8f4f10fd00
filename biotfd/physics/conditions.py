"""Boundary conditions. Without one, a boundary is free of traction and sealed.

`where` is a tag, a name, a sequence of them, or ``"on_boundary"``. Values may depend on position and time.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd

from biotfd.errors import integer_between
from biotfd.mesh.tags import Where, boundary_measure
from biotfd.physics.equations import Equations
from biotfd.physics.geometry import Revolution
from biotfd.physics.ranges import NOT_NEGATIVE, check_early


class Condition:
    """The base class of boundary conditions."""

    def add_to(self, equations: Equations) -> None:
        """Add this condition's terms and constraints to the equations.

        :meta private:
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Displacement(Condition):
    """A prescribed displacement, u = value.

    Args:
        where: The boundary or node set: a tag, a name, a sequence of them, or ``"on_boundary"``. It may also be
            a node of the mesh, by coordinates that are floats: ``(0.0, 0.0)``.
        value: A vector or 0, or with `component` a scalar. It may depend on position and time.
        component: The index of the only component to hold, which makes the boundary a roller. By default all.
    """

    where: Where | tuple[float, ...]
    value: Any
    component: int | None = None

    def add_to(self, equations: Equations) -> None:
        if self.component is None:
            value = equations.coefficients.field("the Displacement value", self.value, (equations.dim,))
        else:
            integer_between("the Displacement component", self.component, 0, equations.dim - 1)
            value = equations.coefficients.field("a roller's value", self.value)
        equations.bcs.append(equations.support(self.where, self.component, value))


@dataclass(frozen=True)
class RigidPlate(Condition):
    """A rigid, frictionless plate: one component of u is the same unknown number all over a boundary.

    Args:
        where: The boundary under the plate: a tag, a name, or a sequence of them.
        force: The total force on the body along that axis (in plane strain, per thickness). It may depend on time.
        component: The index of the axis along which the plate moves. In a body of revolution it must be 1.
    """

    where: Where
    force: Any
    component: int

    def add_to(self, equations: Equations) -> None:
        model = equations.model
        component = integer_between("the RigidPlate component", self.component, 0, equations.dim - 1)
        if component == 0 and isinstance(model.geometry, Revolution):
            raise ValueError("with axisymmetric=True, a RigidPlate moves along the axis: its component must be 1")
        v = fd.TestFunction(equations.displacement_space.collapse())
        ds = boundary_measure(model.mesh, self.where)

        def unit_force() -> fd.Cofunction:
            shape = fd.assemble(model.geometry.integral(v[component], ds))
            shape.dat.data[:] /= model.mesh.comm.allreduce(shape.dat.data_ro.sum())
            return shape

        force = equations.coefficients.number("the force of a RigidPlate", self.force)
        equations.add_plate(self.where, component, force, unit_force)


@dataclass(frozen=True)
class Traction(Condition):
    """A prescribed traction, σn = value, with the total stress σ and the outer normal n.

    Args:
        where: The boundary: a tag, a name, a sequence of them, or ``"on_boundary"``.
        value: The force per area, a vector that may depend on position and time. At finite strain it counts per
            undeformed area, and keeps its direction.
    """

    where: Where
    value: Any

    def add_to(self, equations: Equations) -> None:
        value = equations.coefficients.field("the Traction value", self.value, (equations.dim,))
        equations.add_traction(self.where, value)


@dataclass(frozen=True)
class NormalLoad(Condition):
    """A pressure on the surface, σn = -pressure·n. At finite strain it pushes on the deformed wall.

    Args:
        where: The boundary: a tag, a name, a sequence of them, or ``"on_boundary"``.
        pressure: The force per area, which is positive if it pushes. It may depend on position and time.
    """

    where: Where
    pressure: Any

    def add_to(self, equations: Equations) -> None:
        pressure = equations.coefficients.field("the pressure of a NormalLoad", self.pressure)
        equations.f += equations.skeleton.add_normal_load(
            boundary_measure(equations.model.mesh, self.where), pressure
        )


@dataclass(frozen=True)
class ElasticSupport(Condition):
    """A bed of springs, σn = -stiffness·u, with the total stress σ and the outer normal n.

    Args:
        where: The boundary: a tag, a name, a sequence of them, or ``"on_boundary"``.
        stiffness: Traction per displacement; a scalar or a tensor, not negative. A tensor such as
            ``k * outer(n, n)`` acts in the normal direction alone.
    """

    where: Where
    stiffness: Any

    def add_to(self, equations: Equations) -> None:
        name = "the ElasticSupport stiffness"
        check_early(name, self.stiffness, NOT_NEGATIVE, tensor=True)
        stiffness = equations.coefficients.material(name, self.stiffness, NOT_NEGATIVE, tensor=True)
        equations.add_springs(self.where, stiffness)


@dataclass(frozen=True)
class Pressure(Condition):
    """A prescribed pore pressure, p = value.

    Args:
        where: The boundary or node set: a tag, a name, a sequence of them, or ``"on_boundary"``. It may also be
            a node of the mesh, as for `Displacement`.
        value: The pressure. It may depend on position and time.
        network: The name of the network, if there are several.
    """

    where: Where
    value: Any
    network: str | None = None

    def add_to(self, equations: Equations) -> None:
        value = equations.coefficients.field("the Pressure value", self.value)
        equations.bcs.append(equations.drain(self.where, equations.network_index(self.network), value))


@dataclass(frozen=True)
class Flux(Condition):
    """A prescribed outflow, w·n = value, with the Darcy flux w and the outer normal n.

    Args:
        where: The boundary: a tag, a name, a sequence of them, or ``"on_boundary"``.
        value: The volume that leaves per area and time, so a negative value injects. It may depend on position
            and time, or be a function of the `State`.
        network: The name of the network, if there are several.
    """

    where: Where
    value: Any
    network: str | None = None

    def add_to(self, equations: Equations) -> None:
        model = equations.model
        network = equations.network_index(self.network)
        wall = boundary_measure(model.mesh, self.where)
        value = equations.coefficients.load("the Flux value", self.value, within=model.wet.get(network), wall=wall)
        equations.add_outflow(self.where, network, value)


@dataclass(frozen=True)
class Robin(Condition):
    """A leaky boundary, w·n = conductance·(p - pressure), with the Darcy flux w and the outer normal n.

    Args:
        where: The boundary: a tag, a name, a sequence of them, or ``"on_boundary"``.
        conductance: Flux per difference of pressure, not negative. It may be a function of the `State`.
        pressure: The pressure outside. It may depend on position and time.
        network: The name of the network, if there are several.
    """

    where: Where
    conductance: Any
    pressure: Any = 0
    network: str | None = None

    def add_to(self, equations: Equations) -> None:
        network = equations.network_index(self.network)
        conductance = equations.conductance("the Robin conductance", self.conductance, self.where, network)
        outside = equations.coefficients.field("the Robin pressure", self.pressure)
        equations.add_outflow(self.where, network, -conductance * outside, conductance)
