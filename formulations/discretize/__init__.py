"""A problem as a plain Pyomo model, discretised by `dae.collocation`."""
