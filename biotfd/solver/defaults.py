"""The PETSc options of the outer solvers that biotfd sets where the user has set none."""

from typing import Any

from biotfd.fem.operator import Operator
from biotfd.solver.blocks.choice import DIRECT, factorizes_transient
from biotfd.solver.blocks.options import direct_options
from biotfd.solver.settings import Settings
from biotfd.system.system import System

_SNES_CRITERION = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test", "snes_ksp_ew"}


def outer_options(settings: Settings, operator: Operator) -> dict[str, Any]:
    """The options of the KSP. For a single split, its `BlockSolver` adds those of the PC."""
    single = len(operator.system.splits) == 1
    coupled = settings.splitting == "coupled"
    pc_type = settings.petsc.get("pc_type")
    if single:
        direct = (
            pc_type in DIRECT if pc_type else factorizes_transient(operator.unknowns, settings, operator.system)
        )
        iteration = "preonly" if direct else "fgmres"
    elif coupled:
        iteration = "preonly"
    else:
        iteration = "fgmres" if _beyond_sweeps(operator) and not settings.paper_criterion else "richardson"
    options: dict[str, Any] = {"ksp_type": settings.petsc.get("ksp_type", iteration), "ksp_max_it": 1000}
    if options["ksp_type"] == "richardson":
        # The preconditioned norm would cost one more sweep a step.
        options["ksp_norm_type"] = "unpreconditioned"
    if options["ksp_type"] in ("gmres", "fgmres"):
        options["ksp_gmres_restart"] = 60
    if single:
        if pc_type == "fieldsplit":
            raise ValueError("-pc_type fieldsplit needs a problem with two splits or more, and this one has one")
        return options
    options["pc_type"] = pc_type = pc_type or ("lu" if coupled else "fieldsplit")
    if pc_type == "mg":
        on_splits = " and ".join(f"-fieldsplit_{name}_pc_type mg" for name in operator.unknowns.splits)
        raise ValueError(
            f"-pc_type mg cannot work on the whole system, for which PETSc has no smoother. "
            f"Use it on the splits: {on_splits}"
        )
    if pc_type == "fieldsplit":
        options["pc_fieldsplit_type"] = "multiplicative"
    return direct_options(False, 1) | options if pc_type == "lu" else options


def _beyond_sweeps(operator: Operator) -> bool:
    """Whether the sweeps need a Krylov method around them.

    If a compartment and the pores around it rise together, the solid does not yield, and sweeps would crawl.
    They may even diverge under Newton's derivative of the flow by the displacement, which L does not allow for;
    and so where a flow carries what drives it, as in convection.
    """
    unknowns = operator.unknowns
    by_solid = any(column in unknowns.algebraic_layout.at for _, column in operator.F.tangents)
    mutual = any(
        row != column and (column, row) in operator.F.jacobian.blocks for row, column in operator.F.tangents
    )
    return bool(unknowns.content_layout.real_fields) or by_solid or mutual


def snes_options(settings: Settings) -> dict[str, Any]:
    """`NonlinearSolver` shortens steps itself. A method that has no KSP gets a Picard step beneath it."""
    options: dict[str, Any] = {"snes_max_it": 200 if settings.picard else 50}
    if settings.snes_type in ("newtonls", "picard", "nrichardson"):
        options["snes_linesearch_type"] = "none"
    if settings.picard and settings.snes_type != "picard":
        options["npc_snes_type"] = "ksponly"
    return options


def snes_is_balanced(settings: Settings, system: System) -> bool:
    """Whether nothing asks for PETSc's own criterion for the nonlinear iteration."""
    asked = _SNES_CRITERION & settings.petsc.keys()
    return not system.nonlinear or (settings.snes_type in ("newtonls", "picard") and not asked)
