"""biotfd's own options, merged from `solver_parameters` and the command line."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from biotfd.errors import integer_between, one_of, positive_number

#: For each splitting: the order of the block solves, and the block that is stabilised.
SPLITTINGS: dict[str, tuple[tuple[str, str], str | None]] = {
    "fixed_stress": (("flow", "mechanics"), "flow"),
    "fixed_strain": (("flow", "mechanics"), None),
    "undrained": (("mechanics", "flow"), "mechanics"),
    "drained": (("mechanics", "flow"), None),
    "coupled": (("flow", "mechanics"), None),
}
SOLVER_OPTION_FAMILIES = ("biot_", "ksp_", "pc_", "fieldsplit_", "mat_mumps_", "snes_", "npc_")
NEWTON_METHODS = ("newtonls", "newtontr", "newtontrdc", "ksponly")
_OWN = ("splitting", "stabilization", "tol", "tol_constant", "balance", "guess", "recycle", "block_solver")


@dataclass(frozen=True)
class Settings:
    prefix: str
    #: The user's options for PETSc itself, without the prefix.
    petsc: dict[str, Any]
    splitting: str
    stabilization: Any
    tol: float | None
    tol_constant: float | None
    balance: float
    guess: str
    recycle: int
    block_solver: str

    @property
    def paper_criterion(self) -> bool:
        return self.tol is not None or self.tol_constant is not None

    @property
    def snes_type(self) -> str:
        return self.petsc.get("snes_type", "newtonls")

    @property
    def picard(self) -> bool:
        """Whether the matrix of a nonlinear step leaves out how the coefficients change."""
        return self.snes_type not in NEWTON_METHODS


def read_settings(solver_parameters: Mapping[str, Any] | None, options_prefix: str | None) -> Settings:
    if not isinstance(solver_parameters, Mapping | None):
        raise TypeError(f"solver_parameters must be a dict of PETSc options, not {solver_parameters!r}")
    prefix = options_prefix or ""
    if prefix and not prefix.endswith("_"):
        prefix += "_"
    given = {key.lstrip("-"): value for key, value in flatten_parameters(dict(solver_parameters or {})).items()}
    database = PETSc.Options()
    command_line = {
        key.removeprefix(prefix): value
        for key, value in database.getAll().items()
        if key.startswith(tuple(prefix + family for family in SOLVER_OPTION_FAMILIES))
    }
    if {"biot_tol", "biot_tol_constant"} & command_line.keys():
        given = {key: value for key, value in given.items() if key not in ("biot_tol", "biot_tol_constant")}
    options = given | command_line
    own = {key.removeprefix("biot_"): options.pop(key) for key in list(options) if key.startswith("biot_")}
    for name in own:
        database.hasName(f"{prefix}biot_{name}")  # marks it as used, for -options_left
        if name not in _OWN:
            close = difflib.get_close_matches(name, _OWN, n=1)
            hint = f"did you mean -biot_{close[0]}? " if close else ""
            raise ValueError(f"unknown option -{prefix}biot_{name}; {hint}valid: -biot_{', -biot_'.join(_OWN)}")

    def positive(name: str) -> float | None:
        return positive_number(f"-biot_{name}", _parsed(name, own[name])) if name in own else None

    tol = positive("tol")
    tol_constant = positive("tol_constant")
    if tol is not None and tol_constant is not None:
        raise ValueError("give -biot_tol or -biot_tol_constant, not both")
    stabilization = _parsed("stabilization", own["stabilization"]) if "stabilization" in own else None
    if isinstance(stabilization, Real) and not 0 <= float(stabilization) < math.inf:
        raise ValueError(f"-biot_stabilization must be finite and not negative, not {stabilization}")
    guess = own.get("guess", "previous" if tol or tol_constant else "extrapolate")
    recycle = _parsed("recycle", own.get("recycle", 0 if tol or tol_constant or guess == "previous" else 32))
    whole = isinstance(recycle, float) and recycle.is_integer()
    return Settings(
        prefix=prefix,
        petsc=options,
        splitting=one_of("-biot_splitting", own.get("splitting", "fixed_stress"), tuple(SPLITTINGS)),
        stabilization=stabilization,
        tol=tol,
        tol_constant=tol_constant,
        balance=positive("balance") or 0.01,
        guess=one_of("-biot_guess", guess, ("extrapolate", "previous")),
        recycle=integer_between("-biot_recycle", int(recycle) if whole else recycle, 0, 1000),
        block_solver=one_of("-biot_block_solver", own.get("block_solver", "auto"), ("auto", "direct", "multigrid")),
    )


def _parsed(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str):
        try:
            return float(value or "")
        except ValueError:
            raise ValueError(f"-biot_{name} needs a number, not {value!r}") from None
    return value
