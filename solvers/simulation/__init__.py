"""Integration, sensitivities, steady states and linearisation."""
