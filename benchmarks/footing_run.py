"""One timed run of a footing on a cube, from the mesh to the last step. The other benchmarks read its JSON line."""

import argparse
import json
import resource
import time

import firedrake as fd
from ufl.classes import Expr

import biotfd
from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    Heat,
    Network,
    Pressure,
    Solid,
    State,
    Temperature,
    Traction,
)

END = 40.0
FOOTING = 7
SOIL = Solid.from_young(3e4, 0.2)
SOLIDS = {
    "linear": SOIL,
    "anisotropic": Solid.transversely_isotropic(3e4, 0.2, 1.5e4, 0.24, 1e4, axis=(0.3, 0.4, 1)),
    "creeping": Solid(SOIL.lmbda, SOIL.mu, relaxation=[(1e4, 0.5), (5e3, 5.0), (5e3, 50.0)]),
    "neo-Hookean": Solid.neo_hookean(SOIL.lmbda, SOIL.mu),
}


def with_footing(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh of hexahedra, with a tag for the loaded part of its top."""
    x, y, z = fd.SpatialCoordinate(mesh)
    loaded = fd.conditional(fd.And(z > 1 - 1e-9, fd.max_value(x, y) < 0.5), 1, 0)
    return fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "Q", 2)).interpolate(loaded)], [FOOTING])


def main(args: argparse.Namespace) -> None:
    """Run the footing, and print its cost and two values of its solution as JSON."""
    mesh = fd.UnitCubeMesh(*[args.cells] * 3, hexahedral=not args.tetrahedra)
    if args.heated:
        mesh = with_footing(mesh)
    start = time.perf_counter()
    x, y, _ = fd.SpatialCoordinate(mesh)
    bcs: list = [Displacement((1, 2), 0, component=0), Displacement((3, 4), 0, component=1), Displacement(5, 0)]
    load = Traction(6, (0, 0, fd.conditional(fd.max_value(x, y) < 0.5, fd.Constant(-args.load), 0)))

    def softening(state: State) -> Expr:
        return 1e-7 * fd.exp(args.softening * fd.div(state.displacement))

    network = Network(0.9, 3.6e-6, softening if args.softening else 1e-7)
    bcs += [load, Pressure(6, 0)]
    heat = None
    if args.heated:  # ogs_footing.py gives these values
        expelled = 3 * 2e-4 * (0.9 - 0.3) + 0.3 * 1e-3
        heat = Heat(5e-3, 1.3, fluid_capacity=2, solid_expansion=2e-4, pore_expansion=expelled)
        bcs.append(Temperature(FOOTING, 50))
    problem = BiotProblem(mesh, SOLIDS[args.solid], network, bcs=bcs, flow=args.flow, heat=heat)
    stepper = BDFStepper(problem, args.order, END / args.steps)
    stepper.run(END)
    seconds = time.perf_counter() - start
    log = stepper.log
    peak = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9

    recorder = biotfd.Recorder(problem, probes={"base": (0, 0, 0), "top": (0, 0, 1)})
    recorder.record()
    strains = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.div(problem.displacement))
    with strains.dat.vec_ro as vector:
        spread = fd.exp(args.softening * (vector.max()[1] - vector.min()[1]))
    with strains.interpolate(problem.displacement[2].dx(2)).dat.vec_ro as vector:
        compression = -vector.min()[1]
    result = {
        "seconds": seconds,
        "peak_GB": peak,
        "sweeps": log.sweeps.sum(),
        "nonlinear_iterations": log.nonlinear_iterations.sum(),
        "flow_iterations": log.flow_iterations.sum() / log.sweeps.sum(),
        "mechanics_iterations": log.mechanics_iterations.sum() / log.sweeps.sum(),
        "solvers": "/".join(stepper.block_solvers.values()),
        "mobility_varies": float(spread),
        "compression": compression,
        "base_pressure": recorder.table["pressure@base"].item(),
        "settlement": -recorder.table["displacement_z@top"].item(),
    }
    if args.heated:
        result["base_warming"] = recorder.table["temperature@base"].item()
    if mesh.comm.rank == 0:
        print(json.dumps(result, default=int))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=12)
    parser.add_argument("--tetrahedra", action="store_true")
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--softening", type=float, default=0.0, metavar="B", help="a mobility of k exp(B div u)")
    parser.add_argument("--heated", action="store_true")
    parser.add_argument("--solid", choices=SOLIDS, default="linear")
    parser.add_argument("--load", type=float, default=1e3)
    parser.add_argument("--flow", default="continuous")
    main(biotfd.parse_args(parser))
