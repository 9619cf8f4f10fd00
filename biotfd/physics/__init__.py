"""Poroelasticity: materials and boundary conditions, turned into forms. Knows nothing of time steps."""
