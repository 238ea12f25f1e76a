"""Reading phases: the terms of each, and what it takes over from those before it."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

from scipy.interpolate import PPoly

from ..models import rules, units
from ..models.relations import Relation
from ..models.roles import middle
from ..models.structure import Structure, Variable, stand_in
from ..timeseries import names, signals
from ..timeseries.errors import ModelError, in_phase
from .blocks import Block, MinimumTime, Periodic
from .jump import Jump
from .problem import (
    OptimalControl,
    Problem,
    add_process,
    as_attached,
    read_horizon,
    read_sign,
    require_cost,
    require_initial_values,
    warn_of_stray_blocks,
)
from .terms import START, Constraint, Cost, Horizon, Linkage, Terms

# A phase that may vanish lasts at least this share of its guess.
_SHORTEST = 1e-8
_MOST_PLACEMENTS = 24
_EVERYWHERE = " A block on the whole is read in every phase, so attach it only to those it suits."


class Recipe(Problem):
    """What is read here of `Phases`: a sense, blocks, and problems as attributes."""

    sense: Any

    @property
    def phases(self) -> dict[str, OptimalControl]:
        """The phases by name, in their order."""
        return {name: each for name, each in vars(self).items() if isinstance(each, OptimalControl)}


def placements(recipe: Recipe) -> list[dict[str, int]]:
    """Each way to say in which phase each point of the whole falls. Fixed durations leave one."""
    horizons = _horizons(recipe)
    starts, last = _starts(horizons), len(horizons) - 1
    times = {n: float(vars(b)["time"]) for n, b in recipe.blocks.items() if b.over == "point"}
    found: list[dict[float, int]] = [{}]
    for time in sorted(set(times.values())):
        slack = 1e-11 * time  # at a boundary, the later phase counts
        possible = [k for k in range(last) if starts[k].lower <= time < starts[k + 1].upper - slack]
        possible += [last] * (starts[last].lower <= time + slack)
        pairs = product(found, possible)
        found = [known | {time: k} for known, k in pairs if k >= max(known.values(), default=0)]
        if len(found) > _MOST_PLACEMENTS:
            raise ModelError(
                f"The points {names.listing([repr(name) for name in times])} could fall in too "
                "many of the phases. Attach each to its own phase, or narrow the durations."
            )
    return [{name: each[time] for name, time in times.items()} for each in found]


def read_phases(recipe: Recipe, placement: Mapping[str, int]) -> dict[str, Terms]:
    """The terms of each phase, with the points of the whole in the phases of a `placement`."""
    horizons, sign = _horizons(recipe), read_sign(recipe.sense)
    found: dict[str, Terms] = {}
    for (name, phase), horizon, start in zip(
        recipe.phases.items(), horizons, _starts(horizons), strict=False
    ):
        if read_sign(phase.sense) < sign:
            raise ModelError(
                f"The phase '{name}' maximises, but the sense is the whole's. "
                "Write ocp.Phases(sense=pyo.maximize), or change the sign of the phase's costs."
            )
        with in_phase(name):
            terms = Terms(Structure(phase.process), horizon, sign, phase.intervals)
            terms.start, blocks = start, as_attached(phase)
            jumps = {f"{name}.{key}": b for key, b in blocks.items() if isinstance(b, Jump)}
            if found:
                _continue(terms, list(found.values()), jumps)
            add_process(terms, True)
            for key, block in blocks.items():
                if not (found and isinstance(block, Jump)):
                    block.add_to(terms, f"{name}.{key}")
        warn_of_stray_blocks(phase.process, [*phase.blocks.values(), *recipe.blocks.values()])
        found[name] = terms
    for name, block in as_attached(recipe).items():
        _add_to_whole(found, name, block, placement.get(name))
    _share_parameters(found)
    for k, (name, terms) in enumerate(found.items()):
        with in_phase(name):
            require_initial_values(terms)
            if k:
                _link_moves(terms, list(found.values())[:k])
                _link_first_values(terms, list(found.values())[:k])
    require_cost(list(found.values()))
    return found


def _horizons(recipe: Recipe) -> list[Horizon]:
    if not recipe.phases:
        raise ModelError(
            "The recipe has no phase. Assign one, as in recipe.heat = ocp.OptimalControl(...)."
        )
    return [read_horizon(phase.horizon, _SHORTEST) for phase in recipe.phases.values()]


def _starts(horizons: Sequence[Horizon]) -> list[Horizon]:
    """The range of each phase's start, and of the last end."""
    found = [Horizon(0.0, 0.0, 0.0)]
    for each in horizons:
        last = found[-1]
        found.append(
            Horizon(last.lower + each.lower, last.upper + each.upper, last.guess + each.guess)
        )
    return found


def _continue(terms: Terms, earlier: Sequence[Terms], jumps: Mapping[str, Jump]) -> None:
    """Link a phase's time and states to the end of the last of the `earlier` phases."""
    structure, before, source = terms.structure, earlier[-1].structure, len(earlier) - 1
    if terms.start.free:
        _add_parameter(
            terms, Linkage(START, START, source, before.time), "start", terms.start.guess
        )
    values = _jumps(structure, before, jumps)
    for state in structure.with_role("state"):
        old = before.variables.get(state.name)
        if state.name not in values and old and old.role == "state":
            _require_same_units(state.name, state.units, old.units)
            values[state.name] = f"continuity of {state.name}", old.data
        if state.name in values:
            value = middle(*state.bounds) if state.value is None else state.value
            free = replace(state, value=value, free=state.bounds, steady=False, implied=False)
            structure.variables[state.name] = replace(free, linked=True)
            terms.linkages.append(
                Linkage(values[state.name][0], state.name, source, values[state.name][1])
            )
        elif state.steady or state.implied:
            raise ModelError(
                f"The state '{state.name}' is new in this phase, and its initial value is steady "
                "or implied. Give it a number, or an ocp.Jump."
            )
    _require_same_units("time", structure.time_units, before.time_units)
    # Like `initial`, conditions on initial values count only where nothing continues.
    linked = {id(structure.first[id(structure.variables[name].data)]) for name in values}
    structure.starts = []
    structure.conditions = [
        each
        for each in structure.conditions
        if linked.isdisjoint(map(id, structure.leaves(each.body)))
    ]
    for delay in structure.with_role("delay"):
        structure.variables[delay.name] = _as_disturbance(delay, structure.variables[delay.source])


def _jumps(structure: Structure, before: Structure, jumps: Mapping[str, Jump]) -> dict[str, tuple]:
    """For each state that jumps: the block's name, and an expression of the phase `before`."""
    known, found = [state.name for state in structure.with_role("state")], dict[str, tuple]()
    for name, jump in jumps.items():
        what, kind = f"'{name}', which is read in the phase before,", f"state for '{name}'"
        members = names.members(jump.state, known, kind, structure.aliases)
        indices = [structure.variables[member].data.index() for member in members]
        if isinstance(indices[0], tuple) and not rules.takes(jump.rule, 2):
            each = (partial(_at_index, jump.rule, index[:-1]) for index in indices)
            result = [before.evaluate(rule, what, final=True) for rule in each]
        else:
            result = before.evaluate(jump.rule, what, final=True)
        if isinstance(result, list):
            if len(members) != len(result):
                raise ModelError(
                    f"'{name}' gives {len(result)} values for {len(members)} states. Give one each."
                )
            values = dict(zip(members, result, strict=True))
        else:
            values = names.assign(jump.state, result, known, kind, structure.aliases)
        for state, value in values.items():
            if state in found:
                raise ModelError(
                    f"Both '{found[state][0]}' and '{name}' make '{state}' jump. Write one rule."
                )
            found[state] = name, rules.quantity(value, f"'{name}'")
            before.check_units(found[state][1], name)
    return found


def _at_index(rule: Callable, index: tuple, m: Any, t: Any) -> Any:
    return rule(m, *index, t)


def _require_same_units(name: str, new: str, old: str) -> None:
    if new and old and new != old and str(units.parse(new, name)) != str(units.parse(old, name)):
        raise ModelError(
            f"'{name}' is in {new} here, and in {old} in an earlier phase. Use the same units"
            + ", or convert a state by an ocp.Jump." * (name != "time")
            + "." * (name == "time")
        )


@dataclass(frozen=True)
class _Late(signals.Piecewise):
    """A disturbance that is delayed."""

    delay: Variable
    source: Variable

    def curve(self, end: float) -> PPoly:
        table = signals.tabulate(self.source.value, end, f"The value of '{self.source.name}'")
        return signals.delayed(table, self.delay.delay, self.delay.value, end, self.delay.name)

    def __call__(self, time: float) -> float:
        return float(self.curve(time + self.delay.delay + 1.0)(time))


def _as_disturbance(delay: Variable, source: Variable) -> Variable:
    """A delay in a later phase, whose history is known only if it is a disturbance's."""
    if source.role != "disturbance":
        raise ModelError(
            f"'{delay.name}' delays '{source.name}', which would reach into the phase before. "
            "Keep the delay to the first phase, or model it as a chain of states."
        )
    if delay.length:
        raise ModelError(
            f"The length of '{delay.name}' is the parameter '{delay.length}', which only a first "
            "phase can follow. Give a number."
        )
    return replace(delay, role="disturbance", value=_Late(delay, source), source="", delay=0.0)


def _add_parameter(
    terms: Terms, linkage: Linkage, role: str, guess: float, state: str = ""
) -> None:
    """Give a phase a constant of its own for a value from an earlier one."""
    variable = stand_in(linkage.target, role, guess)
    terms.references.append(
        replace(variable, free=(-math.inf, math.inf), linked=True, source=state)
    )
    terms.linkages.append(linkage)


def _add_to_whole(phases: Mapping[str, Terms], name: str, block: Block, place: int | None) -> None:
    """Add a block of the whole to the phases in which it holds. A point's is at `place`."""
    named = list(phases.items())
    if isinstance(block, Jump):
        block.add_to(named[0][1], name)
    chosen = named[-1:] if block.over == "final" else named if place is None else [named[place]]
    if hasattr(block, "control"):
        chosen = [pair for pair in named if _has_control(pair[1], block.control)] or named
    states = block.free(named[0][1], name) if isinstance(block, Periodic) else []
    for phase, terms in chosen:
        counts = len(terms.costs), len(terms.constraints), len(terms.switch_rules)
        with in_phase(phase, _EVERYWHERE * (len(chosen) > 1)):
            if isinstance(block, Periodic):
                block.close(terms, name, _cyclic(terms, name, states))
            elif isinstance(block, MinimumTime):
                block.add_since(terms, name, own_start=False)
            else:
                block.add_to(terms, name)
        for k, each in enumerate(terms.constraints[counts[1] :], counts[1]):
            terms.constraints[k] = replace(each, whole=each.over == "integral")
        terms.switch_rules[counts[2] :] = [
            replace(r, whole=True) for r in terms.switch_rules[counts[2] :]
        ]
        added: list[Cost | Constraint] = [
            *terms.costs[counts[0] :],
            *terms.constraints[counts[1] :],
        ]
        terms.of_whole += [term for term in added if not term.name.startswith(f"{name} (phase")]
        if (
            place is not None
            and terms is not named[-1][1]
            and (terms.horizon.free or terms.start.free)
        ):
            # At a boundary the later phase counts, so this one must go on a little.
            later = (1 + 1e-7) * float(vars(block)["time"])
            terms.constrain(
                Relation(f"{name} (phase goes on)", terms.structure.time, (later, math.inf)),
                "final",
            )


def _has_control(terms: Terms, control: str) -> bool:
    known = [variable.name for variable in terms.with_role("control")]
    with suppress(ModelError):
        return bool(names.members(control, known, "control", terms.structure.aliases))
    return False


def _cyclic(last: Terms, name: str, states: list[str]) -> list[str]:
    """The periodic states, which the last phase must have."""
    known = [state.name for state in last.with_role("state")]
    if lacking := [f"'{state}'" for state in states if state not in known]:
        raise ModelError(
            f"'{name}' needs the state {names.listing(lacking)} of the first phase here too. "
            "Name the periodic states, as in ocp.Periodic('x')."
        )
    return states


def _share_parameters(phases: Mapping[str, Terms]) -> None:
    """The first phase that has a free parameter chooses it, within the ranges of all."""
    holders: dict[str, list[tuple[int, str, Variable]]] = {}
    listed = list(phases.values())
    for k, (phase, terms) in enumerate(phases.items()):
        for parameter in terms.structure.with_role("parameter"):
            holders.setdefault(parameter.name, []).append((k, phase, parameter))
    for name, ((source, phase, first), *others) in holders.items():
        for k, other, parameter in others:
            with in_phase(other):
                _require_same_units(name, parameter.units, first.units)
            if not (first.free and parameter.free):
                if first.free or parameter.free or first.value != parameter.value:
                    raise _two_values(name, (phase, first), (other, parameter))
                continue
            lower, upper = (
                max(first.free[0], parameter.free[0]),
                min(first.free[1], parameter.free[1]),
            )
            if lower > upper:
                raise _two_values(name, (phase, first), (other, parameter))
            first = replace(first, free=(lower, upper), value=min(max(first.value, lower), upper))
            listed[source].structure.variables[name] = first
            listed[k].structure.variables[name] = replace(parameter, linked=True)
            listed[k].linkages.append(Linkage(f"the parameter {name}", name, source, first.data))


def _two_values(name: str, *holders: tuple[str, Variable]) -> ModelError:
    one, other = (
        f"free from {p.free[0]:g} to {p.free[1]:g} in '{phase}'"
        if p.free
        else f"{p.value:g} in '{phase}'"
        for phase, p in holders
    )
    return ModelError(
        f"The parameter '{name}' is {one} and {other}, but parameters of one name are one "
        "parameter. Declare it alike, or use other names, numbers or a pyo.Param."
    )


def _link_moves(terms: Terms, earlier: Sequence[Terms]) -> None:
    """A control's first move, or switch, is from where the phase before left it."""
    before = earlier[-1]
    ruled = {each.control for each in list[Any]([*terms.moves, *terms.switch_rules])}
    for control in terms.with_role("control"):
        old = before.structure.variables.get(control.name)
        if not old or old.role != "control":
            continue
        # One that may jump at any time can be anywhere at its very end.
        held = before.intervals or before.sampled or old.values or old.bounds[0] == old.bounds[1]
        held = held or any(move.control == control.name for move in before.moves)
        linked = bool(held and control.name in ruled)
        guess = signals.first_value(control.value) if linked else None
        terms.structure.variables[control.name] = replace(control, in_force=guess, linked=linked)
        if linked:
            name = f"continuity of {control.name}"
            terms.linkages.append(Linkage(name, control.name, len(earlier) - 1, old.data))


def _link_first_values(terms: Terms, earlier: Sequence[Terms]) -> None:
    """Give a phase the initial values that the terms of the whole use."""
    structure = terms.structure
    users: dict[int, Cost | Constraint] = {
        id(leaf): term for term in terms.of_whole for leaf in structure.leaves(term.body)
    }
    if term := users.get(id(structure.first[id(structure.time)])):
        raise ModelError(f"'{term.name}' uses m.time[0], which is 0 for the whole. Write 0.")
    for state in structure.with_role("state"):
        if id(structure.first[id(state.data)]) not in users:
            continue
        for k, each in enumerate(earlier):
            if (old := each.structure.variables.get(state.name)) and old.role == "state":
                name, body = first_name(state.name), each.structure.first[id(old.data)]
                _add_parameter(terms, Linkage(name, name, k, body), "first", old.value, state.name)
                break


def first_name(state: str) -> str:
    """What a later phase calls a state's value at the start of the first phase that has it."""
    return f"first value of {state}"
