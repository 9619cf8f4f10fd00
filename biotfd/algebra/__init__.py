"""The forms as matrices and vectors, kept up to date. A vector is a NumPy array of this rank's unknowns."""
