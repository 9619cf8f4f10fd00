"""Material data from mesh files and images."""
