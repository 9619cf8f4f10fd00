"""The three-network brain of Altmann, Mujahid and Unger (arXiv 2311.14400), in SI units.

The mesh is not the paper's. It is made from the ICBM152 atlas and has about as many cells: see data/README.md.
Options with one dash go to PETSc, for example -biot_splitting coupled, -ksp_type fgmres or -ksp_monitor.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

from firedrake import Constant, FacetNormal, MeshGeometry, SpatialCoordinate, assemble, cos, dx, norm, pi
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import biotfd
from biotfd import BDFStepper, BiotProblem, Concentration, Displacement, Network, Pressure, Solid, Solute, Traction

DATA = Path(__file__).resolve().parents[1] / "data"
END = 1.0
STEPS = 64
OUTPUT_BYTES = 49e6  # so that the series stays below 50 MB with its XML


def brain_problem(
    mesh: MeshGeometry,
    degree: int = 1,
    formulation: str = "standard",
    poisson: float | None = None,
    mobility_factor: Any = 1,
    solute: Solute | None = None,
) -> BiotProblem:
    """The paper's parameters and boundary data. Without names, the skull has tag 1 and the ventricles tag 2.

    A solute is held at 1 in the perivascular network on the skull.
    """
    mu = 5.48e2
    lmbda = 9.08e3 if poisson is None else 2 * mu * poisson / (1 - 2 * poisson)
    names = getattr(mesh, "boundary_names", {})
    skull = names.get("skull", 1)
    ventricles = names.get("ventricles", 2)
    t = Constant(0.0)
    return BiotProblem(
        mesh,
        Solid(lmbda, mu),
        {
            "arteriole": Network(
                alpha=0.4, storage=2.9e-4, mobility=3.74e-8 * mobility_factor, source=(1 - cos(2 * pi * t)) / 2
            ),
            "venous": Network(alpha=0.2, storage=1.5e-5, mobility=3.74e-8 * mobility_factor),
            "perivascular": Network(alpha=0.4, storage=2.9e-4, mobility=1.43e-7 * mobility_factor, porosity=0.2),
        },
        exchange={("arteriole", "venous"): 1e-3, ("arteriole", "perivascular"): 1e-4},
        bcs=[
            Displacement(skull, 0),
            Traction(ventricles, 10 * FacetNormal(mesh)),
            Pressure("on_boundary", 0, network="venous"),
            Pressure("on_boundary", 10, network="perivascular"),
            *([Concentration(skull, 1, network="perivascular")] if solute else []),
        ],
        solutes={"tracer": solute} if solute else None,
        time=t,
        degree=(degree, max(degree - 1, 1)),
        formulation=formulation,
    )


def draw(problem: BiotProblem, path: Path) -> None:
    """The four fields on a horizontal cut through the ventricles."""
    mesh = problem.mesh
    ventricles = problem.ds(mesh.boundary_names.get("ventricles", 2))
    cut = None
    if mesh.geometric_dimension == 3:
        cut = ("z", assemble(SpatialCoordinate(mesh)[2] * ventricles) / assemble(Constant(1) * ventricles))
    panels = {"displacement |u| [mm]": 1e3 * problem.displacement}
    panels |= {f"{name} pressure [Pa]": pressure for name, pressure in problem.pressures.items()}
    figure = Figure(figsize=(15, 4), layout="constrained")
    for ax, (label, field) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        biotfd.plot_field(field, cut=cut, label=label, length_unit=("mm", 1e-3), ax=ax)
    figure.suptitle(f"t = {float(problem.time):g} s" + (f", cut at z = {1e3 * cut[1]:.0f} mm" if cut else ""))
    if mesh.comm.rank == 0:
        figure.savefig(path, dpi=100)


def arguments() -> argparse.Namespace:
    """Parse and check the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--mesh", type=Path, default=DATA / "brain.msh", help="a mesh file (default: data/brain.msh)")
    add("--facets", type=Path, help="a second file with the facet tags")
    add("--scale", type=float, default=1e-3, help="metres per mesh unit (default: 1e-3)")
    add(
        "--degree",
        type=int,
        help="that of the displacement, one above the pressures' (default: 1; total pressure 2)",
    )
    add("--formulation", default="standard", choices=("standard", "total_pressure"), help="(default: standard)")
    add("--poisson", type=float, help="Poisson's ratio, at the paper's shear modulus (default: the paper's 0.4715)")
    add("--order", type=int, default=2, choices=range(1, 6), help="the BDF order (default: 2)")
    add("--steps", type=int, help="steps to T = 1, all of which are written (default: 64)")
    add("--every", type=int, metavar="N", help="write every Nth step (default without --steps: what fits in 50 MB)")
    add("--rtol", type=float, help="use error control; --steps then sets the output times")
    add("--output", type=Path, default=Path("output/brain"), help="the folder for results (default: output/brain)")
    add(
        "--checkpoint",
        type=int,
        default=0,
        metavar="N",
        help="save a restart file every N steps, not only on Ctrl-C",
    )
    add("--resume", action="store_true", help="continue from the restart file, with its order and step size")
    args = biotfd.parse_args(parser)
    if any(count is not None and count < 1 for count in (args.steps, args.every)) or args.checkpoint < 0:
        parser.error("--steps and --every must be positive, and --checkpoint must not be negative")
    if args.poisson is not None and not -1 < args.poisson < 0.5:
        parser.error("--poisson must lie above -1 and below 0.5")
    if args.degree is None:
        args.degree = 2 if args.formulation == "total_pressure" else 1
    return args


def main(args: argparse.Namespace) -> None:
    """Run or resume the brain, and write its series, step log and picture."""
    restart = args.output / "restart.h5"
    if args.resume and not restart.exists():
        raise FileNotFoundError(f"--resume needs the restart file {restart}, which does not exist")
    mesh = biotfd.read_mesh(args.mesh, scale=args.scale, facets=args.facets)
    started = time.perf_counter()
    problem = brain_problem(mesh, args.degree, args.formulation, args.poisson)
    steps = args.steps or STEPS
    every = args.every or (1 if args.steps else affordable_stride(problem))
    stepper = BDFStepper(problem, order=args.order, dt=END / steps, rtol=args.rtol)
    with biotfd.resumable(stepper, restart, every=args.checkpoint, resume=args.resume):
        series = biotfd.ParaViewWriter(problem, args.output / "brain.pvd", resume=args.resume)
        steps = steps if args.rtol else round(END / stepper.dt)  # a restart file brings its own
        try:
            for _ in stepper.sample([END * n / steps for n in (*range(0, steps, every), steps)], progress=True):
                series.write()
        finally:
            biotfd.write_csv(stepper.log, args.output / "steps.csv")
    draw(problem, args.output / "brain.png")
    summarize(stepper, problem, time.perf_counter() - started, args.output)


def affordable_stride(problem: BiotProblem) -> int:
    """The steps between outputs at which the series fits in OUTPUT_BYTES.

    Each output holds the mesh and all fields, at the nodes of the displacement.
    """
    space = problem.displacement.function_space()
    cells = problem.mesh.comm.allreduce(problem.mesh.cell_set.size)
    size = 8 * space.dim() / space.block_size * (5 + len(problem.fields))
    size += cells * (4 * space.cell_node_map().arity + 5)
    return next((every for every in (1, 2, 4, 8, 16, 32) if (STEPS / every + 1) * size < OUTPUT_BYTES), STEPS)


def summarize(stepper: BDFStepper, problem: BiotProblem, seconds: float, output: Path) -> None:
    """Print the size and the cost of the run, and the norms of its final fields."""
    log = stepper.log
    cells = problem.mesh.comm.allreduce(problem.mesh.cell_set.size)
    solvers = (
        ", ".join(f"{split} {kind}" for split, kind in stepper.block_solvers.items()) or "none, solved coupled"
    )
    lines = [
        f"{cells} cells, {assemble(1e6 * dx(problem.mesh)):.0f} ml; BDF-{stepper.order}, {log.accepted.sum()} "
        f"steps to t = {stepper.t:g} s, {log.sweeps.mean():.2f} sweeps a step, {seconds:.1f} s with output",
        f"block solvers: {solvers}",
        "L2 norms (SI):",
        *(f"  {name:<13} {norm(field):.12e}" for name, field in problem.fields.items()),
        f"wrote brain.pvd, steps.csv and brain.png in {output}",
    ]
    PETSc.Sys.Print("\n".join(lines))


if __name__ == "__main__":
    try:
        main(arguments())
    except (ValueError, OSError, biotfd.ConvergenceError) as error:
        if PETSc.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
