"""Setting up PETSc's SNES over the KSP of the splitting."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from biotfd.solver.blocks.options import in_words
from biotfd.solver.linear import LinearSolver

_WITHOUT_BLOCKS = {"snes_mf", "snes_fd", "snes_fd_color"}


def snes_over(
    linear: LinearSolver, unknown: PETSc.Vec, function: Callable, jacobian: Callable
) -> tuple[PETSc.SNES, PETSc.SNES]:
    """The SNES, and the one that makes the linear solves: itself, or the Picard step beneath it."""
    settings = linear.settings
    snes = PETSc.SNES().create(unknown.comm)
    for option in sorted(_WITHOUT_BLOCKS & settings.petsc.keys()):
        raise ValueError(f"-{option} leaves the splitting no blocks to work with; use -snes_mf_operator")
    snes.setOptionsPrefix(settings.prefix)
    snes.setFunction(function, unknown.duplicate())
    snes.setSolution(unknown)
    stepping = snes.getNPC() if settings.picard and settings.snes_type != "picard" else snes
    stepping.setDM(snes.getDM())
    stepping.setKSP(linear.ksp)
    for each in (snes, stepping):  # without them it would clear the KSP's, and fieldsplit would crash
        each.setJacobian(jacobian, *linear.ksp.getOperators())
    options = PETSc.Options(settings.prefix)
    renamed = settings.snes_type == "picard"
    with linear.options.inserted():
        try:
            if renamed:  # to PETSc, it is Newton's method with another matrix
                options["snes_type"] = "newtonls"
            snes.setFromOptions()
            snes.setUp()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused the solver options {settings.petsc}: {in_words(error)}") from None
        finally:
            if renamed:
                options["snes_type"] = "picard"
                options.hasName("snes_type")  # marks it as used
    linear.ksp.setOptionsPrefix(settings.prefix)
    return snes, stepping


def release(snes: PETSc.SNES) -> None:
    """Take the KSP from a SNES that is given up. It would reset it when it is collected, even inside a solve."""
    for each in [snes, *([snes.getNPC()] if snes.hasNPC() else [])]:
        each.setKSP(PETSc.KSP().create(snes.comm))
