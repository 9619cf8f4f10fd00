"""The equation d/dt M(w) + F(w, t) = 0 and the residual of its step, in UFL. Knows no materials and no matrices."""
