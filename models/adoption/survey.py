"""A Pyomo model read as scalar quantities through time, under every name that each has."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from ...timeseries import names
from ...timeseries.errors import ModelError
from .views import Branch, Leaf, Table

_SCALARS = (pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, pyo.Constraint)
_IGNORED = (
    pyo.Objective,
    Integral,
    pyo.Suffix,
    pyo.ExternalFunction,
    pyo.BuildAction,
    pyo.BuildCheck,
)


@dataclass(eq=False)
class Item:
    """A variable, parameter, expression or constraint: its member at each time, or at None."""

    ctype: Any
    points: dict[float | None, Any]
    names: list[str]
    leaves: list[Leaf] = field(default_factory=list)

    @property
    def timed(self) -> bool:
        """Whether it has a member for each time."""
        return None not in self.points

    @property
    def last(self) -> Any:
        """The latest member, which stands for every instant."""
        return self.points[max(self.points)]  # type: ignore[type-var]

    @property
    def name(self) -> str:
        """The public name that is nearest to the top, such as a port's."""
        return min(self.names, key=lambda name: ("._" in "." + name, name.count(".")))


class Survey:
    """All of one model, which is only read. `tree` mirrors its blocks."""

    def __init__(self, model: Any) -> None:
        self.time = _time_set(model)
        self.first, self.last = self.time.first(), self.time.last()
        self.items: list[Item] = []
        self.where: dict[int, tuple[Item, float | None]] = {}  # by the id of a member
        self.clocks: list[Leaf] = []  # where the time set stands in the tree
        self._references: list[tuple[str, dict, Leaf]] = []
        self.tree = self._branch({None: model}, "", own=True)
        for name, points, leaf in self._references:
            item, _ = self.where.get(id(points[max(points)]), (None, None))
            if item and item.timed == (None not in points):
                item.names.append(name)
                item.leaves.append(leaf)

    def _branch(self, blocks: dict, prefix: str, own: bool) -> Branch:
        """One block or port, given at each time if an index above it is time."""
        block = blocks[max(blocks)]
        parts: dict[str, Any] = {}
        port = not hasattr(block, "component_objects")
        found = {t: dict(b.vars if port else b.component_map()) for t, b in blocks.items()}
        for name, component in found[max(blocks)].items():
            each = {t: there[name] for t, there in found.items() if name in there}
            if component is self.time:
                self.clocks.append(parts.setdefault(name, Leaf(prefix + name)))
                parts.setdefault("time", parts[name])  # as a flowsheet calls it
            elif hasattr(component, "ctype") and component.ctype not in _IGNORED:
                real = own and not port and not component.is_reference()
                parts[name] = self._component(each, prefix + name, real)
        return Branch(prefix[:-1], parts)

    def _component(self, components: dict, name: str, own: bool) -> Any:
        component = components[max(components)]
        kind = component.ctype
        if kind in (pyo.Set, pyo.RangeSet, pyo.SetOf, ContinuousSet):
            listed = not component.is_indexed() and component.isfinite()
            return Leaf(name, tuple(component) if listed else None)
        nested = kind is pyo.Block or kind.__name__ == "Port"
        if not nested and kind not in _SCALARS:
            _refuse_active(component)
            return Leaf(name)
        indexed = hasattr(component, "index_set") and component.is_indexed()
        position = names.time_position(component) if indexed else None
        members: dict[tuple, Any] = {}
        for index, points in _members(components, position).items():
            full = names.member_name(name, index)
            if nested:
                members[index] = self._branch(points, full + ".", own)
            else:
                members[index] = self._scalar(kind, points, full, own)
        return Table(name, position, members) if indexed else members.get((), Leaf(name))

    def _scalar(self, kind: Any, points: dict, name: str, own: bool) -> Leaf:
        leaf, last = Leaf(name), points[max(points)]
        if not hasattr(last, "parent_component"):  # a number, from an immutable Param
            leaf.value = last
        elif own:
            self.items.append(item := Item(kind, points, [name], [leaf]))
            self.where |= {id(data): (item, t) for t, data in points.items()}
        else:
            self._references.append((name, points, leaf))
        return leaf


def _members(components: dict, position: int | None) -> dict[tuple, dict]:
    """By index without time, the member at each time."""
    found: dict[tuple, dict] = {}
    for above, component in components.items():
        if component.ctype is pyo.Param and component.mutable:
            # Asking for a default would add it to the model.
            pairs = component._data.items() if component.is_indexed() else [(None, component)]
        else:
            pairs = component.items() if hasattr(component, "items") else [(None, component)]
        for index, data in pairs:
            rest, time = names.without_time(index, position)
            found.setdefault(rest, {})[above if time is None else time] = data
    frozen = position is not None and component.ctype is pyo.Param and not component.mutable
    differs = frozen and any(len(set(points.values())) > 1 for points in found.values())
    if differs or (frozen and varying_rule(component)):
        raise ModelError(
            f"'{component.name}' varies in time, and the equations hold only its numbers. "
            "Declare it with mutable=True."
        )
    return found


def value_of(data: Any) -> Any:
    """A member's value, or None. A Param's default is read without storing it."""
    if data.ctype is pyo.Param and data.parent_component() is data and not data._data:
        default = data.default()
        return default if isinstance(default, Real) else None
    return pyo.value(data, exception=False)


def varying_rule(parameter: Any) -> Any:
    """The function of the index that gave a Param its values, if one did."""
    rule = parameter._rule
    varies = rule is not None and not rule.constant() and not rule.contains_indices()
    return rule if varies else None


def _refuse_active(component: Any) -> None:
    members = component.values() if hasattr(component, "values") else [component]
    if any(getattr(member, "active", False) for member in members):
        remedy = "Deactivate it, or write it as algebraic constraints."
        if component.ctype.__name__ == "Arc":
            remedy = "Apply pyo.TransformationFactory('network.expand_arcs') first."
        raise ModelError(
            f"A process cannot use the {component.ctype.__name__} '{component.name}'. {remedy}"
        )


def _time_set(model: Any) -> Any:
    if not hasattr(model, "component_objects") or not model.is_constructed():
        raise ModelError(f"Expected a concrete Pyomo model, not {type(model).__name__}.")
    sets = list(model.component_objects(ContinuousSet))
    open_sets = [each for each in sets if names.is_time(each)]
    if len(open_sets) == 1:
        return open_sets[0]
    if open_sets:
        raise ModelError(
            f"{names.listing([repr(each.name) for each in open_sets])} are not discretised. "
            "Discretise all but time."
        )
    if sets:
        raise ModelError(f"'{sets[0].name}' is discretised. Pass the model before time is.")
    raise ModelError(
        f"'{model.name}' has no time. It needs a dae.ContinuousSet; build a flowsheet with "
        "dynamic=True, and pass the model that holds it."
    )
