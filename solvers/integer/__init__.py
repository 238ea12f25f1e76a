"""Schedules for on/off and stepped controls."""
