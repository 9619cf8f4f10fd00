"""The solvers of single splits: factorisations, multigrid, and saddle points."""
