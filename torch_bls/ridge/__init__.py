"""Ridge regression on matrices: the solver interface, its arithmetic, and the local solver."""
