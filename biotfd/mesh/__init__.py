"""From mesh files to Firedrake meshes with named boundaries and regions."""
