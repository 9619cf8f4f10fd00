"""The PETSc options of the outer solvers that biotfd sets where the user has set none."""

from typing import Any

from biotfd.fem.operator import Operators
from biotfd.solver.blocks.options import direct_options
from biotfd.solver.settings import Settings
from biotfd.system.definition import Forms

_SNES_CRITERION = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test", "snes_ksp_ew"}


def outer_options(settings: Settings, operators: Operators) -> dict[str, Any]:
    coupled = settings.splitting == "coupled"
    # If a compartment and the pores around it rise together, the solid does not yield, and sweeps would crawl.
    # They may even diverge under Newton's derivative of the flow by u, which the stabilisation knows nothing of.
    beyond_sweeps = any(operators.unknowns.flow.real) or operators.E is not None
    iteration = "fgmres" if beyond_sweeps and not settings.paper_criterion else "richardson"
    ksp_type = settings.petsc.get("ksp_type", "preonly" if coupled else iteration)
    pc_type = settings.petsc.get("pc_type", "lu" if coupled else "fieldsplit")
    if pc_type == "mg":
        raise ValueError(
            "-pc_type mg cannot work on the whole system, for which PETSc has no smoother. Use it on the splits: "
            "-fieldsplit_mechanics_pc_type mg and -fieldsplit_flow_pc_type mg"
        )
    options: dict[str, Any] = {"ksp_type": ksp_type, "pc_type": pc_type, "ksp_max_it": 1000}
    if ksp_type == "richardson":
        # The preconditioned norm would cost one more sweep a step.
        options["ksp_norm_type"] = "unpreconditioned"
    if ksp_type in ("gmres", "fgmres"):
        options["ksp_gmres_restart"] = 60
    if pc_type == "fieldsplit":
        options["pc_fieldsplit_type"] = "multiplicative"
    if pc_type == "lu":
        options = direct_options(False, 1) | options
    return options


def snes_options(settings: Settings) -> dict[str, Any]:
    """`NonlinearSolver` shortens steps itself. A method that has no KSP gets a Picard step beneath it."""
    options: dict[str, Any] = {"snes_max_it": 200 if settings.picard else 50}
    if settings.snes_type in ("newtonls", "picard", "nrichardson"):
        options["snes_linesearch_type"] = "none"
    if settings.picard and settings.snes_type != "picard":
        options["npc_snes_type"] = "ksponly"
    return options


def snes_is_balanced(settings: Settings, forms: Forms) -> bool:
    """Whether nothing asks for PETSc's own criterion for the nonlinear iteration."""
    asked = _SNES_CRITERION & settings.petsc.keys()
    return not forms.nonlinear or (settings.snes_type in ("newtonls", "picard") and not asked)
