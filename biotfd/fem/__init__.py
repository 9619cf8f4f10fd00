"""Terms as vectors and matrices. The operator here is what evaluates the residual of a step."""
