"""A block's rule without its variables' guesses, which may use the time in any way."""

import ast
import inspect
import math
from collections.abc import Callable
from functools import partial
from types import FunctionType, MethodType
from typing import Any


def without_guesses(rule: Any) -> Any:
    """The rule with NaN for each `Var(initialize=...)` that fails; itself if it has no source."""
    if isinstance(rule, partial):
        return partial(without_guesses(rule.func), *rule.args, **rule.keywords)
    if isinstance(rule, MethodType):
        return MethodType(without_guesses(rule.__func__), rule.__self__)
    try:
        source = inspect.getsource(rule.__code__)
        # An indented definition parses only as the body of something.
        tree = ast.parse("if True:\n" * source[0].isspace() + source)
        scope = rule.__globals__ | inspect.getclosurevars(rule).nonlocals | {"_or_nan": _or_nan}
    except (AttributeError, OSError, SyntaxError, TypeError, ValueError):
        return rule
    definition = next((node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)), None)
    if definition is None or definition.name != rule.__code__.co_name:
        return rule
    for call in ast.walk(definition):
        if isinstance(call, ast.Call) and ast.unparse(call.func).rpartition(".")[2] == "Var":
            for keyword in call.keywords:
                if keyword.arg == "initialize":
                    guarded = f"_or_nan(lambda: ({ast.unparse(keyword.value)}))"
                    keyword.value = ast.parse(guarded, mode="eval").body
    try:
        module = compile(ast.fix_missing_locations(ast.Module([definition], [])), "<rule>", "exec")
    except SyntaxError:  # a nonlocal name
        return rule
    # Taken from the constants, so that no decorator or default is evaluated a second time.
    code = next(c for c in module.co_consts if getattr(c, "co_name", None) == definition.name)
    plain = FunctionType(code, scope, argdefs=rule.__defaults__)
    plain.__kwdefaults__ = rule.__kwdefaults__
    return plain


def _or_nan(guess: Callable[[], Any]) -> Any:
    try:
        value = guess()
    except Exception:
        return math.nan
    return math.nan if inspect.isroutine(value) else value  # a rule would fail only later
