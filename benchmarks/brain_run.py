"""One timed run of the brain, from the loaded mesh to the last step. The other benchmarks read its JSON line."""

import argparse
import json
import resource
import sys
import time
from pathlib import Path

import firedrake as fd
import numpy as np

import biotfd

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from brain_mpet import END, brain_problem  # noqa: E402


def main(args: argparse.Namespace) -> None:
    """Run the brain, and print its cost and the norms of its fields as JSON."""
    mesh = biotfd.read_mesh(args.mesh, scale=1e-3)
    if args.refine:
        mesh = fd.MeshHierarchy(mesh, 1)[-1]
    mesh.comm.barrier()
    start = time.perf_counter()
    solute = biotfd.Solute(1e-9, networks="perivascular") if args.solute else None
    problem = brain_problem(mesh, args.degree, args.formulation, args.poisson, solute=solute)
    stepper = biotfd.BDFStepper(problem, args.order, END / args.steps, rtol=args.rtol)
    clock = [time.perf_counter() for _ in stepper.steps(until=args.until)]
    log = stepper.log
    result = {
        "cells": mesh.comm.allreduce(mesh.cell_set.size),
        "seconds": clock[-1] - start,
        "seconds_per_step": float(np.mean(np.diff(clock[1:]))) if len(clock) > 2 else None,
        "peak_GB": mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9,
        "steps": len(log),
        "sweeps_per_step": log.sweeps.mean(),
        "flow_iterations": log.flow_iterations.sum() / log.sweeps.sum(),
        "mechanics_iterations": log.mechanics_iterations.sum() / log.sweeps.sum(),
        "solvers": "/".join(stepper.block_solvers.values()) or "coupled LU",
        "norms": [fd.norm(field) for field in problem.fields.values()],
    }
    if args.fields:
        np.savez(args.fields, *(field.dat.data_ro for field in problem.fields.values()))
    if mesh.comm.rank == 0:
        print(json.dumps(result, default=int))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh")
    parser.add_argument("--refine", action="store_true")
    parser.add_argument("--degree", type=int, default=1)
    parser.add_argument("--formulation", default="standard")
    parser.add_argument("--poisson", type=float)
    parser.add_argument("--solute", action="store_true", help="in the perivascular network")
    parser.add_argument("--order", type=int, default=2)
    parser.add_argument("--steps", type=int, default=64)
    parser.add_argument("--until", type=float, default=END)
    parser.add_argument("--rtol", type=float)
    parser.add_argument("--fields", help="save the final nodal values here (one rank only)")
    main(biotfd.parse_args(parser))
