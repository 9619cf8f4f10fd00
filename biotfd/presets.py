"""Named solver settings, as plain dicts: ``solver_parameters=presets.ACCELERATED | {"ksp_monitor": None}``."""

__all__ = ["ACCELERATED", "COUPLED", "PAPER"]

#: The paper's mode: its stopping criterion with TOL = τ^(k+3/2), and the previous step as first guess.
PAPER = {"biot_tol_constant": 1.0}

#: Fixed stress as the preconditioner of flexible GMRES. For strong coupling and zero storage.
ACCELERATED = {"ksp_type": "fgmres"}

#: No splitting: one LU factorisation of the whole system.
COUPLED = {"biot_splitting": "coupled"}
