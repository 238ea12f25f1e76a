"""A copy of a model with more points in time, at which Pyomo's own rules are evaluated."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.initializer import InitializerBase
from pyomo.dae import ContinuousSet, Integral
from pyomo.dae.misc import update_contset_indexed_component

from ...timeseries import names
from ...timeseries.errors import ModelError
from ..closures import Rebinder
from ..components import SCALARS, is_active
from ..expressions import leaves
from ..rules import quietly
from .guesses import without_guesses
from .symbol import BranchError, Time, Varying, index_at, over_time, with_symbol

# Shares of the time span that keep in step with no period and hit no round number.
_SHARES = [k * (math.sqrt(5) - 1) / 2 % 1 for k in range(1, 4)]


class Refined:
    """The copy, `model`. Its `time` has the `written` points and the `probes` between them.

    `twins` leads by id to the copy's own member, from the original's or from one in `symbolic`.
    That holds, by the id of a member of a block over time, its like when the time is a symbol.
    `skipped` lists the constraints, with the rest of an index, that the first probe lacks.
    """

    def __init__(self, original: Any) -> None:
        time = _time_set(original)
        self.written: list[float] = list(time)
        self.first, self.last = self.written[0], self.written[-1]
        span = self.last - self.first
        self.probes = [float(self.first + share * span) for share in _SHARES]
        self.symbolic: dict[int, Any] = {}
        self.skipped: list[tuple[Any, tuple]] = []
        self._failed: set[tuple] = set()
        self._blocks: list[tuple[Any, tuple]] = []
        self._varying: list[Any] = []  # members of Params at the first probe
        with quietly(logging.WARNING):
            self.twins = _clone(original.model())
            self.model, self.time = self.twins[id(original)], self.twins[id(time)]
            self.time.update([probe for probe in self.probes if probe not in self.written])
            self.time.set_changed(True)
            self._extend(self.model)
        for component, rest in self._blocks:
            self._build_symbolic(component, rest)

    @contextmanager
    def masked(self) -> Iterator[None]:
        """Hide the values of Params that vary, from a rule that would take them as constants."""
        kinds = [type(data) for data in self._varying]
        for data in self._varying:
            data.__class__ = Varying
        try:
            yield
        finally:
            for data, kind in zip(self._varying, kinds, strict=True):
                data.__class__ = kind

    @contextmanager
    def unrefined(self) -> Iterator[None]:
        """Show a rule that looks at the time set only the written points."""
        added = [probe for probe in self.probes if probe not in self.written]
        for probe in added:
            self.time.remove(probe)
        try:
            yield
        finally:
            self.time.update(added)

    def _extend(self, block: Any) -> None:
        """As a discretisation extends a block, but a rule that fails leaves only a gap."""
        for component in list(block.component_map().values()):
            kind = component.ctype
            if kind not in (*SCALARS, pyo.Block, Integral) or component.is_reference():
                continue
            if kind is Integral and component.get_continuousset() is not self.time:
                for index, data in component.items():  # Pyomo does so only when all is discrete
                    data.set_value(component._rule(block, index))
            if isinstance(component, pyo.Piecewise):
                with suppress(Exception):
                    update_contset_indexed_component(component, {})
            elif (position := names.time_position(component)) is not None:
                for index in list(component.index_set()):
                    self._add(component, index, *names.without_time(index, position))
            for member in list(component.values()) if kind is pyo.Block else ():
                self._extend(member)

    def _add(self, component: Any, index: Any, rest: tuple, time: Any) -> None:
        kind, leading = component.ctype, time == self.probes[0]
        if time in self.written and kind is not pyo.Param:
            return
        if leading and kind is pyo.Block and component._rule is not None:
            self._blocks.append((component, rest))
        try:
            if kind is not pyo.Constraint:
                member = component[index]
                if leading and kind is pyo.Param and component.mutable:
                    self._varying += [member] * self._varies(component, rest)
            elif component._rule is not None and is_active(component):
                result = component._rule(component.parent_block(), index)
                if not is_skip(result):
                    component[index] = result
                elif leading:
                    self.skipped.append((component, rest))
        except Exception:  # as a rule that takes its numbers from a dictionary by time
            self._failed.add((id(component), rest))
        if leading and isinstance(component, pyo.Var) and not component._rule_domain.constant():
            rule = partial(component._rule_domain, obj=component)
            self._with_symbol(over_time(rule, component, rest), component)

    def _with_symbol(self, rule: Any, component: Any) -> Any:
        return with_symbol(rule, self.probes[0], (self.first, self.last), names.name_of(component))

    def _varies(self, parameter: Any, rest: tuple) -> bool:
        """Whether the rule of a Param makes anything of the time."""
        if (rule := over_time(rule_of(parameter), parameter, rest)) is None:
            return False
        try:
            with self.masked():
                found = leaves(self._with_symbol(rule, parameter))
        except BranchError:
            return True
        varying = set(map(id, self._varying))
        return any(isinstance(leaf, Time) or id(leaf) in varying for leaf in found)

    def _build_symbolic(self, component: Any, rest: tuple) -> None:
        """Build a block over time once more, with a symbol for the time."""
        members = [component._data.get(index_at(component, rest, t)) for t in self.written]
        if not any(member is not None and is_active(member) for member in members):
            return
        point = self.last if (id(component), rest) in self._failed else self.probes[0]
        index = index_at(component, rest, point)
        real = component._data.get(index)

        def build(time: Any) -> Any:
            del component._data[index]
            try:
                return component._getitem_when_not_present(index_at(component, rest, time))
            finally:
                component._data.pop(index, None)
                component._data[index] = real

        if real is not None:
            attempt = partial(with_symbol, build, point, (self.first,), names.name_of(component))
            with self.masked():
                try:
                    block = attempt()
                except BranchError:
                    with _guesses_left_out(component._rule):
                        block = attempt()
            block._component = None  # it is no member any more
            self.symbolic[id(real)] = block
            for like, own in _pairs(block, real):
                self.twins[id(like)], self.symbolic[id(own)] = own, like


@contextmanager
def _guesses_left_out(initializer: Any) -> Iterator[None]:
    rule = initializer._fcn
    initializer._fcn = without_guesses(rule)
    try:
        yield
    finally:
        initializer._fcn = rule


def is_skip(result: Any) -> bool:
    """Whether a constraint's rule asks for nothing."""
    return result is pyo.Constraint.Skip or result is pyo.Constraint.Feasible


def rule_of(component: Any) -> Any:
    """What Pyomo calls with a block and an index to make a member's value or formula."""
    if isinstance(component, pyo.Var):
        return component._rule_init
    rule = component._rule
    if component.ctype is not pyo.Param or component._default is None:
        return rule
    if rule is None or not rule.contains_indices():
        return rule or component._default
    given = set(rule.indices())
    return lambda block, index: (rule if index in given else component._default)(block, index)


def _pairs(one: Any, other: Any) -> Iterator[tuple[Any, Any]]:
    """The members that have the same name in two blocks."""
    for name, component in one.component_map().items():
        like = other.component(name)
        if component.ctype not in (*SCALARS, pyo.Block) or component.is_reference() or like is None:
            continue
        # Not by index, which would make the members of a Param that has a default.
        ours, theirs = (c._data if c.is_indexed() else {None: c} for c in (component, like))
        for index, data in ours.items():
            if hasattr(data, "parent_component") and index in theirs:
                yield data, theirs[index]
                yield from _pairs(data, theirs[index]) if like.ctype is pyo.Block else ()


def _clone(model: Any) -> dict:
    """By id, the copy of each part of a model. Rules that reach for the model find the copy."""
    memo: dict = {}
    copy = model.clone(memo)
    rebind = Rebinder(copies={key: new for key, new in memo.items() if id(new) != key})
    copied = {id(new) for new in rebind.copies.values()}

    def redirect(holder: Any) -> None:
        slots = [name for kind in type(holder).__mro__ for name in getattr(kind, "__slots__", ())]
        for name in slots if isinstance(holder, InitializerBase) else list(vars(holder)):
            value = getattr(holder, name, None)
            if isinstance(value, FunctionType | MethodType | partial):
                object.__setattr__(holder, name, rebind(value))
            elif isinstance(value, InitializerBase) and id(value) in copied:
                redirect(value)

    for block in copy.block_data_objects():
        for holder in (block, *block.component_map().values()):
            redirect(holder)
    return memo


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
