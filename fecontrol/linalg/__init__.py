"""Distributed operators and the PETSc solvers for them."""
