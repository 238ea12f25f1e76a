"""Names: the Pyomo name without time, such as "u", "c[A]" or "melt.T[3]"."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any

from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet

from .errors import ModelError

# An adopted component whose name a process needs for its clock carries this mark.
_MARK = "~"
Aliases = Mapping[str, str] | None


class Named:
    """Stands for a component wherever its `name` does."""

    name: str


def is_time(index_set: Any) -> bool:
    """Whether a set is time: continuous, and not discretised as a length would be."""
    return index_set.ctype is ContinuousSet and "scheme" not in index_set.get_discretization_info()


def time_position(component: Any) -> int | None:
    """Where time stands in the index of a component, or None if it has no time index."""
    if not component.is_indexed():
        return None
    position = 0
    for subset in component.index_set().subsets():
        if is_time(subset):
            return position
        position += subset.dimen if isinstance(subset.dimen, int) else 1
    return None


def without_time(index: Any, position: int | None) -> tuple[tuple, Any]:
    """An index as a tuple without time, and the time that stood at `position`."""
    index = () if index is None else index if isinstance(index, tuple) else (index,)
    if position is None:
        return index, None
    return index[:position] + index[position + 1 :], index[position]


def split_index(data: Any) -> tuple[tuple, float | None]:
    """The index of one member of a component without time, and its time point if it has one."""
    return without_time(data.index(), time_position(data.parent_component()))


def unreserved(name: str) -> str:
    """A name that an adopted component can have in a process."""
    return name + _MARK if name in ("t", "time") else name


def member_name(name: str, index: tuple) -> str:
    """The name of one member of an indexed component."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


def name_of(target: Any) -> str:
    """The name of a component, a member of one or a slice such as `m.c["A", :]`."""
    if isinstance(target, str | Named):
        return target if isinstance(target, str) else target.name
    loose = hasattr(target, "is_reference") and not isinstance(target, IndexedComponent_slice)
    if loose and target.is_reference() and target.parent_block() is None:
        target = list(target.values())
    if isinstance(target, IndexedComponent_slice | list):
        found = {name_of(member) for member in target}
        if len(found) == 1:
            return found.pop()
    elif hasattr(target, "parent_component"):
        name = target.parent_component().local_name.removesuffix(_MARK)
        block = target.parent_block()
        if block is not None and block.parent_block() is not None:
            name = f"{name_of(block)}.{name}"
        return name if target.is_indexed() else member_name(name, split_index(target)[0])
    raise ModelError(
        f"{target} does not name a variable. Give a name such as 'u' or 'c[A]', "
        "or the component itself."
    )


def members(target: Any, known: Collection[str], kind: str, aliases: Aliases = None) -> list[str]:
    """The names in `known` that `target` stands for: itself, or all its members if indexed."""
    name = name_of(target)
    if name in known:
        return [name]
    plain = _plain(name)
    others = [(other, other) for other in known]
    others += [pair for pair in (aliases or {}).items() if pair[1] in known]
    found = [own for other, own in others if _plain(other) == plain]
    family = plain + "[", plain + "."
    found = found or [own for other, own in others if _plain(other).startswith(family)]
    if found:
        return list(dict.fromkeys(found))
    close = [other for other in known if other.lower() == name.lower()]
    close = close or difflib.get_close_matches(name, known, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    remedy = f"Use one of: {listing(known)}." if known else "There is none: declare it first."
    raise ModelError(f"There is no {kind} named '{name}'.{hint} {remedy}")


def one_member(target: Any, known: Collection[str], kind: str, aliases: Aliases = None) -> str:
    """The one name in `known` that `target` stands for."""
    found = members(target, known, kind, aliases)
    if len(found) > 1:
        raise ModelError(f"'{name_of(target)}' is indexed. Name one of: {listing(found)}.")
    return found[0]


def assign(
    target: Any, value: Any, known: Collection[str], kind: str, aliases: Aliases = None
) -> dict[str, Any]:
    """Spread `value` over the members of `target`. A dictionary gives each index its own."""
    if not isinstance(value, dict):
        return dict.fromkeys(members(target, known, kind, aliases), value)
    spread = {}
    for index, part in value.items():
        name = member_name(name_of(target), index if isinstance(index, tuple) else (index,))
        spread[one_member(name, known, kind, aliases)] = part
    return spread


def by_name(given: Any, known: Collection[str], kind: str, aliases: Aliases = None) -> dict:
    """A caller's dictionary, under the name of each member."""
    if not hasattr(given, "items"):
        raise ModelError(f"Give each {kind} by name, in a dictionary such as {{'name': 1.0}}.")
    found: dict[str, Any] = {}
    for target, value in given.items():
        found |= assign(target, value, known, kind, aliases)
    return found


def several(targets: Any, known: Collection[str], kind: str, aliases: Aliases = None) -> list[str]:
    """The names in `known` that one target, or a list of them, stands for."""
    listed = targets if isinstance(targets, list | tuple | set) else [targets]
    found = [name for target in listed for name in members(target, known, kind, aliases)]
    return list(dict.fromkeys(found))


def listing(names: Collection[str], most: int = 12) -> str:
    """Names joined for a message, cut short when there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(list(names)[:most]) + more


def _plain(name: str) -> str:
    """A name without spaces, quotes, or the ":" or "*" that stands for time in a slice."""
    return re.sub(r"\[[:*]\]|[:*],|,[:*](?=\])", "", re.sub(r"""[\s'"]""", "", name))
