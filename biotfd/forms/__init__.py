"""The abstract problem, and its matrices and vectors. Knows neither materials nor time steps."""
