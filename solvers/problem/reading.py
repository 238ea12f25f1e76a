"""From a problem as the user wrote it, in Pyomo, to a continuous problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from ...formulations.linking import first_name, placements, read_phases
from ...formulations.phases import Phases
from ...formulations.problem import read
from ...formulations.terms import Constraint, Cost, Terms
from ...timeseries.errors import ModelError
from ..dae.dynamics import Dynamics
from ..dae.translate import Translator
from ..simulation.steady import start_steady
from .chain import Chain
from .ocp import ContinuousOcp


def alternatives(problem: Any) -> list[ContinuousOcp | Chain]:
    """A user's problem, once for each choice of the phases in which the whole's points fall."""
    if isinstance(problem, ContinuousOcp | Chain):
        return [problem]
    if isinstance(problem, Phases):
        return [translate_phases(read_phases(problem, each)) for each in placements(problem)]
    return [translate(read(problem))]


def translate(terms: Terms) -> ContinuousOcp:
    """The problem of some terms, with its initial state found."""
    return _translate(terms, _translator(terms))


def translate_phases(phases: Mapping[str, Terms]) -> Chain:
    """The chain of some phases."""
    translators, found = list[Translator](), []
    for name, terms in phases.items():
        try:
            translators.append(_translator(terms))
            links = [replace(k, body=translators[k.source](k.body, k.name)) for k in terms.linkages]
            found.append(replace(_translate(terms, translators[-1]), linkages=tuple(links)))
        except ModelError as error:
            raise ModelError(f"In the phase '{name}': {error}") from error
    return Chain(tuple(found), tuple(phases))


def _translator(terms: Terms) -> Translator:
    return Translator(
        terms.structure, terms.references, 0.0 if terms.start.free else terms.start.lower
    )


def _translate(terms: Terms, translator: Translator) -> ContinuousOcp:
    dynamics, jacobian = start_steady(translator.dynamics)

    def body(term: Cost | Constraint) -> ca.SX:
        found = translator(term.body, term.name)
        return _from_first_phase(dynamics, found) if term in terms.of_whole else found

    costs = tuple(replace(each, body=body(each)) for each in terms.costs)
    constraints = tuple(replace(each, body=body(each)) for each in terms.constraints)
    lookups = list(dynamics.lookups)
    for term in list[Cost | Constraint]([*terms.costs, *terms.constraints]):
        when = slice(-1 if term.over == "final" else 0, None)
        lookups += translator.lookups(term.body, term.name, when) if term.over != "point" else []
    if lookups:
        dynamics = replace(dynamics, lookups=tuple(lookups))
    return ContinuousOcp(
        dynamics,
        terms.horizon,
        costs,
        constraints,
        tuple(terms.moves),
        terms.sign,
        terms.intervals,
        tuple(terms.settings),
        start_jacobian=jacobian,
        switch_rules=tuple(terms.switch_rules),
        start=terms.start,
    )


def _from_first_phase(dynamics: Dynamics, body: ca.SX) -> ca.SX:
    """An expression with the first phase's initial values in place of its own phase's."""
    for k, state in enumerate(dynamics.states, dynamics.x0.start):
        if first_name(state.name) in dynamics.index:
            body = ca.substitute(body, dynamics.point[k], dynamics.named([first_name(state.name)]))
    return body
