"""Special functions, solvers and random streams. Only `jit` touches the internals of numba."""
