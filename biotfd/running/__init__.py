"""A run as the user drives it: the stepper, changes between steps, and restart files."""
