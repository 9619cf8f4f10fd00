"""The PETSc options that biotfd sets where the user has set none."""

from typing import Any

import numpy as np

from biotfd.algebra.layout import Layout
from biotfd.algebra.operators import Operators
from biotfd.algebra.solvers import direct_options, iterative_options, prefers_direct
from biotfd.algebra.step_matrix import StepMatrix
from biotfd.forms.definition import Forms
from biotfd.splitting.multilevel import Parts
from biotfd.splitting.settings import Settings

# These tolerate a preconditioner that changes from one application to the next.
_FLEXIBLE = ("richardson", "fgmres", "gcr")
_SNES_CRITERION = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test", "snes_ksp_ew"}
# The flow block changes with the step size, so its factorisation pays only up to a smaller size.
_FLOW_DIRECT_LIMIT = {1: 2_000_000, 2: 500_000, 3: 30_000}
# While hB is at most this many times the mass terms, the flow block is well conditioned without coarse grids.
_MASS_DOMINATED = 200
_SMOOTHER = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "pbjacobi"}
_SCHUR = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_displacement_ksp_type": "preonly",
    "fieldsplit_total_pressure_ksp_type": "preonly",
    "fieldsplit_total_pressure_pc_type": "sor",
}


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


def block_kind(split: str, matrix: StepMatrix, settings: Settings, definite: bool) -> str:
    """One of "direct", "multigrid", "incomplete", or the name of the PC that the user asked for."""
    if asked := settings.petsc.get(f"fieldsplit_{split}_pc_type"):
        return asked
    if settings.block_solver == "direct" or (split == "mechanics" and not definite and not matrix.A.saddle):
        return "direct"
    if settings.block_solver == "multigrid":
        return "multigrid"
    if split == "mechanics":
        return "direct" if prefers_direct(matrix.A.row_layout) else "multigrid"
    flow, weights = matrix.F.row_layout, matrix.weights
    if flow.global_size <= _FLOW_DIRECT_LIMIT[flow.fields[0].mesh().topological_dimension]:
        return "direct"
    excess = flow.means(matrix.h * weights.conductance - _MASS_DOMINATED * weights.capacity)
    return "incomplete" if all(np.delete(excess, flow.facet_fields) <= 0) else "multigrid"


def block_options(
    split: str, kind: str, settings: Settings, outer: dict, definite: bool, parts: Parts
) -> dict[str, Any]:
    # The next sweep mends what an inexact block solve leaves, unless the outer method needs a fixed preconditioner.
    rtol = 1e-2 if outer["ksp_type"] in _FLEXIBLE and not settings.paper_criterion else 1e-11
    layout, given = parts.layout, f"fieldsplit_{split}_"
    if kind in ("direct", "lu", "cholesky"):
        options = direct_options(definite and kind != "lu", layout.comm.size)
    elif kind == "incomplete":
        options = iterative_options(definite, "bjacobi", rtol) | {"sub_pc_type": "icc" if definite else "ilu"}
    elif kind in ("multigrid", "fieldsplit") and parts.saddle:
        options = iterative_options(False, "fieldsplit", rtol) | _SCHUR
        inner = "fieldsplit_displacement_"
        asked = settings.petsc.get(f"{given}{inner}pc_type", "multigrid")
        options |= _prefixed(inner, _cycle(asked, parts.saddle.levels.layouts, True, given + inner, settings))
    else:
        layouts = parts.levels.layouts if kind == "mg" or (kind, split) == ("multigrid", "mechanics") else [layout]
        options = iterative_options(definite, kind, rtol) | _cycle(kind, layouts, definite, given, settings)
    if given + "ksp_type" in settings.petsc:
        options.pop("ksp_norm_type", None)
    return _prefixed(given, options)


def _cycle(kind: str, layouts: list[Layout], definite: bool, given: str, settings: Settings) -> dict[str, Any]:
    """Multigrid goes down the nested spaces where there are any, and on from there by algebra."""
    options: dict[str, Any] = {"pc_type": ("mg" if len(layouts) > 1 else "gamg") if kind == "multigrid" else kind}
    if options["pc_type"] == "mg":
        coarse = (
            direct_options(definite, layouts[-1].comm.size) if prefers_direct(layouts[-1]) else {"pc_type": "gamg"}
        )
        if f"{given}mg_coarse_pc_type" not in settings.petsc:
            options |= _prefixed("mg_coarse_", coarse)
        options |= _prefixed("mg_levels_", _SMOOTHER)
    elif kind == "multigrid":
        if f"{given}mg_levels_pc_type" not in settings.petsc:
            # Smoothing a node's unknowns together saves iterations. On coarser levels these blocks can be singular.
            options["mg_fine_pc_type"] = "pbjacobi"
        if any(layouts[0].real):
            # A Real unknown is weakly joined to all others, which must not make them one aggregate.
            options["pc_gamg_threshold"] = 0.02
    return options


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}
