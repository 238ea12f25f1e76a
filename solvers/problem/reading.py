"""From a problem as the user wrote it, in Pyomo, to a continuous problem."""

from dataclasses import replace
from typing import Any

from ...formulations.terms import Terms
from ..dae.translate import Translator
from ..simulation.steady import start_steady
from .guess import with_guess
from .ocp import ContinuousOcp


def translate(terms: Terms, guess: Any = None) -> ContinuousOcp:
    """The problem of some terms, with its initial state found and a caller's `guess` in place."""
    translator = Translator(terms.structure, terms.references)
    dynamics, jacobian = start_steady(translator.dynamics)
    costs = tuple(replace(c, body=translator(c.body, c.name)) for c in terms.costs)
    constraints = tuple(replace(c, body=translator(c.body, c.name)) for c in terms.constraints)
    rest = tuple(terms.moves), terms.sign, terms.intervals, tuple(terms.settings)
    problem = ContinuousOcp(dynamics, terms.horizon, costs, constraints, *rest, {}, jacobian)
    return problem if guess is None else with_guess(problem, guess)
