"""Gradients: problems and runs on the tape of firedrake.adjoint."""
