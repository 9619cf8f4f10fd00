"""PETSc's solver settings for single blocks, and solves outside the time loop."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from biotfd.errors import ConvergenceError
from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block

LinearMap = Callable[[np.ndarray], np.ndarray]
DIRECT_LIMIT = {1: 2_000_000, 2: 2_000_000, 3: 200_000}


def prefixed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}


def within(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(prefix): value for key, value in options.items() if key.startswith(prefix)}


def direct_options(definite: bool, ranks: int) -> dict:
    """A factorisation: Cholesky for a symmetric positive definite block, else LU with pivoting."""
    cholmod = definite and ranks == 1 and PETSc.Sys.hasExternalPackage("cholmod")
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if definite else "lu",
        "pc_factor_mat_solver_type": "cholmod" if cholmod else "mumps",
    }
    # Pivoting in a saddle point can need far more room than MUMPS estimates.
    return options if definite else options | {"mat_mumps_icntl_14": 200}


def iterative_options(definite: bool, pc_type: str, rtol: float) -> dict:
    # CG's residual may leap while its error falls, as where it meets the level of a sealed part.
    cg = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_divtol": 1e30}
    krylov = cg if definite else {"ksp_type": "gmres"}
    return krylov | {"ksp_rtol": rtol, "ksp_max_it": 500, "pc_type": pc_type}


def incomplete_options(definite: bool, overlap: bool) -> dict:
    """Incomplete factors on each rank. Without an overlap, they leave out what joins the ranks."""
    options = {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
    if definite:  # the natural norm would cost a third application where two iterations do
        options |= {"sub_pc_type": "icc", "ksp_norm_type": "unpreconditioned"}
    # Restricted additive Schwarz (Cai and Sarkis 1999) is not symmetric.
    return options | {"pc_type": "asm", "ksp_type": "gmres"} if overlap else options


def prefers_direct(layout: Layout) -> bool:
    """Whether a block that is factorised once is small enough for that to beat multigrid."""
    return layout.global_size <= DIRECT_LIMIT[layout.spaces[0].mesh().topological_dimension]


def inverse(block: Block, options: dict, set_up: Callable[[PETSc.PC], None] = lambda pc: None) -> LinearMap:
    """A function that solves with the block. The command line's solver options do not reach it."""
    layout = block.row_layout
    ksp = PETSc.KSP().create(layout.comm)
    ksp.setOperators(block.mat)
    manager = OptionsManager(options, "biotfd_setup_")
    manager.set_from_options(ksp)
    with manager.inserted_options():
        set_up(ksp.pc)

    def solve(load: np.ndarray) -> np.ndarray:
        result = np.zeros(layout.size)
        failure = "a solve outside the time steps failed: a matrix is singular or not finite"
        try:
            with manager.inserted_options():
                ksp.solve(layout.vec(load), layout.vec(result))
        except PETSc.Error as error:
            raise ConvergenceError(f"{failure} ({in_words(error)})") from None
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError(failure)
        return result

    return solve


def in_words(error: PETSc.Error) -> str:
    """What PETSc says of an error, without its number and its C call stack."""
    lines = [re.sub(r"^\[\d+\] ?", "", line).strip() for line in str(error).splitlines()[1:]]
    said = [line for line in lines if line and not re.match(r"\w+\(\) at ", line)]
    return "; ".join(dict.fromkeys(said)) or str(error.__cause__ or error.__context__ or "PETSc gives no reason")
