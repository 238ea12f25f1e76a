"""The closed loop around a simulated plant."""
