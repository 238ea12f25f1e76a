"""A Pyomo model read as scalar quantities through time, under every name that each has."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar, Integral

from ...timeseries import names
from ..components import COSTS, PASSIVE, SCALARS, SETS, is_active, is_port, require_known
from .refined import Refined, rule_of
from .symbol import over_time
from .views import Branch, Leaf, Table


@dataclass(eq=False)
class Item:
    """A variable, parameter, expression or constraint: its member at each time, or at None.

    `rule` gives a member's formula or value from the time, if it is indexed by time itself.
    """

    ctype: Any
    points: dict[Any, Any]
    names: list[str]
    leaves: list[Leaf] = field(default_factory=list)
    rule: Callable[[Any], Any] | None = None
    doc: str | None = None

    @property
    def timed(self) -> bool:
        """Whether it has a member for each time."""
        return None not in self.points

    @property
    def last(self) -> Any:
        """The latest member, which stands for every instant."""
        return self.points[max(self.points)]

    @property
    def name(self) -> str:
        """The public name that is nearest to the top, such as a port's."""
        return min(self.names, key=lambda name: ("._" in "." + name, name.count(".")))


class Survey(Refined):
    """All of the refined copy of a model. `tree` mirrors its blocks.

    `immutable` are the Params over time of which the formulas hold only the numbers.
    """

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.items: list[Item] = []
        self.immutable: list[Item] = []
        self.objectives: list[str] = []
        self.where: dict[int, tuple[Item, float | None]] = {}  # by the id of a member
        self.clocks: list[Leaf] = []  # where the time set stands in the tree
        self._references: list[tuple[str, dict, Leaf]] = []
        self.tree = self._branch({None: self.model}, "", own=True)
        for name, points, leaf in self._references:
            item, _ = self.locate(points[max(points)])
            if item and item.timed == (None not in points):
                item.names.append(name)
                item.leaves.append(leaf)

    def locate(self, member: Any) -> tuple[Any, Any]:
        """The item that a member belongs to, and its time. Either may be None."""
        return self.where.get(id(self.twins.get(id(member), member)), (None, None))

    def _branch(self, blocks: dict, prefix: str, own: bool) -> Branch:
        """One block or port, given at each time if an index above it is time."""
        parts: dict[str, Any] = {}
        port = not hasattr(blocks[max(blocks)], "component_objects")
        found: dict[str, dict] = {}
        for t in sorted(blocks, reverse=True):
            for name, part in (blocks[t].vars if port else blocks[t].component_map()).items():
                found.setdefault(name, {})[t] = part
        for name, each in found.items():
            component = each[max(each)]
            if component is self.time:
                self.clocks.append(parts.setdefault(name, Leaf(prefix + name)))
                parts.setdefault("time", parts[name])  # as a flowsheet calls it
            elif hasattr(component, "ctype"):
                for t, there in each.items() if not port else ():
                    if t not in self.probes:
                        require_known(there)
                if component.ctype not in PASSIVE:
                    real = own and not port and not component.is_reference()
                    parts[name] = self._component(each, prefix + name, real)
        return Branch(prefix[:-1], parts)

    def _component(self, components: dict, name: str, own: bool) -> Any:
        component = components[max(components)]
        kind = component.ctype
        if kind is Integral and component.get_continuousset() is not self.time:
            kind = pyo.Expression
        if kind in SETS:
            listed = not component.is_indexed() and component.isfinite()
            # The points of a set that is made from time would include the probes.
            members = [each for each in component if each not in self.probes] if listed else None
            return Leaf(name, None if members is None else tuple(members))
        if kind in COSTS:
            if kind is pyo.Objective and any(map(is_active, component.values())):
                self.objectives.append(name)
            remedy = "Write it for the problem, with ocp.IntegralCost or ocp.FinalCost."
            return Leaf(name, fault=f"The {kind.__name__} '{name}' is not adopted. {remedy}")
        nested = kind is pyo.Block or is_port(component)
        if not nested and kind not in SCALARS:
            return Leaf(name)
        indexed = hasattr(component, "index_set") and component.is_indexed()
        position = names.time_position(component) if indexed else None
        found: dict[tuple, Any] = {}
        for rest, points in _members(components, position).items():
            full = names.member_name(name, rest)
            if nested:
                found[rest] = self._branch(points, full + ".", own)
            else:
                rule = over_time(rule_of(component), component, rest) if own and indexed else None
                item = Item(kind, points, [full], [Leaf(full)], rule, getattr(component, "doc", ""))
                found[rest] = self._register(item, own)
        return Table(name, position, found) if indexed else found.get((), Leaf(name))

    def _register(self, item: Item, own: bool) -> Leaf:
        leaf = item.leaves[0]
        if not hasattr(item.last, "parent_component"):  # a number, from an immutable Param
            leaf.value = item.last
            self.immutable += [item] * item.timed
        elif own:
            self.items.append(item)
            if item.ctype in (pyo.Var, DerivativeVar):
                self._spread_domain(item)
            self.where |= {id(data): (item, t) for t, data in item.points.items()}
        else:
            self._references.append((item.name, item.points, leaf))
        return leaf

    def _spread_domain(self, item: Item) -> None:
        """A domain that replaced the declared one at every written point holds between them."""
        domains = [data.domain for t, data in item.points.items() if t not in self.probes]
        declared = item.last.parent_component()._rule_domain
        if domains and declared.constant() and all(each is domains[0] for each in domains):
            for data in item.points.values():
                if data.domain is not domains[0]:
                    data.domain = domains[0]


def _members(components: dict, position: int | None) -> dict[tuple, dict]:
    """By index without time, the member at each time."""
    found: dict[tuple, dict] = {}
    for above, component in components.items():
        if component.ctype is pyo.Param and component.is_indexed():
            stored = component.mutable or position is not None
            pairs = _values(component) if stored else component.items()
        elif component.ctype is pyo.Param and component.mutable:
            pairs = [(None, component)]
        else:
            pairs = component.items() if hasattr(component, "items") else [(None, component)]
        for index, data in pairs:
            rest, time = names.without_time(index, position)
            found.setdefault(rest, {})[above if time is None else time] = data
    return found


def _values(parameter: Any) -> list[tuple]:
    """The members of an indexed Param that are in use, or if it is immutable, that have a value."""
    if parameter.mutable:
        return list(parameter.sparse_items())
    found = []
    for index in parameter.index_set():
        with suppress(Exception):
            found.append((index, parameter[index]))
    return found


def value_of(data: Any) -> Any:
    """A member's value, or None."""
    return pyo.value(data, exception=False)
