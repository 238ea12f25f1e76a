"""Many solves: comparisons, sweeps and their store."""
