"""The decoupling: PETSc options, stabilisation, stopping, and the KSP that carries them out."""
