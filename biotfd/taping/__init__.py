"""Living beside the tape of firedrake.adjoint: what stays off it, and what it must not differentiate."""
