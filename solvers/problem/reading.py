"""From a problem as the user wrote it, in Pyomo, to a continuous problem."""

from dataclasses import replace

from ...formulations.terms import Constraint, Cost, Terms
from ..dae.translate import Translator
from ..simulation.steady import start_steady
from .ocp import ContinuousOcp


def translate(terms: Terms) -> ContinuousOcp:
    """The problem of some terms, with its initial state found."""
    translator = Translator(terms.structure, terms.references)
    dynamics, jacobian = start_steady(translator.dynamics)
    costs = tuple(replace(c, body=translator(c.body, c.name)) for c in terms.costs)
    constraints = tuple(replace(c, body=translator(c.body, c.name)) for c in terms.constraints)
    lookups = list(dynamics.lookups)
    for term in list[Cost | Constraint]([*terms.costs, *terms.constraints]):
        when = slice(-1 if term.over == "final" else 0, None)
        lookups += translator.lookups(term.body, term.name, when)
    if lookups:
        dynamics = replace(dynamics, lookups=tuple(lookups))
    rest = tuple(terms.moves), terms.sign, terms.intervals, tuple(terms.settings)
    return ContinuousOcp(dynamics, terms.horizon, costs, constraints, *rest, {}, jacobian)
