"""Wells: as users state them, where they touch the mesh, and their terms."""
