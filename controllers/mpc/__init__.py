"""Model-predictive control, nonlinear and linear."""
