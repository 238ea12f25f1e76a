"""The adopted model's blocks and indices, leading to the process's own flat components."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...timeseries import names
from ...timeseries.errors import ModelError


@dataclass(eq=False)
class Leaf:
    """A component of the process, a number or a set's members. None if it was left out."""

    name: str
    value: Any = None
    timed: bool = False
    fault: str = ""  # why it was left out, if there is more to say than usual


@dataclass(eq=False)
class Table:
    """An indexed component: its members by index without time, which stands at `position`."""

    name: str
    position: int | None
    members: dict[tuple, Any]


@dataclass(eq=False)
class Branch:
    """A block or a port."""

    name: str
    parts: dict[str, Any]


class View(names.Named):
    """A table or a branch as a rule reads it, with the time that an index above it gave."""

    def __init__(self, node: Any, time: Any) -> None:
        vars(self).update(name=node.name, _node=node, _time=time)

    def __setattr__(self, name: str, value: Any) -> None:
        _assign(getattr(self, name), value, f"{self.name}.{name}")

    def __setitem__(self, index: Any, value: Any) -> None:
        _assign(self[index], value, f"{self.name}[{index}]")

    def __getattr__(self, name: str) -> Any:
        parts = getattr(self.__dict__.get("_node"), "parts", {})
        if name not in parts:
            raise AttributeError(
                f"'{self.__dict__.get('name')}' has no attribute '{name}' (a property that is "
                "built on demand must be used before from_pyomo)"
            )
        return show(parts[name], self._time)

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        flat = sum((part if isinstance(part, tuple) else (part,) for part in parts), ())
        try:
            rest, time = names.without_time(flat, self._node.position)
            member = self._node.members[rest]
        except (AttributeError, LookupError, TypeError):
            raise ModelError(
                f"'{self.name}' has no member {index}. Index it as the adopted model does, "
                "with the rule's t for time."
            ) from None
        return show(member, self._time if time is None else time)

    def __iter__(self) -> Iterator:
        if not isinstance(self._node, Table) or self._node.position is not None:
            raise ModelError(f"'{self.name}' cannot be looped over. Loop over one of its sets.")
        return (index[0] if len(index) == 1 else index for index in self._node.members)

    def __repr__(self) -> str:
        return self.name


def show(node: Any, time: Any = None) -> Any:
    """What a node is to a rule: a component, a member of one, a number, or a view."""
    if isinstance(node, Table) and isinstance(node.members.get(()), Leaf):
        node = node.members[()]  # indexed by time alone, like the process's own component
    if not isinstance(node, Leaf):
        return View(node, time)
    if node.value is None:
        raise ModelError(
            node.fault
            or f"'{node.name}' is not a part of the process, as no active equation defines it. "
            "Give it an equation or fix it, or name it among the controls or the disturbances."
        )
    return node.value[time] if node.timed and time is not None else node.value


def _assign(target: Any, value: Any, name: str) -> None:
    if not hasattr(target, "set_value") or target.is_indexed() or target.index() is not None:
        raise ModelError(
            f"'{name}' is no parameter of the process, so assigning to it would have no effect. "
            "Change it in the Pyomo model, and adopt that again."
        )
    target.set_value(value)
