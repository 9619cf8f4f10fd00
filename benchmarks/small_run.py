"""One timed run of 2,000 steps on 16×16 cells, its set-up included. The other benchmarks read its JSON line."""

import argparse
import json
import time

import firedrake as fd

import biotfd
from biotfd import BDFStepper, BiotProblem, Displacement, Network, Pressure, Solid, Traction


def main(args: argparse.Namespace) -> None:
    """Print the cost, and the norms of the fields."""
    mesh = fd.UnitSquareMesh(16, 16)
    start = time.perf_counter()
    t = fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    wave = fd.sin(x - t) if args.travelling else fd.sin(t) * x
    bcs = [
        Displacement(3, 0),
        Traction(4, fd.as_vector([0, -fd.sin(t)])),
        Pressure(4, wave if args.travelling else fd.sin(t)),
    ]
    problem = BiotProblem(mesh, Solid(1, 1), Network(1, 1, 1, source=wave * y), bcs=bcs, time=t)
    stepper = BDFStepper(problem, 2, 0.01)
    stepper.run(until=args.until)
    result = {"seconds": time.perf_counter() - start, "sweeps_per_step": stepper.log.sweeps.mean()}
    print(json.dumps(result | {"norms": [fd.norm(field) for field in problem.fields.values()]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--travelling", action="store_true", help="loads that are assembled in every step")
    parser.add_argument("--until", type=float, default=20)
    main(biotfd.parse_args(parser))
