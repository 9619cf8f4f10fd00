"""Problems that are drawn from all features. A new feature adds its draw here.

Run as a script, it saves what each rank sees of the problems of some seeds.
"""

import json
import random
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    ElasticSupport,
    Flux,
    Heat,
    Influent,
    Network,
    Pressure,
    RigidPlate,
    Robin,
    Solid,
    Solute,
    Temperature,
    TimeSeries,
    Traction,
    Well,
    fluid_balance,
    periodic_state,
    solute_balance,
    steady_state,
)
from solid_problems import swelling

SHAPES = ["triangles", "quadrilaterals", "revolution", "tetrahedra", "hexahedra"]


@cache
def mesh_of(shape):
    """Its sides are 1 and 2 across x, and its base and top the last two tags."""
    if shape in ("tetrahedra", "hexahedra"):
        return fd.UnitCubeMesh(2, 2, 3, hexahedral=shape == "hexahedra")
    return fd.RectangleMesh(4, 6, 2, 1, originX=1, quadrilateral=shape == "quadrilaterals")


class Drawn:
    """The problem of a seed, with what it takes to run it and to add up its forces.

    Numbers are Constants, so that problems share their compiled forms. All data have the period 1.
    """

    def __init__(self, seed):
        self._random = random.Random(seed)
        self.features = {}
        shape = self.features["shape"] = SHAPES[seed % len(SHAPES)]
        self.mesh, self.t = mesh_of(shape), fd.Constant(0.0)
        self.dim = self.mesh.geometric_dimension
        self.x = fd.SpatialCoordinate(self.mesh)
        self.up = fd.unit_vector(self.dim - 1, self.dim)
        self.base, self.top = 2 * self.dim - 1, 2 * self.dim
        self.weight = 2 * np.pi * self.x[0] if shape == "revolution" else 1
        self.options = {"axisymmetric": shape == "revolution", "time": self.t}
        #: The upward forces on the body but those of its supports, as functions of the problem.
        self._forces = []
        self.swing = fd.sin(2 * np.pi * self.t)
        if self.pick("load", "smooth", "steps") == "steps":
            self.swing = TimeSeries(self.t, [0, 0.25], [1, -0.5], "step", period=1)
        self._draw_elements()
        networks, bcs = self._draw_flow()
        bcs += self._draw_mechanics()
        moduli = self.layered(self.number(0.5, 20), "stiffness"), self.number(0.5, 2)
        self.order = self.pick("order", 1, 2, 3, 4, 5)
        self.study = self.pick("study", "steps", "steps", "uneven", "error control", "steady", "periodic")
        bcs += self._draw_transport()
        solid = self._draw_solid(*moduli)
        self._draw_storage(networks)
        self.problem = BiotProblem(self.mesh, solid, networks, bcs=bcs, **self.options)

    def pick(self, feature, *choices):
        self.features[feature] = self._random.choice(choices)
        return self.features[feature]

    def number(self, low, high):
        return fd.Constant(low * (high / low) ** self._random.random())

    def layered(self, value, name, contrasts=(1, 1, 100)):
        """The value, and less in a layer."""
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        inside = abs(self.x[self.dim - 1] - 0.5) < 0.17
        share = fd.Constant(1 / self.pick(f"{name} contrast", *contrasts))
        return fd.Function(space).interpolate(value * fd.conditional(inside, share, 1))

    def _draw_elements(self):
        element = self.pick("element", "standard", "total_pressure", "stabilized", "conservative", "both")
        self.options |= {
            "stabilized": {"degree": (1, 1), "pressure_stabilization": True},
            "total_pressure": {"formulation": "total_pressure"},
            "conservative": {"flow": "conservative"},
            "both": {"flow": "conservative", "formulation": "total_pressure"},
        }.get(element, {})

    def _draw_flow(self):
        gravity = self.pick("gravity", False, True)
        self.options["gravity"] = -self.number(0.1, 1) * self.up if gravity else None
        names = ["a", "b"][: self.pick("networks", 1, 2)]
        networks = {name: self._draw_network(name, gravity) for name in names}
        if len(names) > 1:
            self.options["exchange"] = {("a", "b"): self.number(0.01, 10)}
        outside = self.number(0.1, 0.5) * self.swing
        outlets = {
            "drain": Pressure(self.top, outside, network="a"),
            "membrane": Robin(self.top, self.number(0.1, 10), outside, network="a"),
            "valve": Flux(self.top, lambda state: 2 * fd.max_value(state.pressures["a"] + 0.5, 0), network="a"),
        }
        bcs = [outlets[self.pick("outlet", *outlets)]]
        if self.pick("injection", False, True):
            bcs.append(Flux(self.base, -self.number(0.01, 0.1), network=names[-1]))
        if wall := self.pick("compartment", None, None, "sealed", "leaky", "open"):
            conductance = {"sealed": 0, "leaky": self.number(0.1, 2), "open": np.inf}[wall]
            # An open wall must not touch a drain.
            conductance = {names[-1]: conductance} if len(names) > 1 or wall != "open" else self.number(10, 100)
            cavity = {"resistance": self.number(0.5, 5), "inflow": 0.1 * self.swing, "conductance": conductance}
            bcs.append(Compartment(2, self.number(0.01, 1), volume=10, **cavity))
        if self.pick("well", False, True):
            point = [1.43 if self.dim == 2 else 0.43, 0.87, 0.81][: self.dim]
            self.options["wells"] = [Well(point, self.number(0.01, 0.1) * (1 + self.swing), names[-1])]
        return networks, bcs

    def _draw_network(self, name, gravity):
        mobility = plain = self.layered(self.number(0.05, 5), f"mobility {name}", (1, 1, 1e3, 1e6))
        kind = self.pick(f"mobility {name}", "scalar", "scalar", "tensor", "law")
        if kind == "tensor":
            mobility = plain * (fd.Identity(self.dim) + self.number(0.1, 3) * fd.outer(self.up, self.up))
        elif kind == "law":
            mobility = lambda state: plain * (1.2 + fd.tanh(state.pressures[name]))  # noqa: E731
        storage = (
            self.number(0.02, 1) if self.pick(f"storage {name}", True, True, name != "a") else fd.Constant(0.0)
        )
        source = self.number(0.01, 0.3) * self.swing
        return Network(self.number(0.2, 0.5), storage, mobility, source, density=1 if gravity else None, porosity=1)

    def _draw_mechanics(self):
        support = self.pick("support", "clamped", "rollers", "springs")
        bcs = [Displacement(side, 0, component=axis) for axis, side in enumerate([1, 3][: self.dim - 1])]
        bcs.append(
            {
                "clamped": Displacement(self.base, 0),
                "rollers": Displacement(self.base, 0.01 * self.swing, component=self.dim - 1),
                "springs": ElasticSupport(self.base, self.number(1, 100)),
            }[support]
        )
        load = -self.number(0.1, 1) * (1 + self.swing)
        if self.pick("top", "traction", "plate") == "plate":
            bcs.append(RigidPlate(self.top, load, self.dim - 1))
            self._forces.append(lambda: fd.assemble(load * fd.dx(self.mesh)))
        else:
            bcs.append(Traction(self.top, load * self.x[0] * self.up))
            self._forces.append(lambda: fd.assemble(load * self.x[0] * self.weight * fd.ds(self.top)))
        heavy = self.options["body_force"] = -self.number(0.1, 1) * self.up
        self._forces.append(lambda: fd.assemble(heavy[self.dim - 1] * self.weight * fd.dx(self.mesh)))
        start = self.pick("start", "zero", "initial_displacement", "initial_stress")
        if start != "zero":
            self.options |= {start: "equilibrium", "initial_pressure": {"a": self.number(0.1, 1)}}
        return bcs

    def _draw_transport(self):
        carried = self.pick("carried", "", "", "", "solute", "heat", "solute and heat")
        bcs = []
        if "solute" in carried:
            dye = Solute(self.number(0.001, 1), decay=self.number(0.1, 1), source=self.x[0], initial=1)
            self.options["solutes"] = {"dye": dye}
            bcs.append(Influent(self.top, 1 + self.swing))
        if "heat" in carried:
            expansions = {"solid_expansion": self.number(1e-4, 1e-3), "pore_expansion": self.number(1e-4, 1e-3)}
            self.options["heat"] = Heat(self.number(0.1, 1), 2, fluid_capacity=1, initial=290, **expansions)
            bcs.append(Temperature(self.base, 300 + 5 * self.swing))
        return bcs

    def _draw_solid(self, lmbda, mu):
        kinds = ["linear", "creeping"] + ["anisotropic"] * ("formulation" not in self.options)
        kind = self.pick("solid", "linear", *kinds, *["neo-Hookean"] * ("initial_stress" not in self.options))
        if self.pick("part", False, False, True):
            self.options["parts"] = {"swelling": swelling(self.mesh, self.number(1, 10), self.number(0.01, 0.1))}
        if kind == "creeping":
            return Solid(lmbda, mu, relaxation=[(mu, self.number(1e-3, 1)), (2 * mu, self.number(0.1, 100))])
        if kind == "anisotropic":
            return Solid.transversely_isotropic(3 * mu, 0.2, lmbda + 2 * mu, 0.1, mu / 2, self.x + self.up)
        if kind == "linear":
            return Solid(lmbda, mu)
        if self.features["compartment"]:  # its wall tilts
            self._forces.append(self._lift_of_compartment)
        return Solid.neo_hookean(10 * lmbda, 10 * mu)

    def _draw_storage(self, networks):
        if self.pick("content", False, False, True):
            stored = self.number(0.01, 0.1)
            networks["a"] = replace(networks["a"], content=lambda state: stored * fd.tanh(state.pressures["a"]))
        if self.options["axisymmetric"] or (self.dim == 3 and self.features["carried"]):
            return
        rate, pressure = {"rate": self.number(0.01, 0.1) * self.swing}, {"pressure": self.number(0.1, 1)}
        given = {"rate": rate | {"compliance": 0.1}, "held": pressure, "limited": rate | pressure}
        if kind := self.pick("bore", None, *given):
            point = (1.62, 0.22) if self.dim == 2 else [(0.3, 0.2, 0.9), (0.35, 0.3, 0.1)]
            well = Well(point, network="a", radius=1e-4, skin=1, **given[kind])
            self.options["wells"] = [*self.options.get("wells", []), well]

    def _lift_of_compartment(self):
        area = fd.cofac(self.problem.deformation_gradient())[self.dim - 1, 0] * self.weight
        return fd.assemble(-self.problem.compartments["compartment"] * area * fd.ds(2, degree=6))

    def run(self, solver_parameters=None):
        """Returns the stepper, which has taken a step at last. The end lies off the jumps."""
        dt = [0.05, 0.075] * 8 if self.study == "uneven" else 0.0625
        options = {"rtol": 1e-3} if self.study == "error control" else {}
        if self.study == "steady":
            steady_state(self.problem, solver_parameters=solver_parameters)
        stepper = BDFStepper(self.problem, self.order, dt, solver_parameters=solver_parameters, **options)
        if self.study == "periodic":
            periodic_state(stepper, 1)
        stepper.run(0.375)
        return stepper

    def force_defect(self):
        forces = [self.problem.reaction(self.base)[-1], *(force() for force in self._forces)]
        return abs(sum(forces)) / np.abs(forces).sum()


def fluid_defect(stepper):
    """That of the solute counts too."""
    tables = [
        fluid_balance(stepper),
        *(solute_balance(stepper, name) for name in stepper.problem.transport.solutes),
    ]
    return max(table.defect.abs().max() / table.abs().max(axis=None) for table in tables)


def summary(seed):
    """Numbers that do not depend on how the unknowns are numbered."""
    drawn = Drawn(seed)
    stepper = drawn.run()
    sizes = [fd.norm(field) for field in drawn.problem.fields.values()]
    return {"sizes": [*sizes, stepper.outflow(drawn.top)], "defects": [drawn.force_defect(), fluid_defect(stepper)]}


if __name__ == "__main__":
    comm, (folder, *seeds) = fd.COMM_WORLD, sys.argv[1:]
    seen = [summary(int(seed)) for seed in seeds]
    Path(folder, f"rank{comm.rank}of{comm.size}.json").write_text(json.dumps(seen))
