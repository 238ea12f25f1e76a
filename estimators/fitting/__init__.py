"""Fitting a process's parameters to experiments."""
