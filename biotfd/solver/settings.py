"""biotfd's own options, merged from `solver_parameters` and the command line."""

import difflib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager, flatten_parameters

from biotfd.errors import integer_between, one_of, positive_number
from biotfd.system.system import Split, System


class Splitting(NamedTuple):
    """One value of -biot_splitting."""

    #: Whether a sweep takes the algebraic splits first, and not all in the problem's own order.
    algebraic_first: bool
    #: "transient" or "algebraic": the kind of splits whose blocks are stabilised, if any.
    stabilized: str | None

    def order(self, splits: Sequence[Split]) -> list[str]:
        ordered = sorted(splits, key=lambda split: split.is_transient) if self.algebraic_first else splits
        return [split.name for split in ordered if not split.is_local]


SPLITTINGS = {
    "fixed_stress": Splitting(False, "transient"),
    "fixed_strain": Splitting(False, None),
    "undrained": Splitting(True, "algebraic"),
    "drained": Splitting(True, None),
    "coupled": Splitting(False, None),
}
NONLINEAR_FAMILIES = ("snes_", "npc_")
SOLVER_OPTION_FAMILIES = ("biot_", "ksp_", "pc_", "fieldsplit_", "mat_mumps_", *NONLINEAR_FAMILIES)
NEWTON_METHODS = ("newtonls", "newtontr", "newtontrdc", "ksponly")
_OWN = ("splitting", "stabilization", "tol", "tol_constant", "balance", "guess", "recycle", "block_solver")


@dataclass(frozen=True)
class Settings:
    """The options of one stepper. docs/options.md says what each means."""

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


def settings_of_stages(settings: Settings, stages: Sequence[System]) -> list[Settings] | None:
    """The options of each stage. None if the options are meant for the whole system at once.

    A stage of one split takes the options of that split, as if it were a block of the fieldsplit. Each option goes
    to some stage, which warns if it has no effect.
    """
    of_snes = {key: value for key, value in settings.petsc.items() if key.startswith(NONLINEAR_FAMILIES)}
    options = {key: value for key, value in settings.petsc.items() if key not in of_snes}
    main = max(stages, key=lambda stage: len(stage.splits))
    whole = settings.splitting == "coupled" or options.get("pc_type", "fieldsplit") != "fieldsplit"
    if len(stages) == 1 or whole or (len(main.splits) == 1 and not all(_owner(key, stages) for key in options)):
        return None
    result = []
    for stage in stages:
        own = {key: value for key, value in options.items() if (_owner(key, stages) or stage) is stage}
        prefix = ""
        if len(stage.splits) == 1:
            prefix = f"fieldsplit_{stage.splits[0].name}_"
            own = {key.removeprefix(prefix): own[key] for key in own if key.startswith(prefix)}
        if stage.nonlinear or stage is main and not any(each.nonlinear for each in stages):
            own = of_snes | own
        recycle = settings.recycle if stage is main else 0
        result.append(replace(settings, prefix=settings.prefix + prefix, petsc=own, recycle=recycle))
    return result


def _owner(option: str, stages: Sequence[System]) -> System | None:
    """The stage of the split that an option is for. One name may begin with another."""
    owners = {
        each.name: stage
        for stage in stages
        for each in stage.splits
        if option.startswith(f"fieldsplit_{each.name}_")
    }
    return owners[max(owners, key=len)] if owners else None


class ActiveOptions:
    """A solver's PETSc options, which are in the global database only while it reads them."""

    def __init__(self, settings: Settings, options: dict[str, Any]) -> None:
        self._prefix = settings.prefix
        self._unused = set(settings.petsc)
        #: While the options are in the database, closing this takes them out.
        self._insertion: ExitStack | None = None
        self.renew(options)

    def renew(self, options: dict[str, Any]) -> None:
        """Replace the options, in the database too if they are in it."""
        if self._insertion:  # a manager would take those that it finds for the command line's, and leave them there
            self._insertion.close()
        self._manager = OptionsManager(options, self._prefix)
        if self._insertion:
            self._insert(self._insertion)

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Calls may be nested."""
        if self._insertion:
            yield
            return
        try:
            with ExitStack() as self._insertion:
                self._insert(self._insertion)
                yield
        finally:
            self._insertion = None

    def _insert(self, insertion: ExitStack) -> None:
        insertion.enter_context(self._manager.inserted_options())
        insertion.callback(self._note_used)

    def _note_used(self) -> None:
        used = PETSc.Options().used
        self._unused = {key for key in self._unused if not used(self._prefix + key)}

    def warn_of_unused(self, comm: MPI.Comm) -> None:
        if self._unused and comm.rank == 0:
            names = " ".join(f"-{self._prefix}{key}" for key in sorted(self._unused))
            warnings.warn(f"these options had no effect; are they mistyped? {names}", stacklevel=3)
        self._unused = set()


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
