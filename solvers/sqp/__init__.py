"""Sequential quadratic programming on a condensed problem, and the real-time iteration."""
