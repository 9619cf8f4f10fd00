"""The abstract problem in UFL. Knows neither materials, nor matrices, nor how steps are chosen."""
