"""Pairing equations with the unknowns that they decide.

Pyomo's `incidence_analysis` cannot serve here. It knows no order among the equations, which
decides the initial conditions that are kept, and its recursion overflows on a long chain of them.
"""

from collections.abc import Iterable
from typing import Any


class Matching:
    """Pairs equations with unknowns as they are added, so that earlier equations keep one.

    `conflicts` holds a group of equations for each of the first `equations` that got none.
    Together they are Dulmage and Mendelsohn's overdetermined part.
    """

    def __init__(self, equations: Iterable[list] = ()) -> None:
        self.uses: list[list] = []
        self.equation_of: dict[Any, int] = {}
        self.conflicts = [group for group in map(self.add, equations) if group]

    def add(self, unknowns: list) -> set[int]:
        """Add an equation. If no unknown is left for it, returns those that it conflicts with."""
        self.uses.append(unknowns)
        waiting, came_from = [len(self.uses) - 1], {}
        given_up: dict[int, Any] = {waiting[0]: None}
        for equation in waiting:
            for unknown in self.uses[equation]:
                if unknown in came_from:
                    continue
                came_from[unknown] = equation
                if unknown not in self.equation_of:
                    while unknown is not None:
                        self.equation_of[unknown] = came_from[unknown]
                        unknown = given_up[came_from[unknown]]
                    return set()
                waiting.append(self.equation_of[unknown])
                given_up[waiting[-1]] = unknown
        return set(waiting)
