"""Estimators that run beside a plant, one sample at a time."""
