"""Nonlinear and quadratic programs, and the solvers of each."""
