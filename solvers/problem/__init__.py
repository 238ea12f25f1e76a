"""The continuous problem, what a method must offer, and the check of its answer."""
