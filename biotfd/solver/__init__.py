"""Solving one step with PETSc: one SNES over one KSP, whose fieldsplit does the decoupling. Knows no BDF."""
