"""The integrator: BDF formulas, the history, and the choice of steps and orders. Knows no field's meaning."""
