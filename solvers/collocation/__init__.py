"""Orthogonal collocation: segments, the links between them, and refinement of the mesh."""
