"""A run on the tape of firedrake.adjoint."""
