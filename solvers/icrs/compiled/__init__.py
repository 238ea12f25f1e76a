"""The part of the search that numba compiles, and what compiles it."""
